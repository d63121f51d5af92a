//! The shim while the daemon is dead, frozen or slow.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread::spawn;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use crate::support::daemon::{Daemon, key_realm, secret_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::prosody::{Prosody, each_version, hosts};
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{RSA, token};
use crate::support::xmpp::{Client, Transport};
use crate::support::{assert_has, pause, within};

const UNAVAILABLE: &str = "internal-server-error: The token service (roomkey) is unavailable";

fn start_login(site: &Site, query: &[(&str, &str)]) -> Client {
    let mut client = Client::connect(&site.prosody, Transport::WebSocket, "meet.test", query);
    client.start_authenticating();
    client
}

/// Answers each request as it is told to, and gives its URL.
fn mock_daemon(answer: fn(&str, &mut TcpStream) -> std::io::Result<()>) -> String {
    let serve = move |mut shim: TcpStream| {
        let mut request = [0; 4096];
        while let length @ 1.. = shim.read(&mut request)? {
            answer(&String::from_utf8_lossy(&request[..length]), &mut shim)?;
        }
        std::io::Result::Ok(())
    };
    let daemon = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", daemon.local_addr().unwrap());
    spawn(move || daemon.incoming().flatten().for_each(|shim| drop(spawn(move || serve(shim)))));
    url
}

#[test]
fn meetings_go_on_and_logins_return_by_themselves() {
    each_version(|programs| {
        let mut site = Site::start(programs, &secret_realm(""), "roomkey_timeout = 1");
        let good = token(json!({"room": "*"}));
        let mut attendee = site.attend(&good);
        let mut check_outage = |site: &Site| {
            for transport in [Transport::WebSocket, Transport::Bosh] {
                let started = Instant::now();
                assert_eq!(
                    Client::login_over(&site.prosody, transport, "meet.test", &[("token", &good)]).err().unwrap(),
                    UNAVAILABLE
                );
                assert!(started.elapsed().as_secs() < 4, "the default time-out would be 5 s");
            }
            attendee.leave(ALPHA);
            attendee.join(ALPHA).unwrap();
            assert_eq!(
                attendee.join(BETA).unwrap_err(),
                "cancel not-allowed: The token service (roomkey) is unavailable"
            );
            Client::focus(&site.prosody, &[]).join_as(BETA, "admin").map(drop).unwrap();
        };
        site.daemon.process().signal(Signal::STOP);
        check_outage(&site);
        site.daemon.process().signal(Signal::CONT);
        site.attend(&good);

        site.daemon.stop(Signal::KILL);
        check_outage(&site);
        site.daemon.start();
        site.attend(&good);
        attendee.join(BETA).unwrap();
        for _ in 0..3 {
            site.daemon.restart();
            site.attend(&good);
        }
    });
}

#[test]
fn a_late_answer_reaches_nobody() {
    each_version(|programs| {
        let keys = KeyServer::start();
        keys.set_key("slow", Reply::Slow(RSA.public.clone(), 2.5));
        keys.set_key("slower", Reply::Slow(RSA.public.clone(), 1.0));
        keys.set_key("quick", Reply::Body(RSA.public.clone()));
        let site =
            Site::start(programs, &key_realm(&format!("asap_key_server = {:?}", keys.url)), "roomkey_timeout = 2");
        let mut slow = start_login(&site, &[("token", &RSA.token("slow", json!({"room": "*"})))]);
        let mut closed =
            start_login(&site, &[("token", &RSA.token("slower", json!({}))), ("customusername", "close-soon")]);
        site.attend(&RSA.token("quick", json!({})));
        assert_has(closed.finish_authenticating().unwrap_err(), &["policy-violation"]);
        assert_eq!(slow.finish_authenticating().unwrap_err(), UNAVAILABLE);

        let (bad, until) = (RSA.token("quick", json!({"iss": "other"})), Instant::now());
        while until.elapsed().as_secs_f64() < 1.5 {
            assert_eq!(site.refusal(&[("token", &bad)]), "not-allowed: invalid 'iss' claim");
        }
    });
}

#[test]
fn a_piece_of_a_body_is_never_taken_for_an_answer() {
    let url = mock_daemon(|request, shim| {
        let yes = r#"{"allowed": true, "claims": {}, "generation": "1", "revoked": []}"#;
        let whole = format!(
            "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\ndate: now\r\n\r\n{yes}",
            yes.len()
        );
        if request.contains("in-pieces") {
            shim.write_all(format!("HTTP/1.1 401 No\r\ncontent-length: {}\r\n\r\n", whole.len()).as_bytes())?;
            pause(0.3);
        }
        shim.write_all(whole.as_bytes())
    });
    let config = format!("roomkey_url = '{url}'{}", hosts("meet.test", "", ""));
    each_version(|programs| {
        let prosody = Prosody::start(programs, &config);
        let refusal = |token| Client::login(&prosody, "meet.test", &[("token", token)]).err();
        assert_eq!(["whole", "in-pieces", "whole"].map(refusal), [None, Some(UNAVAILABLE.into()), None]);
    });
}

