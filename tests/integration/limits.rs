//! Bad input, under a cap on the daemon's memory and processor time.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{RSA, kid_file, token};
use crate::support::{assert_has, pause, within};

const CAPS: &str = "ulimit -d 262144; ulimit -t 60";

fn capped(config: &str, more: &str) -> Daemon {
    let mut daemon = Daemon::prepare(config);
    daemon.prelude = format!("{CAPS}; {more}");
    daemon.start();
    daemon
}

fn open(daemon: &Daemon, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", daemon.port)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(5))).and(stream.write_all(start.as_bytes())).unwrap();
    stream
}

/// The answer to a request that is never finished.
fn answer_to(daemon: &Daemon, start: &str) -> String {
    let mut answer = String::new();
    open(daemon, start).read_to_string(&mut answer).unwrap();
    answer
}

fn token_of_length(length: usize) -> String {
    let padded = |bytes| token(json!({"pad": "x".repeat(bytes)}));
    ((length - padded(0).len()) * 3 / 4 - 3..).map(padded).find(|token| token.len() >= length).unwrap()
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(json!(0), |inner, _| json!([inner]))
}

#[test]
fn each_limit_is_named_and_just_under_it_all_works() {
    let daemon = capped(&secret_realm(""), ":");
    let refused = |answer: crate::support::daemon::Answer, verdict: &str, limit| {
        assert_eq!(answer.verdict(), verdict);
        assert_has(answer.body["reason"].as_str().unwrap(), &[limit]);
    };
    let forward = |token: &str| {
        send(daemon.http.get(daemon.url("/v1/auth/meet.test")).header("X-Original-URI", "/alpha").bearer_auth(token))
    };
    let (largest, too_large) = (token_of_length(65_535), token_of_length(65_537));
    assert_eq!([daemon.verify(&largest).status, forward(&largest).status], [200, 200]);
    refused(daemon.verify(&too_large), "413 token_too_large", "64 KiB");
    refused(forward(&too_large), "401 token_too_large", "64 KiB");

    assert_eq!(daemon.verdict(&token(json!({"deep": nested(63)}))), "200");
    refused(daemon.verify(&token(json!({"deep": nested(64)}))), "413 json_too_deep", "64");
    let post = |body: String| send(daemon.http.post(daemon.url("/v1/verify")).body(body));
    refused(post("[".repeat(100_000)), "413 json_too_deep", "64");
    assert_eq!(post(json!({"request": nested(63)}).to_string()).verdict(), "401 token_missing");
    refused(post(json!({"request": nested(64)}).to_string()), "413 json_too_deep", "64");

    let body = json!({"token": token(json!({}))}).to_string();
    let padded = |length: usize| body.clone() + &" ".repeat(length - body.len());
    assert_eq!(post(padded(131_072)).status, 200);
    refused(post(padded(131_073)), "413 body_too_large", "128 KiB");
    refused(post(padded(3_000_000)), "413 body_too_large", "128 KiB");
    let chunked = |text: &str| {
        format!(
            "POST /v1/verify HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{text}\r\n",
            text.len()
        )
    };
    assert_has(answer_to(&daemon, &(chunked(&padded(131_072)) + "0\r\n\r\n")), &["200 OK"]);
    assert_has(answer_to(&daemon, &chunked(&padded(131_073))), &["413", "128 KiB"]);
    assert_has(
        answer_to(&daemon, "POST /v1/verify HTTP/1.1\r\nContent-Length: 9999999999999\r\n\r\n{"),
        &["413", "128 KiB"],
    );
    assert_has(
        answer_to(&daemon, &format!("POST /v1/verify HTTP/1.1\r\nContent-Length: 9\r\n\r\n{body}\r\n\r\n")),
        &["400"],
    );
    assert_has(answer_to(&daemon, &format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(400_000))), &["431"]);
}

