//! How a command reaches the daemon that runs with the same configuration file, as root or as the daemon's user.
//!
//! The API would not do: its address and its tokens are in the very file that has changed, or no longer loads. So the
//! daemon also listens on an abstract Unix socket, named after the file's path, which leaves nothing behind on a disk.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::base::{files, limits, text};
use crate::config::Source;

/// Several daemons may share a file, each with a `--listen` of its own.
const MOST_DAEMONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);
const BRIEF_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Order {
    Reload,
    /// Read all that a start would read, and change nothing.
    Rehearse,
    /// Say whether a shim still reports.
    ListenForShims,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    pub(super) error: Option<String>,
    pub(super) warnings: BTreeSet<String>,
    pub(super) shim_hosts: Vec<String>,
}

pub(super) type Orders = mpsc::Receiver<(Order, oneshot::Sender<Report>)>;

/// The daemon's end. It can do without: SIGHUP still reloads it.
pub(super) fn listen(source: &Source) -> Orders {
    let (sender, orders) = mpsc::channel(1);
    let Some(listener) = addresses(source).find_map(|address| UnixListener::bind(address).ok()) else {
        tracing::warn!("cannot open a socket for `roomkey reload`; send SIGHUP instead");
        return orders;
    };
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) if is_trusted(&stream) => {
                    drop(tokio::spawn(timeout(PATIENCE, obey(stream, sender.clone()))))
                }
                Ok(_) => {}
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    orders
}

/// One report from each daemon that runs with this configuration.
pub(super) async fn ask(source: &Source, order: Order) -> Result<Vec<Report>, String> {
    let patience = if matches!(order, Order::Reload) { PATIENCE } else { BRIEF_PATIENCE };
    let mut reports = Vec::new();
    for mut stream in connect(source).await? {
        let exchange = async {
            send(&mut stream, &order).await?;
            receive::<Report>(&mut stream).await
        };
        let report = timeout(patience, exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let report = report.map_err(|error| format!("the daemon gave no answer: {error}"))?;
        reports.push(Report { error: report.error.as_deref().map(text::one_line), ..report });
    }
    Ok(reports)
}

/// Any user can take a name that is free, so only one user's count: the caller's own, or for root the first one's.
async fn connect(source: &Source) -> Result<Vec<UnixStream>, String> {
    let mut found = Vec::new();
    for address in addresses(source) {
        if let Ok(stream) = UnixStream::connect(address).await {
            found.extend(stream.peer_cred().ok().map(|peer| (peer.uid(), stream)));
        }
    }
    let Some((first, _)) = found.first() else { return Ok(Vec::new()) };
    let own = rustix::process::geteuid();
    let user = if own.is_root() { *first } else { own.as_raw() };
    let streams: Vec<_> = found.into_iter().filter(|(peer, _)| *peer == user).map(|(_, stream)| stream).collect();
    if streams.is_empty() {
        return Err("the daemon listens to root and to its own user alone: use sudo".into());
    }
    Ok(streams)
}

fn addresses(source: &Source) -> impl Iterator<Item = String> {
    let identity = match &source.file {
        // The file itself may be a link that points elsewhere after each change, as in a Kubernetes volume.
        Some(file) => {
            let folder = files::folder_of(file);
            let path =
                folder.canonicalize().unwrap_or_else(|_| folder.into()).join(file.file_name().unwrap_or_default());
            Sha256::digest(path.as_os_str().as_bytes())
        }
        None => Sha256::digest(source.variables.get("ROOMKEY_LISTEN").map_or("", String::as_str)),
    };
    (0..MOST_DAEMONS).map(move |slot| format!("\0roomkey/{}/{slot}", hex::encode(identity)))
}

fn is_trusted(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()))
}

async fn obey(mut stream: UnixStream, daemon: mpsc::Sender<(Order, oneshot::Sender<Report>)>) -> io::Result<()> {
    let (reply, report) = oneshot::channel();
    daemon.send((receive(&mut stream).await?, reply)).await.map_err(io::Error::other)?;
    send(&mut stream, &report.await.map_err(io::Error::other)?).await
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&serde_json::to_vec(message)?).await?;
    stream.shutdown().await
}

async fn receive<T: serde::de::DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(limits::KEY_SET_BYTES as u64).read_to_end(&mut bytes).await?;
    if bytes.is_empty() {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&bytes)?)
}
