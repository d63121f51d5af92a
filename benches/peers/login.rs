//! Prosody's processor time for one login: with an RS256 token through the shim, and anonymous.

use crate::support::daemon::{Daemon, key_realm};
use crate::support::process::shell;
use crate::support::prosody::{Prosody, WITHOUT_CJSON, hosts, newest_version};
use crate::support::tokens::{RSA, kid_file};
use crate::support::xmpp::Client;
use crate::{median, realistic_claims, verdict};

const PAIRS: usize = 301;
const LOGINS_A_TURN: usize = 20;
const TARGET: f64 = 1.15;
/// docker-jitsi-meet's collector, log level and modules from Prosody itself, without the tests' probe.
const SETTINGS: &str = "
    gc = { mode = 'incremental', threshold = 400, speed = 250, step_size = 13 }
    log = { info = '*console' }
    statistics = false
    modules_enabled = { 'roster', 'saslauth', 'disco', 'private', 'version', 'ping', 'websocket', 'bosh', 'smacks' }";

pub fn run() {
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    daemon.write(&format!("keys/{}", kid_file("app/2026")), &RSA.public);
    daemon.start();
    pin(daemon.process().id(), 1);
    pin(std::process::id(), 1);
    let tokens: Vec<String> = (0..LOGINS_A_TURN).map(|index| RSA.sign("app/2026", &realistic_claims(index))).collect();
    println!(
        "\n{:26}{:>9}{:>11}{:>7}{:>8}{:>23}",
        "Prosody's CPU a login, ms", "RS256", "anonymous", "ratio", "target", "ratio of sums"
    );
    for (name, library) in [("with lua-cjson", ""), ("with Prosody's util.json", WITHOUT_CJSON)] {
        let config = format!("{library}roomkey_url = {:?}{SETTINGS}{}", daemon.url(""), hosts("meet.test", "", ""));
        let prosody = Prosody::start(&newest_version(), &config);
        pin(prosody.process.id(), 0);
        let turn = |host: &str| {
            let before = prosody.process.cpu_time();
            for token in &tokens {
                let query = [("room", "alpha"), ("token", token)];
                Client::login(&prosody, host, &query[..if host == "meet.test" { 2 } else { 1 }]).unwrap().close();
            }
            (prosody.process.cpu_time() - before) * 1e3 / LOGINS_A_TURN as f64
        };
        let pair = |index: usize| match index % 2 {
            0 => [turn("meet.test"), turn("anonymous.meet.test")],
            _ => {
                let anonymous = turn("anonymous.meet.test");
                [turn("meet.test"), anonymous]
            }
        };
        let pairs: Vec<[f64; 2]> = (0..PAIRS).map(pair).collect();
        // The collector runs in bursts, which a median leaves out and a sum takes in.
        let [own_sum, anonymous_sum] = [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<f64>());
        let [own, anonymous] = [0, 1].map(|side| median(pairs.iter().map(|pair| pair[side])));
        let ratio = median(pairs.iter().map(|[own, anonymous]| own / anonymous));
        println!(
            "{name:26}{own:>9.2}{anonymous:>11.2}{ratio:>7.2}{TARGET:>8.2}{:>8}{:>15.2}",
            verdict(ratio <= TARGET),
            own_sum / anonymous_sum
        );
    }
}

fn pin(process: u32, core: u32) {
    shell(std::path::Path::new("."), &format!("taskset --all-tasks --cpu-list --pid {core} {process}"));
}
