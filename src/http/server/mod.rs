//! The listeners and their accept loops.

mod connections;
mod routes;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

use self::connections::{Activity, Connections, SWEEP_EVERY};
use self::routes::Audience;
use crate::base::budget::Budget;
use crate::base::limits;
use crate::config::ServerConfig;
use crate::http::App;

/// Room for a token at its limit in two headers, so that one just over it still gets a refusal that says so.
const MOST_HEAD_BYTES: usize = 3 * limits::TOKEN_BYTES;
const BACKLOG: u32 = 4096;
/// Long enough for a request that waits for two key sources.
const STOP_WITHIN: Duration = Duration::from_secs(7);
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Server {
    api: TcpListener,
    keys: Option<TcpListener>,
    most_connections: usize,
}

impl Server {
    pub(crate) fn bind(config: &ServerConfig) -> Result<Self, String> {
        let listeners = 1 + usize::from(config.keys_listen.is_some());
        Ok(Self {
            api: listen("listen", config.listen)?,
            keys: config.keys_listen.map(|address| listen("keys_listen", address)).transpose()?,
            // Half of the descriptors stay free for key fetches, files and the store.
            most_connections: config.max_connections.min(raise_descriptor_limit() / 2 / listeners).max(1),
        })
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.api.local_addr().ok()
    }

    /// Serves until `stop`, and then lets the requests under way finish.
    pub(crate) async fn run(self, app: Arc<App>, stop: impl Future<Output = ()>) {
        let (stopping, stopped) = watch::channel(());
        for (listener, audience) in [(Some(self.api), Audience::Api), (self.keys, Audience::Public)] {
            let Some(listener) = listener else { continue };
            let address = listener.local_addr().map(|address| address.to_string()).unwrap_or_default();
            tracing::info!(address, serves = if audience == Audience::Api { "api" } else { "keys" }, "listening");
            tokio::spawn(accept(
                listener,
                audience,
                app.clone(),
                Connections::new(self.most_connections),
                stopped.clone(),
            ));
        }
        stop.await;
        drop(stopped);
        stopping.send_replace(());
        if timeout(STOP_WITHIN, stopping.closed()).await.is_err() {
            tracing::warn!("stopping with requests unfinished");
        }
    }
}

fn listen(setting: &str, address: SocketAddr) -> Result<TcpListener, String> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let listener = socket.and_then(|socket| {
        socket.set_reuseaddr(true)?;
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    });
    listener.map_err(|error| format!("cannot listen on {address}: {error} (setting: {setting})"))
}

fn raise_descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    // Where this is refused, the lower limit is simply the one to keep within.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

async fn accept(
    listener: TcpListener,
    audience: Audience,
    app: Arc<App>,
    connections: Arc<Connections>,
    mut stopped: watch::Receiver<()>,
) {
    let mut sweeps = tokio::time::interval(SWEEP_EVERY);
    let warnings = Budget::new(1, 0.1);
    for id in 0.. {
        tokio::select! {
            _ = stopped.changed() => break,
            _ = sweeps.tick() => connections.sweep(),
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(id, |activity| serve(stream, audience, app.clone(), activity, stopped.clone()));
                    // Lets the new connection be read, and a dropped one be closed, before the next is taken.
                    tokio::task::yield_now().await;
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if warnings.take() {
                        tracing::warn!(%error, "cannot accept a connection; dropping idle ones to make room");
                    }
                    let pause = if connections.drop_stalest() { 1 } else { 50 };
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                }
            },
        }
    }
}

async fn serve(
    mut stream: TcpStream,
    audience: Audience,
    app: Arc<App>,
    activity: Arc<Activity>,
    mut stopped: watch::Receiver<()>,
) {
    let (app, activity) = (&*app, &*activity);
    let service = service_fn(|request| async move {
        activity.head_arrived();
        let response = routes::respond(app, audience, request, activity).await;
        activity.answered();
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    // Answers are small, so one buffer and one `write` beat a vectored one.
    builder.header_read_timeout(None).max_buf_size(MOST_HEAD_BYTES).writev(false).half_close(true);
    let outcome = {
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            _ = stopped.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    drop(stopped);
    if let Err(error) = outcome {
        tracing::trace!(%error, "a connection ended badly");
    }
    // Closing with input unread resets the connection, and the client would lose the refusal that it was just sent.
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
