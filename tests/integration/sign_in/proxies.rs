//! The snippets for nginx and Caddy.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::bed::{Bed, Visitor, state, token_in};
use crate::support::daemon::{Daemon, send};
use crate::support::process::{Process, free_port};
use crate::support::repository;
use crate::support::services::nginx;

/// For a `server` block.
pub fn nginx_snippet(daemon: &Daemon) -> String {
    format!("server_name meet.test;\n{}", shipped("deploy/nginx/roomkey.conf", daemon))
}

fn shipped(file: &str, daemon: &Daemon) -> String {
    fs::read_to_string(repository(file)).unwrap().replace("127.0.0.1:8017", &format!("127.0.0.1:{}", daemon.port))
}

#[test]
fn nginx_routes_it_ahead_of_jitsi_s_tenants_and_logs_no_state() {
    let (bed, port) = (Bed::start(), free_port());
    let jitsi = "access_log access.log; ssi on; location ~ ^/([^/?&:]+)/(.*)$ { return 418; }";
    let server = format!("server {{ listen 127.0.0.1:{port}; {jitsi} {} }}", nginx_snippet(&bed.daemon));
    let _nginx = nginx(bed.daemon.folder.path(), port, &server, "");
    assert_routes(&bed, port);
    let log = fs::read_to_string(bed.daemon.path("access.log")).unwrap();
    assert!(!log.contains("state="), "{log}");
}

#[test]
fn caddy_routes_it() {
    let (bed, port) = (Bed::start(), free_port());
    let snippets = shipped("deploy/caddy/roomkey.caddy", &bed.daemon);
    let site = format!(
        "http://127.0.0.1:{port} {{\nbind 127.0.0.1\nimport roomkey meet.test\nimport roomkey_sign_in meet.test\n}}"
    );
    bed.daemon.write("Caddyfile", format!("{{\nadmin off\nauto_https off\n}}\n{snippets}\n{site}\n"));
    let mut command = Command::new("caddy");
    command.args(["run", "--config", "Caddyfile"]).current_dir(bed.daemon.folder.path());
    command.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, bed.daemon.folder.path())));
    let _caddy = Process::serve(&mut command, bed.daemon.path("caddy.log"), port);
    assert_routes(&bed, port);
}

fn assert_routes(bed: &Bed, port: u16) {
    let (url, mut visitor) = (format!("http://127.0.0.1:{port}/_sign-in"), Visitor::new());
    // Many small attempts, which a large one then drops, make the longest answer.
    (0..20).for_each(|_| drop(visitor.get(&format!("{url}/start?room=a"))));
    let started =
        visitor.get(&format!("{url}/start?{}", state(&json!({"room": "alpha", "config.subject": "x".repeat(1500)}))));
    let token =
        token_in(&visitor.get(&format!("{url}/callback?{}", bed.provider.authorize(started.header("location")))));
    assert_eq!(bed.daemon.verdict(&token), "200");
    assert_eq!(visitor.get(&format!("{url}/logout")).header("location"), "https://meet.test/");
    let form = format!("logout_token={}", bed.provider.logout_token(json!({"sub": "ada"})));
    assert_eq!(send(bed.daemon.http.post(format!("{url}/backchannel-logout")).body(form)).status, 200);
    assert_eq!(bed.daemon.verdict(&token), "401 revoked");
    for path in ["..%2f..%2fmetrics", "%2e%2e/%2e%2e/metrics", "start%0d%0aX:%20y", "x%3f/../../../metrics"] {
        let answer = crate::support::process::shell(
            bed.daemon.folder.path(),
            &format!("curl -s --noproxy '*' --path-as-is '{url}/{path}'"),
        );
        assert!(!answer.contains("roomkey_verdicts"), "{path}");
    }
}
