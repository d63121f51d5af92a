//! Requests a second: each server on one core, and wrk on the other.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use aws_lc_rs::signature::{self, ParsedPublicKey};
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use x509_cert::der::Encode;
use x509_cert::der::asn1::UintRef;

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::process::{self, Process, free_port};
use crate::support::services::nginx;
use crate::support::tokens::{EC, Pair, RSA, SECRET, kid_file, now, signed_with};
use crate::support::{repository, with};
use crate::{interval_of_median, median, realistic_claims};

const ROUNDS: usize = 15;
const VERIFY_ROUNDS: usize = 5;
/// HAProxy scans the claims anew for each check, so it does better where the long `context` comes last.
const ORDERS: [&str; 2] = ["context first", "context last"];
const SERVER_CORE: &str = "taskset -c 0";

#[derive(Clone, Copy)]
struct Run {
    per_second: f64,
    p99_ms: f64,
}

#[derive(Clone, Copy)]
struct Round {
    own: Run,
    peer: Run,
    /// The requests a second of a server that did nothing but answer and check the signature.
    limit: f64,
}

pub fn run() {
    println!(
        "\n{:30}{:>9}{:>8}{:>7}{:>15}{:>7}{:>7}{:>8}{:>10}{:>6}",
        "requests a second", "roomkey", "peer", "ratio", "95% interval", "limit", "share", "p99 ms", "peer p99", "MiB"
    );
    tokens("HS256", None);
    tokens("RS256", Some(&RSA));
    tokens("ES256", Some(&EC));
    key_file();
}

fn in_order(order: &str, mut claims: Value) -> String {
    let context = format!("\"context\":{}", claims.as_object_mut().unwrap().remove("context").unwrap());
    let others = claims.to_string();
    let others = &others[1..others.len() - 1];
    if order == ORDERS[0] { format!("{{{context},{others}}}") } else { format!("{{{others},{context}}}") }
}

fn tokens(algorithm: &str, pair: Option<&Pair>) {
    let sign = |order, claims| {
        let claims = in_order(order, claims);
        pair.map_or_else(|| signed_with(SECRET, &claims), |pair| pair.sign("app/2026", &claims))
    };
    let daemon = start_daemon(
        &pair
            .map_or(secret_realm(""), |_| key_realm(&format!("local_keys = '.'\nsignature_algorithm = '{algorithm}'"))),
        pair,
    );
    let [tokens, _] = ORDERS.map(|order| {
        let tokens: Vec<String> = (0..1000).map(|index| sign(order, realistic_claims(index))).collect();
        daemon.write(order, tokens.join("\n"));
        tokens
    });
    let (peer_url, _haproxy) = start_haproxy(&daemon, algorithm, pair);
    let own_url = daemon.url("/v1/auth/meet.test");

    let faults = [json!({"iss": "other"}), json!({"exp": now() - 1}), json!({"room": "beta"}), json!({"sub": "other"})];
    let forged = format!("{}.{}", tokens[0].rsplit_once('.').unwrap().0, tokens[1].rsplit_once('.').unwrap().1);
    for bad in faults.map(|fault| sign(ORDERS[1], with(&realistic_claims(0), fault))).iter().chain([&forged]) {
        for url in [&own_url, &peer_url] {
            assert_ne!(
                send(daemon.http.get(url).bearer_auth(bad).header("X-Original-URI", "/alpha")).status,
                200,
                "{url} skips a check"
            );
        }
    }

    let run = |url: &str, order| load(url, &daemon.path(order));
    let round = |_| {
        let limit =
            1.0 / (bare_check(algorithm, pair, &tokens) + 1.0 / run(&daemon.url("/healthz"), ORDERS[0]).per_second);
        ORDERS.map(|order| Round { own: run(&own_url, order), peer: run(&peer_url, order), limit })
    };
    let rounds: Vec<[Round; 2]> = (0..ROUNDS).map(round).collect();
    for (at, order) in ORDERS.iter().enumerate() {
        report(&format!("/v1/auth {algorithm}, {order}"), &Vec::from_iter(rounds.iter().map(|both| both[at])), &daemon);
    }
    let verify: Vec<Run> = (0..VERIFY_ROUNDS).map(|_| run(&daemon.url("/v1/verify"), ORDERS[0])).collect();
    let of_verify = |figure: fn(&Run) -> f64| median(verify.iter().map(figure));
    let name = format!("/v1/verify {algorithm}");
    println!("{name:30}{:>9.0}{:>52.2}", of_verify(|run| run.per_second), of_verify(|run| run.p99_ms));
}

fn key_file() {
    let (daemon, port, path) = (start_daemon("", Some(&RSA)), free_port(), kid_file("app/2026"));
    let server = format!(
        "keepalive_requests 100000000; open_file_cache max=100; server {{ listen 127.0.0.1:{port}; location /asap/ {{ alias keys/; }} }}"
    );
    let _nginx = nginx(daemon.folder.path(), port, &server, SERVER_CORE);
    let urls = [&daemon.url(&format!("/asap/{path}")), &format!("http://127.0.0.1:{port}/asap/{path}")];
    assert!(urls.iter().all(|url| send(daemon.http.get(*url)).text == RSA.public));
    let run = |url: &str| load(url, Path::new("/dev/null"));
    let round = |_| Round { own: run(urls[0]), peer: run(urls[1]), limit: run(&daemon.url("/healthz")).per_second };
    report("/asap/<hash>.pem, nginx", &(0..ROUNDS).map(round).collect::<Vec<_>>(), &daemon);
}

