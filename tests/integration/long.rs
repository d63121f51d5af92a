//! Growth, and ten minutes of mixed load. `tests/run --long` runs these on a release build.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{OTHER_RSA, RSA, SECRET, claims, kid_file, signed_with, token, unsigned};
use crate::support::{at_once, pause};

/// Compares a daemon that holds `size` of something with one that holds ten times as many. Their requests are
/// interleaved, and the daemons' own processor time is counted, so that the machine's speed and load cancel out.
fn assert_scales(what: &str, size: usize, start: impl Fn(usize) -> Daemon, question: impl Fn(usize) -> Value) {
    let daemons = [1, size, 10 * size].map(|size| (size, start(size)));
    let questions =
        daemons.each_ref().map(|(size, _)| (0..1000).map(|index| question(index * 7919 % size)).collect::<Vec<_>>());
    let cost = |at: usize| {
        let (daemon, before) = (&daemons[at].1, daemons[at].1.process().cpu_time());
        questions[at].iter().for_each(|question| assert_eq!(daemon.post("/v1/verify", question.clone()).status, 200));
        daemon.process().cpu_time() - before
    };
    let mut ratios: Vec<f64> = (0..21).map(|_| cost(2) / cost(1)).collect();
    ratios.sort_by(f64::total_cmp);
    let [base, small, large] = daemons.each_ref().map(|(_, daemon)| daemon.process().memory("VmHWM"));
    println!(
        "{size} to {} {what}: time a request x{:.2}; peak memory {small:.1} to {large:.1} MiB, from {base:.1}",
        10 * size,
        ratios[10]
    );
    assert!(ratios[10] < 1.3);
    assert!(large - base < 11.0 * (small - base).max(1.0));
}

#[test]
#[ignore = "long: tests/run --long"]
fn growth_in_realms() {
    let realms =
        |count| (0..count).map(|index| secret_realm("").replace("meet.test", &format!("r{index}"))).collect::<String>();
    assert_scales(
        "realms",
        100,
        |count| Daemon::run(&realms(count)),
        |index| json!({"realm": format!("r{index}"), "token": token(json!({}))}),
    );
}

#[test]
#[ignore = "long: tests/run --long"]
fn growth_in_keys() {
    let start = |count| {
        let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
        (0..count)
            .for_each(|index: usize| daemon.write(&format!("keys/{}", kid_file(&index.to_string())), &RSA.public));
        daemon.start();
        daemon
    };
    assert_scales("keys", 1000, start, |index| json!({"token": RSA.token(&index.to_string(), json!({}))}));
}

#[test]
#[ignore = "long: tests/run --long"]
fn growth_in_revocations() {
    let start = |count| {
        let mut daemon = Daemon::run(&secret_realm(""));
        for jtis in (0..count).map(|index| format!("leaked-{index}")).collect::<Vec<_>>().chunks(5000) {
            assert_eq!(daemon.revoke(json!({"jti": jtis})).status, 200);
        }
        let stopped = Instant::now();
        daemon.restart();
        println!("with {count} revocations a restart took {:.1} s", stopped.elapsed().as_secs_f64());
        assert_eq!(daemon.metric(&["roomkey_revocations"]), count as f64);
        assert_eq!(daemon.verdict(&token(json!({"jti": format!("leaked-{}", count - 1)}))), "401 revoked");
        daemon
    };
    assert_scales(
        "revocations",
        100_000,
        start,
        |index| json!({"token": token(json!({"jti": format!("good-{index}")}))}),
    );
}

#[test]
#[ignore = "long: tests/run --long"]
fn ten_minutes_of_mixed_load_give_no_wrong_verdict_and_no_growth() {
    const SECONDS: u64 = 600;
    let keys = KeyServer::start();
    let config = |round: usize| {
        let secrets = format!("app_secret = ['{SECRET}', 'secret {round}', 'secret {}']", round.saturating_sub(5));
        key_realm(&format!(
            "{secrets}\nsignature_algorithm = ['HS256', 'RS256']\nlocal_keys = '.'\nasap_key_server = {:?}\nkey_refresh_seconds = 1",
            keys.url
        ))
    };
    let (daemon, published, started) = (Daemon::run(&config(0)), AtomicUsize::new(0), Instant::now());
    let pair = |round: usize| if round.is_multiple_of(2) { &RSA } else { &OTHER_RSA };
    let rotate = |round: usize| {
        keys.set_key(&format!("remote{round}"), Reply::Body(pair(round).public.clone()));
        assert_eq!(
            send(daemon.admin("PUT", &format!("/v1/keys?kid=local{round}")).body(pair(round).public.clone())).status,
            201
        );
        assert_eq!(daemon.revoke(json!({"jti": format!("leaked{round}")})).status, 200);
        if let Some(old) = round.checked_sub(5) {
            keys.set_key(&format!("remote{old}"), Reply::Status(404));
            assert_eq!(send(daemon.admin("DELETE", &format!("/v1/keys?kid=local{old}"))).status, 200);
        }
        daemon.configure(&config(round));
        assert!(daemon.reload());
        published.store(round, Ordering::SeqCst);
    };
    let check = |step: usize| {
        let round = published.load(Ordering::SeqCst);
        let (signer, old) = (pair(round), round.saturating_sub(10));
        let (token, expected): (String, &[&str]) = match step % 9 {
            0 => (token(json!({"jti": step})), &["200"]),
            1 => (signer.token(&format!("local{round}"), json!({})), &["200"]),
            // Under the flood of case 8, a new kid may have to ask again.
            2 => (signer.token(&format!("remote{round}"), json!({})), &["200", "503 key_unavailable"]),
            3 if round > 2 => (signer.token(&format!("remote{}", round - 2), json!({})), &["200"]),
            4 => (pair(round + 1).token(&format!("local{round}"), json!({})), &["401 signature_invalid"]),
            5 => (token(json!({"jti": format!("leaked{round}")})), &["401 revoked"]),
            6 if old > 0 => (signed_with(format!("secret {old}"), &claims(json!({}))), &["401 signature_invalid"]),
            7 if old > 0 => {
                (signer.token(&format!("remote{old}"), json!({})), &["401 key_unknown", "503 key_unavailable"])
            }
            8 => (unsigned(&format!("random{step}")), &["401 key_unknown", "503 key_unavailable"]),
            _ => (token(json!({"room": "beta"})), &["403 room_mismatch"]),
        };
        let verdict = daemon.verdict(&token);
        assert!(expected.contains(&verdict.as_str()), "case {} in round {round}: {verdict}", step % 9);
    };
    rotate(0);
    let is_on = |_: &usize| started.elapsed().as_secs() < SECONDS;
    let mut samples = at_once(5, |thread| match thread {
        0 => {
            let sample = |round| {
                rotate(round);
                pause(2.0);
                daemon.process().memory("VmRSS")
            };
            (1..).take_while(is_on).map(sample).collect()
        }
        _ => {
            (thread..).step_by(4).take_while(is_on).for_each(check);
            Vec::new()
        }
    });
    let memory = samples.swap_remove(0);
    // By the middle, every bounded cache is full.
    let (middle, end, peak) = (memory[memory.len() / 2], memory[memory.len() - 1], daemon.process().memory("VmHWM"));
    let verdicts = daemon.metric(&["roomkey_verdicts_total"]);
    println!(
        "{verdicts} verdicts, {} reloads; memory {middle:.1} MiB at half time, {end:.1} at the end, {peak:.1} at most",
        memory.len()
    );
    assert!(end < middle + 2.0 && peak < 64.0);
}
