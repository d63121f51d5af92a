//! Everyone comes back at once: thousands of logins in one turn of Prosody's loop, and resumes among many sessions.

use std::time::{Duration, Instant};

use crate::login::{SETTINGS, start, start_daemon, with_jitsi_s_modules};
use crate::support::prosody::hosts;
use crate::support::tokens::RSA;
use crate::support::xmpp::Client;
use crate::{interval_of_median, median, realistic_claims};

const STORM: usize = 4000;
const STORMS: usize = 3;
/// Jitsi's own modules may check every token before the first answer goes out.
const PATIENCE: Duration = Duration::from_secs(300);
const SESSIONS: [usize; 2] = [400, 4000];
const RESUME_TURNS: usize = 201;
const RESUMES_A_TURN: usize = 4;

pub fn run() {
    let daemon = start_daemon();
    let tokens: Vec<String> = (0..STORM).map(|index| RSA.sign("app/2026", &realistic_claims(index))).collect();
    let alone = format!("roomkey_url = {:?}{SETTINGS}{}", daemon.url(""), hosts("meet.test", "", ""));
    match with_jitsi_s_modules(&daemon) {
        Some([ours, stock]) => storms(&[("roomkey", ours), ("stock", stock)], &tokens),
        None => storms(&[("roomkey", alone.clone())], &tokens),
    }
    resumes(&alone, &tokens);
}

fn storms(configs: &[(&str, String)], tokens: &[String]) {
    let title = format!("{STORM} logins at once");
    println!("\n{title:26}{:>8}{:>14}{:>18}{:>7}", "refused", "all in, s", "Prosody's CPU, s", "MiB");
    let storm = |config: &str| {
        let prosody = start(config, &tokens[0]);
        let crowd = Client::crowd(&prosody, "meet.test", tokens, PATIENCE);
        let (started, before) = (Instant::now(), prosody.process.cpu_time());
        let outcomes = Client::authenticate_together(&prosody, crowd);
        let refused = outcomes.iter().filter(|outcome| outcome.is_err()).count() as f64;
        [refused, started.elapsed().as_secs_f64(), prosody.process.cpu_time() - before, prosody.process.memory("VmHWM")]
    };
    let rounds: Vec<Vec<[f64; 4]>> =
        (0..STORMS).map(|_| configs.iter().map(|(_, config)| storm(config)).collect()).collect();
    for (at, (name, _)) in configs.iter().enumerate() {
        let refused: f64 = rounds.iter().map(|round| round[at][0]).sum();
        let [wall, cpu, memory] = [1, 2, 3].map(|figure| median(rounds.iter().map(|round| round[at][figure])));
        println!("{name:26}{refused:>8}{wall:>14.2}{cpu:>18.2}{memory:>7.0}");
    }
}

fn resumes(config: &str, tokens: &[String]) {
    let mut sites = SESSIONS.map(|count| {
        let prosody = start(config, &tokens[0]);
        let attend = |token: &String| {
            let mut client = Client::login(&prosody, "meet.test", &[("token", token)]).unwrap();
            (client.enable_resuming(), client)
        };
        let clients: Vec<_> = tokens[..count].iter().map(attend).collect();
        (clients, prosody)
    });
    let mut turn = |index: usize| {
        sites.each_mut().map(|(clients, prosody)| {
            let before = prosody.process.cpu_time();
            for at in (0..RESUMES_A_TURN).map(|step| (index * RESUMES_A_TURN + step) * 7919 % SESSIONS[0]) {
                let (id, client) = &mut clients[at];
                client.resume(prosody, id, &[("token", &tokens[at])]).unwrap();
            }
            (prosody.process.cpu_time() - before) * 1e3 / RESUMES_A_TURN as f64
        })
    };
    let turns: Vec<[f64; 2]> = (0..RESUME_TURNS).map(&mut turn).collect();
    let [few, many] = [0, 1].map(|at| median(turns.iter().map(|costs| costs[at])));
    let ratios = || turns.iter().map(|costs| costs[1] / costs[0]);
    let (ratio, interval) = (median(ratios()), interval_of_median(ratios()));
    let [among_few, among_many] = SESSIONS.map(|count| format!("among {count}"));
    println!(
        "\n{:27}{among_few:>11}{among_many:>12}{:>7}{:>15}",
        "Prosody's CPU a resume, ms", "ratio", "95% interval"
    );
    println!("{:27}{few:>11.2}{many:>12.2}{ratio:>7.2}{interval:>15}", "");
}