/// The limit is given like the ratio, as a multiple of the peer's rate; the share is how much of it roomkey reaches.
fn report(name: &str, rounds: &[Round], daemon: &Daemon) {
    let each = |figure: fn(&Round) -> f64| rounds.iter().map(figure);
    let (own, peer) = (median(each(|round| round.own.per_second)), median(each(|round| round.peer.per_second)));
    let (own_p99, peer_p99) = (median(each(|round| round.own.p99_ms)), median(each(|round| round.peer.p99_ms)));
    let ratios = || each(|round| round.own.per_second / round.peer.per_second);
    let (ratio, interval) = (median(ratios()), interval_of_median(ratios()));
    let limit = median(each(|round| round.limit / round.peer.per_second));
    let share = 100.0 * median(each(|round| round.own.per_second / round.limit));
    let memory = daemon.process().memory("VmHWM");
    print!("{name:30}{own:>9.0}{peer:>8.0}{ratio:>7.2}{interval:>15}");
    println!("{limit:>7.2}{share:>6.0}%{own_p99:>8.2}{peer_p99:>10.2}{memory:>6.1}");
}

/// With the default settings, and one revocation, so that looking a token up among them is part of the work.
fn start_daemon(config: &str, pair: Option<&Pair>) -> Daemon {
    let mut daemon = Daemon::prepare(config);
    pair.into_iter().for_each(|pair| daemon.write(&format!("keys/{}", kid_file("app/2026")), &pair.public));
    daemon.variables.push(("LAUNCHER".into(), SERVER_CORE.into()));
    daemon.start();
    assert!(config.is_empty() || daemon.revoke(json!({"jti": "leaked"})).status == 200);
    daemon
}

fn start_haproxy(daemon: &Daemon, algorithm: &str, pair: Option<&Pair>) -> (String, Process) {
    let (port, key) = (free_port(), pair.map_or(SECRET.into(), |_| format!("keys/{}", kid_file("app/2026"))));
    let config = format!(
        "global\n nbthread 1\n maxconn 256
         defaults\n mode http\n timeout client 30s\n timeout server 30s\n timeout connect 5s
         frontend check
           bind 127.0.0.1:{port}
           http-request set-var(txn.token) http_auth_bearer
           http-request deny unless {{ var(txn.token),jwt_verify({algorithm},\"{key}\") -m int 1 }}
           http-request deny unless {{ var(txn.token),jwt_payload_query('$.iss') -m str app }}
           http-request deny unless {{ var(txn.token),jwt_payload_query('$.sub') -m str meet.test }}
           http-request set-var(txn.now) date()
           http-request deny unless {{ var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
           http-request set-var(txn.room) req.hdr(x-original-uri),field(2,/)
           http-request deny unless {{ var(txn.token),jwt_payload_query('$.room'),strcmp(txn.room) -m int 0 }}
           http-request return status 200\n"
    );
    daemon.write("haproxy.cfg", config);
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec {SERVER_CORE} haproxy -db -f haproxy.cfg")]).current_dir(&daemon.folder);
    (
        format!("http://127.0.0.1:{port}/v1/auth/meet.test"),
        Process::serve(&mut command, daemon.path("haproxy.log"), port),
    )
}

fn load(url: &str, tokens: &Path) -> Run {
    let mut wrk = Command::new("taskset");
    wrk.args("-c 1 wrk -t1 -c32 -d1s -s".split(' '))
        .arg(repository("benches/requests.lua"))
        .args([url, "--"])
        .arg(tokens);
    let printed = process::run(&mut wrk).ok();
    let figures: Vec<f64> = printed.lines().last().unwrap().split(' ').map(|figure| figure.parse().unwrap()).collect();
    let [requests, microseconds, failed, p99] = figures[..] else { panic!("{printed}") };
    assert!(failed == 0.0, "the run is spoilt:\n{printed}");
    Run { per_second: requests / microseconds * 1e6, p99_ms: p99 / 1e3 }
}

/// The seconds that the crypto library alone takes for one signature, by its quickest way.
fn bare_check(algorithm: &str, pair: Option<&Pair>, tokens: &[String]) -> f64 {
    let parameters: &dyn signature::VerificationAlgorithm =
        if algorithm == "RS256" { &signature::RSA_PKCS1_2048_8192_SHA256 } else { &signature::ECDSA_P256_SHA256_ASN1 };
    let public =
        pair.map(|pair| ParsedPublicKey::new(parameters, pem::parse(&pair.public).unwrap().contents()).unwrap());
    let secret = hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes());
    let parts = tokens.iter().map(|token| token.rsplit_once('.').unwrap());
    let decode = |signature| match URL_SAFE_NO_PAD.decode(signature).unwrap() {
        both if algorithm == "ES256" => {
            [&both[..32], &both[32..]].map(|half| UintRef::new(half).unwrap()).to_der().unwrap()
        }
        signature => signature,
    };
    let signed: Vec<(&[u8], Vec<u8>)> = parts.map(|(input, signature)| (input.as_bytes(), decode(signature))).collect();
    let started = Instant::now();
    for (input, signature) in signed.iter().cycle().take(5000) {
        public
            .as_ref()
            .map_or_else(
                || hmac::verify(&secret, input, signature),
                |key| key.verify_digest_sig(&digest::digest(&digest::SHA256, input), signature),
            )
            .unwrap();
    }
    started.elapsed().as_secs_f64() / 5000.0
}