#[test]
fn key_files_and_sets_work_up_to_their_limits() {
    let keys = KeyServer::start();
    let padded = |text: &str, length: usize| Reply::Body(text.to_owned() + &"\n".repeat(length - text.len()));
    let set = json!({"keys": [RSA.jwk("k")]}).to_string();
    for (setting, path, text, limit, name) in [
        ("asap_key_server", format!("/{}", kid_file("k")), &RSA.public, 65_536, "64 KiB"),
        ("cache_keys_url", "/".into(), &set, 1_048_576, "1 MiB"),
    ] {
        for (reply, works) in [(padded(text, limit), true), (padded(text, limit + 1), false), (Reply::Endless, false)] {
            keys.set(&path, reply);
            let answer =
                capped(&key_realm(&format!("{setting} = {:?}", keys.url)), ":").verify(&RSA.token("k", json!({})));
            assert_eq!((answer.status, answer.hint().contains(name)), if works { (200, false) } else { (503, true) });
        }
    }
}

#[test]
fn stalled_connections_are_dropped_and_keep_nobody_out() {
    let daemon = capped(&secret_realm(""), ":");
    let starts = [
        "",
        "POST /v1/ver",
        "POST /v1/verify HTTP/1.1\r\nContent-Length: 100000\r\n\r\n{",
        "GET /healthz HTTP/1.1\r\n\r\n",
    ];
    let stalled: Vec<TcpStream> = (0..800).map(|index| open(&daemon, starts[index % 4])).collect();
    // It asks for far more than the socket can hold, and reads none of it.
    let _deaf = open(&daemon, &"GET /openapi.json HTTP/1.1\r\n\r\n".repeat(1000));
    within(5.0, "all are open", || daemon.metric(&["roomkey_connections"]) > 800.0);
    within(14.0, "all are dropped", || {
        assert_eq!(daemon.verdict(&token(json!({}))), "200");
        // A byte now and then is no progress.
        stalled.iter().skip(2).step_by(40).for_each(|mut stream| drop(stream.write(b" ")));
        pause(0.2);
        daemon.metric(&["roomkey_connections"]) <= 2.0
    });
    assert!(daemon.process().memory("VmHWM") < 64.0);
}

#[test]
fn connections_are_capped_by_the_setting_and_by_the_descriptor_limit() {
    for (setting, limit, most) in [("max_connections = 50\n", ":", 50.0), ("", "ulimit -n 64", 32.0)] {
        let daemon = capped(&format!("{setting}{}", secret_realm("")), limit);
        let _stalled: Vec<TcpStream> = (0..300).map(|_| open(&daemon, "GET /")).collect();
        assert_eq!(daemon.verdict(&token(json!({}))), "200");
        assert_eq!(daemon.metric(&["roomkey_connections"]), most);
    }
}

#[test]
fn running_out_of_descriptors_stops_nothing() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    daemon.write(&format!("keys/{}", kid_file("k")), &RSA.public);
    daemon.start();
    let process = Pid::from_raw(daemon.process().id() as i32);
    prlimit(process, Resource::Nofile, Rlimit { current: Some(40), maximum: Some(40) }).unwrap();
    let _stalled: Vec<TcpStream> = (0..200).map(|_| open(&daemon, "GET /")).collect();
    within(5.0, "accepting fails", || daemon.log().contains("cannot accept"));
    pause(1.0);
    assert_eq!(daemon.verdict(&RSA.token("k", json!({}))), "200");
}

#[test]
fn a_flood_of_refusals_fills_neither_the_log_nor_the_memory_and_hides_no_other_refusal() {
    let daemon = capped(&secret_realm(""), ":");
    let flood = |count| {
        (0..count).for_each(|index| drop(daemon.verify(&token(json!({"iss": format!("{index}").repeat(500)})))))
    };
    flood(500);
    let memory = daemon.process().memory("VmRSS");
    flood(3000);
    assert!(daemon.process().memory("VmRSS") < memory + 2.0);
    daemon.verify("junk");
    pause(1.0);
    flood(1);
    assert!(daemon.log().len() < 60_000, "{}", daemon.log().len());
    assert_has(daemon.log(), &["token_malformed", "left_out="]);
    assert_eq!(daemon.metric(&["code=\"iss_invalid\""]), 3501.0);
}
