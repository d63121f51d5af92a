//! Prosody's processor time for one login: with an RS256 token through the shim, and anonymous.

use crate::support::at_once;
use crate::support::daemon::{Daemon, key_realm};
use crate::support::process::shell;
use crate::support::prosody::{Prosody, hosts, newest_version};
use crate::support::tokens::{RSA, kid_file};
use crate::support::xmpp::Client;
use crate::{interval_of_median, median, realistic_claims, verdict};

const TOKENS: usize = 32;
/// Of each kind, in one row.
const LOGINS: usize = 12_800;
/// The host's speed drifts within a long turn, so short ones make closer pairs.
const SHORTEST_TURN: usize = 4;
const TARGET: f64 = 1.15;
/// docker-jitsi-meet's collector, log level and modules from Prosody itself, without the tests' probe.
pub const SETTINGS: &str = "
    gc = { mode = 'incremental', threshold = 400, speed = 250, step_size = 13 }
    log = { info = '*console' }
    statistics = false
    modules_enabled = { 'roster', 'saslauth', 'disco', 'private', 'version', 'ping', 'websocket', 'bosh', 'smacks' }";
const CONTROL_HOST: &str = "VirtualHost 'control.test' authentication = 'anonymous'";

pub fn run() {
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    daemon.write(&format!("keys/{}", kid_file("app/2026")), &RSA.public);
    daemon.start();
    pin(daemon.process().id(), 1);
    pin(std::process::id(), 1);
    let tokens: Vec<String> = (0..TOKENS).map(|index| RSA.sign("app/2026", &realistic_claims(index))).collect();
    println!(
        "\n{:26}{:>7}{:>11}{:>7}{:>15}{:>8}{:>19}{:>15}",
        "Prosody's CPU a login, ms",
        "RS256",
        "anonymous",
        "ratio",
        "95% interval",
        "target",
        "URL alone",
        "ratio of sums"
    );
    let config = format!("roomkey_url = {:?}{SETTINGS}{}{CONTROL_HOST}", daemon.url(""), hosts("meet.test", "", ""));
    for together in [1, TOKENS] {
        compare(&format!("{together} at a time"), &Prosody::start(&newest_version(), &config), &tokens, together);
    }
}

fn compare(name: &str, prosody: &Prosody, tokens: &[String], together: usize) {
    pin(prosody.process.id(), 0);
    // The last has the token in its URL, which Prosody must read before any module sees it. Each kind has a host of
    // its own: one with twice the logins stays warmer in the processor's caches, and looks about 1% cheaper.
    let kinds = [("meet.test", 2), ("anonymous.meet.test", 1), ("control.test", 2)];
    let turn = |(host, parameters): (&str, usize), tokens: &[String]| {
        let before = prosody.process.cpu_time();
        at_once(together, |thread| {
            for token in tokens.iter().skip(thread).step_by(together) {
                Client::login(prosody, host, &[("room", "alpha"), ("token", token)][..parameters]).unwrap().close();
            }
        });
        (prosody.process.cpu_time() - before) * 1e3 / tokens.len() as f64
    };
    let round = |tokens| {
        let (mut costs, mut order) = ([0.0; 3], [0, 1, 2]);
        // The collector starts every few rounds, so in any fixed order it would keep falling on one kind.
        order.sort_by_cached_key(|_| uuid::Uuid::new_v4());
        order.into_iter().for_each(|kind| costs[kind] = turn(kinds[kind], tokens));
        costs
    };
    let turn_length = together.max(SHORTEST_TURN);
    let rounds: Vec<[f64; 3]> = tokens.chunks(turn_length).cycle().take(LOGINS / turn_length).map(round).collect();
    let [own, anonymous] = [0, 1].map(|kind| median(rounds.iter().map(|costs| costs[kind])));
    let [ratio, url_alone] = [0, 2].map(|kind| median(rounds.iter().map(|costs| costs[kind] / costs[1])));
    // The collector runs in bursts, which a median leaves out and a sum takes in.
    let [own_sum, anonymous_sum] = [0, 1].map(|kind| rounds.iter().map(|costs| costs[kind]).sum::<f64>());
    let (met, of_sums) = (verdict(ratio <= TARGET), own_sum / anonymous_sum);
    let interval = interval_of_median(rounds.iter().map(|costs| costs[0] / costs[1]));
    println!(
        "{name:26}{own:>7.2}{anonymous:>11.2}{ratio:>7.3}{interval:>15}{TARGET:>8.2}{met:>8}{url_alone:>11.2}{of_sums:>15.2}"
    );
}

pub fn pin(process: u32, core: u32) {
    shell(std::path::Path::new("."), &format!("taskset --all-tasks --cpu-list --pid {core} {process}"));
}
