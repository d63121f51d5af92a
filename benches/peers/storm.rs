//! Everyone comes back at once: thousands of logins in one turn of Prosody's loop, and resumes among many sessions.

use std::time::Instant;

use crate::login::{SETTINGS, pin};
use crate::support::daemon::{Daemon, key_realm};
use crate::support::prosody::{Prosody, hosts, newest_version};
use crate::support::repository;
use crate::support::tokens::{RSA, kid_file};
use crate::support::xmpp::Client;
use crate::{interval_of_median, median, realistic_claims, verdict};

const STORM: usize = 4000;
const STORMS: usize = 3;
const SESSIONS: [usize; 2] = [400, 4000];
const RESUME_TURNS: usize = 201;
const RESUMES_A_TURN: usize = 4;
const RESUME_TARGET: f64 = 1.3;

pub fn run() {
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    daemon.write(&format!("keys/{}", kid_file("app/2026")), &RSA.public);
    daemon.start();
    pin(daemon.process().id(), 1);
    pin(std::process::id(), 1);
    let tokens: Vec<String> = (0..STORM).map(|index| RSA.sign("app/2026", &realistic_claims(index))).collect();
    let ours = format!("roomkey_url = {:?}{SETTINGS}{}", daemon.url(""), hosts("meet.test", "", ""));
    let mut configs = vec![("roomkey", ours.clone())];
    match stock_config(&daemon) {
        Some(stock) => configs.push(("stock", stock)),
        None => println!("\nNot run: Jitsi's own modules, which need JITSI_PLUGINS."),
    }
    storms(&configs, &tokens);
    resumes(&ours, &tokens);
}

/// Jitsi's own modules, which fetch the key from the daemon once.
pub fn stock_config(daemon: &Daemon) -> Option<String> {
    let paths =
        format!("plugin_paths = {{ {:?}, {:?} }}", std::env::var("JITSI_PLUGINS").ok()?, repository("tests/prosody"));
    let options = format!("app_id = 'app'; asap_key_server = {:?}", daemon.url("/asap"));
    Some(format!("{paths}; muc_mapper_domain_base = 'meet.test'{SETTINGS}{}", hosts("meet.test", &options, "")))
}

fn start(config: &str, token: &str) -> Prosody {
    let prosody = Prosody::start(&newest_version(), config);
    pin(prosody.process.id(), 0);
    Client::login(&prosody, "meet.test", &[("token", token)]).unwrap().close();
    prosody
}

fn storms(configs: &[(&str, String)], tokens: &[String]) {
    let title = format!("{STORM} logins at once");
    println!("\n{title:26}{:>8}{:>14}{:>18}{:>7}", "refused", "all in, s", "Prosody's CPU, s", "MiB");
    let storm = |config: &str| {
        let prosody = start(config, &tokens[0]);
        let crowd = Client::crowd(&prosody, "meet.test", tokens);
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
        "\n{:27}{among_few:>11}{among_many:>12}{:>7}{:>15}{:>8}",
        "Prosody's CPU a resume, ms", "ratio", "95% interval", "target"
    );
    println!(
        "{:27}{few:>11.2}{many:>12.2}{ratio:>7.2}{interval:>15}{RESUME_TARGET:>8.2}{:>8}",
        "",
        verdict(ratio <= RESUME_TARGET)
    );
}
