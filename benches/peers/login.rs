//! Prosody's processor time for one login: with an RS256 token through the shim, beside an anonymous one and
//! beside Jitsi's own modules.

use crate::support::daemon::{Daemon, key_realm};
use crate::support::process::shell;
use crate::support::prosody::{Prosody, hosts, newest_version};
use crate::support::tokens::{RSA, kid_file};
use crate::support::xmpp::Client;
use crate::support::{at_once, repository};
use crate::{interval_of_median, median, realistic_claims};

const TOKENS: usize = 32;
/// Of each kind, in one row.
const LOGINS: usize = 12_800;
/// The host's speed drifts within a long turn, so short ones make closer pairs.
const SHORTEST_TURN: usize = 4;
const LOGINS_BESIDE_STOCK: usize = 3200;
/// docker-jitsi-meet's collector, log level and modules from Prosody itself, without the tests' probe.
pub const SETTINGS: &str = "
    gc = { mode = 'incremental', threshold = 400, speed = 250, step_size = 13 }
    log = { info = '*console' }
    statistics = false
    modules_enabled = { 'roster', 'saslauth', 'disco', 'private', 'version', 'ping', 'websocket', 'bosh', 'smacks' }";
const CONTROL_HOST: &str = "VirtualHost 'control.test' authentication = 'anonymous'";

pub fn run() {
    let daemon = start_daemon();
    let tokens: Vec<String> = (0..TOKENS).map(|index| RSA.sign("app/2026", &realistic_claims(index))).collect();
    println!(
        "\n{:26}{:>7}{:>11}{:>7}{:>15}{:>11}{:>15}",
        "Prosody's CPU a login, ms", "RS256", "anonymous", "ratio", "95% interval", "URL alone", "ratio of sums"
    );
    let config = format!("roomkey_url = {:?}{SETTINGS}{}{CONTROL_HOST}", daemon.url(""), hosts("meet.test", "", ""));
    for together in [1, TOKENS] {
        compare(&format!("{together} at a time"), &Prosody::start(&newest_version(), &config), &tokens, together);
    }
    if let Some(configs) = with_jitsi_s_modules(&daemon) {
        beside_stock(configs.map(|config| start(&config, &tokens[0])), &tokens);
    }
}

/// It hosts the key, and shares a core with the clients.
pub fn start_daemon() -> Daemon {
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    daemon.write(&format!("keys/{}", kid_file("app/2026")), &RSA.public);
    daemon.start();
    pin(daemon.process().id(), 1);
    pin(std::process::id(), 1);
    daemon
}

/// One site with the shim first in its plugin paths, and the same without it.
pub fn with_jitsi_s_modules(daemon: &Daemon) -> Option<[String; 2]> {
    let Ok(jitsi) = std::env::var("JITSI_PLUGINS") else {
        println!("\nNot run: Jitsi's own modules, which need JITSI_PLUGINS.");
        return None;
    };
    let options =
        format!("app_id = 'app'; asap_key_server = {:?}; roomkey_url = {:?}", daemon.url("/asap"), daemon.url(""));
    let site = format!("muc_mapper_domain_base = 'meet.test'{SETTINGS}{}", hosts("meet.test", &options, ""));
    let config = |first| format!("plugin_paths = {{ {first} {jitsi:?}, {:?} }}; {site}", repository("tests/prosody"));
    Some([format!("{:?},", repository("lua")), String::new()].map(config))
}

/// On a core of its own, with the key fetched.
pub fn start(config: &str, token: &str) -> Prosody {
    let prosody = Prosody::start(&newest_version(), config);
    pin(prosody.process.id(), 0);
    Client::login(&prosody, "meet.test", &[("token", token)]).unwrap().close();
    prosody
}

fn beside_stock(prosodys: [Prosody; 2], tokens: &[String]) {
    let turn = |prosody: &Prosody, tokens: &[String]| {
        let before = prosody.process.cpu_time();
        for token in tokens {
            Client::login(prosody, "meet.test", &[("room", "alpha"), ("token", token)]).unwrap().close();
        }
        (prosody.process.cpu_time() - before) * 1e3 / tokens.len() as f64
    };
    let turns = tokens.chunks(SHORTEST_TURN).cycle().take(LOGINS_BESIDE_STOCK / SHORTEST_TURN);
    let rounds: Vec<[f64; 2]> = turns.map(|tokens| prosodys.each_ref().map(|prosody| turn(prosody, tokens))).collect();
    let [own, stock] = [0, 1].map(|at| median(rounds.iter().map(|costs| costs[at])));
    let ratios = || rounds.iter().map(|costs| costs[0] / costs[1]);
    println!("\n{:26}{:>7}{:>11}{:>7}{:>15}", "With Jitsi's modules, ms", "roomkey", "stock", "ratio", "95% interval");
    println!(
        "{:26}{own:>7.2}{stock:>11.2}{:>7.3}{:>15}",
        "1 at a time",
        median(ratios()),
        interval_of_median(ratios())
    );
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
    let of_sums = own_sum / anonymous_sum;
    let interval = interval_of_median(rounds.iter().map(|costs| costs[0] / costs[1]));
    println!("{name:26}{own:>7.2}{anonymous:>11.2}{ratio:>7.3}{interval:>15}{url_alone:>11.2}{of_sums:>15.2}");
}

fn pin(process: u32, core: u32) {
    shell(std::path::Path::new("."), &format!("taskset --all-tasks --cpu-list --pid {core} {process}"));
}