#[test]
fn an_answer_whose_texts_do_not_fit_its_outline_opens_nothing() {
    const BODIES: [&[u8]; 9] = [
        b"ballowed\xff{claims\xffnn\xff}\xff\xfd1\xff2\xff",
        b"ballowed\xff{claims\xffnn\xff}\xff\xfd1\xff",
        b"ballowed\xff{claims\xffnn\xff}\xff\xfd1\xff2",
        b"ballowed\xff{claims\xffnn\xff}\xff\xfd1\xff2\xff3\xff",
        b"ballowed\xff{claims\xffnn\xff}\xff\xfd1\xfftwo\xff",
        b"ballowed\xff{claims\xffxn\xff}\xff\xfd1\xff2\xff",
        b"{x\xffballowed\xff{claims\xff}\xff\xfd1\xff",
        b"ballowed\xff{claims\xffnn\xff}\xff}\xffnm\xff\xfd1\xff2\xff3\xff",
        b"ballowed\xff{claims\xffnn\xff}\xff",
    ];
    let url = mock_daemon(|request, shim| {
        let body = BODIES[(0..BODIES.len()).find(|index| request.contains(&format!("body-{index}"))).unwrap_or(1)];
        let head = format!("content-type: application/vnd.roomkey.outlined\r\ncontent-length: {}", body.len());
        shim.write_all(&[format!("HTTP/1.1 200 OK\r\n{head}\r\ndate: now\r\n\r\n").as_bytes(), body].concat())
    });
    each_version(|programs| {
        let prosody = Prosody::start(programs, &format!("roomkey_url = '{url}'{}", hosts("meet.test", "", "")));
        for index in 0..BODIES.len() {
            let refusal = Client::login(&prosody, "meet.test", &[("token", &format!("body-{index}"))]).err();
            assert_eq!(refusal.as_deref(), (index > 0).then_some(UNAVAILABLE), "body {index}");
        }
    });
}

#[test]
fn an_answer_counts_for_the_realm_that_was_asked_though_a_reload_changes_it() {
    let other_realm = "[realm.other]\napp_id = 'app'\napp_secret = 'another'\nmuc_mapper_domain_base = 'meet.test'";
    each_version(|programs| {
        let options = "roomkey_timeout = 30; roomkey_realm = 'meet.test'";
        let site = Site::start(programs, &(secret_realm("") + other_realm), options);
        let good = token(json!({}));
        site.daemon.process().signal(Signal::STOP);
        let mut waiting = start_login(&site, &[("token", &good), ("room", "alpha")]);
        pause(0.3);
        site.prosody.reconfigure("roomkey_realm = 'meet.test'", "roomkey_realm = 'other'");
        site.daemon.process().signal(Signal::CONT);
        waiting.finish_authenticating().unwrap();
        assert_has(waiting.bind().join(ALPHA).unwrap_err(), &["Invalid signature"]);
    });
}

#[test]
fn each_login_has_a_time_out_of_its_own() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "roomkey_timeout = 6");
        let good = token(json!({}));
        site.daemon.process().signal(Signal::STOP);
        let mut early = start_login(&site, &[("token", &good)]);
        pause(4.0);
        let mut late = start_login(&site, &[("token", &good)]);
        assert_eq!(early.finish_authenticating().unwrap_err(), UNAVAILABLE);
        site.daemon.process().signal(Signal::CONT);
        late.finish_authenticating().unwrap();
    });
}

#[test]
fn a_session_that_closes_while_its_join_waits_leaves_no_occupant() {
    each_version(|programs| {
        let mut site = Site::start(programs, &secret_realm(""), "");
        let mut client =
            site.login_with(&[("token", &token(json!({"room": "*"}))), ("customusername", "close-at-join")]).unwrap();
        site.daemon.process().signal(Signal::STOP);
        assert_has(client.join(BETA).unwrap_err(), &["policy-violation"]);
        site.daemon.process().signal(Signal::CONT);
        site.attend(&token(json!({})));
        site.focus.leave(BETA);
        assert_has(site.guest(&[]).join(BETA).unwrap_err(), &["room-does-not-exist"]);
    });
}

#[test]
fn connections_that_the_daemon_dropped_while_idle_cost_no_login() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let good = token(json!({}));
        let burst = || {
            site.daemon.process().signal(Signal::STOP);
            let mut clients: Vec<Client> = (0..5).map(|_| start_login(&site, &[("token", &good)])).collect();
            pause(0.3);
            site.daemon.process().signal(Signal::CONT);
            clients.iter_mut().for_each(|client| client.finish_authenticating().unwrap());
        };
        burst();
        assert!(site.daemon.metric(&["roomkey_connections"]) >= 5.0);
        within(15.0, "the idle connections go", || site.daemon.metric(&["roomkey_connections"]) <= 2.0);
        burst();
    });
}

/// Answers every question for an IPv4 address with 127.0.0.`last_byte`, good for ten minutes as Docker's are.
fn name_server(last_byte: Arc<AtomicU8>) -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, asker)) = socket.recv_from(&mut query) {
            let end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let wants_ipv4 = query[end - 4..end - 2] == [0, 1];
            let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 2, 88, 0, 4, 127, 0, 0, last_byte.load(Ordering::SeqCst)];
            let head = [query[0], query[1], 0x81, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0];
            let answer = [&head[..], &query[12..end], if wants_ipv4 { &record } else { &[] }].concat();
            socket.send_to(&answer, asker).unwrap();
        }
    });
    port
}

#[test]
fn a_daemon_that_comes_back_on_another_address_is_found_within_seconds() {
    each_version(|programs| {
        let (daemon, address) = (Daemon::run(&secret_realm("")), Arc::new(AtomicU8::new(2)));
        let options = format!(
            "roomkey_url = 'http://roomkey.meet.jitsi:{}'; unbound = {{ resolvconf = false; forward = '127.0.0.1@{}' }}",
            daemon.port,
            name_server(address.clone())
        );
        let (site, good) = (Site::around(daemon, programs, &options), token(json!({})));
        assert_eq!(site.refusal(&[("token", &good)]), UNAVAILABLE);
        address.store(1, Ordering::SeqCst);
        within(8.0, "a login works", || site.login(&good).is_ok());
    });
}
