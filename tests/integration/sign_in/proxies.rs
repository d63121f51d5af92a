//! The snippets for nginx, Caddy and Docker, and a proxy with TLS in front of the provider.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::bed::{Bed, Visitor, sign_in_table, state, token_in};
use super::played::{CLIENT_SECRET, Played};
use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::process::{Process, free_port};
use crate::support::services::{certificates, nginx};
use crate::support::tokens::SECRET;
use crate::support::{assert_has, repository, utf16_with_crlf};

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

#[test]
fn docker_s_files_set_it_up_and_route_it() {
    let (provider, public, port) = (Played::start(), free_port(), free_port());
    let mut daemon = Daemon::prepare("");
    let compose = fs::read_to_string(repository("deploy/docker/docker-compose.sign-in.yml")).unwrap();
    let own = compose.lines().filter_map(|line| line.trim().strip_prefix("- ROOMKEY_")?.split_once('='));
    let here = |value: &str| value.replace("/config", "config").replace("0.0.0.0:8018", &format!("127.0.0.1:{public}"));
    daemon.variables = own.map(|(name, value)| (format!("ROOMKEY_{name}"), here(value))).collect();
    let listen = format!("127.0.0.1:{}", daemon.port);
    let others = [
        ("JWT_APP_ID", "app"),
        ("JWT_APP_SECRET", SECRET),
        ("PUBLIC_URL", "https://meet.test"),
        ("ROOMKEY_LISTEN", &listen),
    ];
    daemon.variables.extend(others.map(|(name, value)| (name.into(), value.into())));
    assert_has(daemon.cli("serve").failed(2), &["ROOMKEY_SIGN_IN_FILE: config/sign-in.toml cannot be read"]);
    let settings =
        format!("issuer = '{}'\nclient_id = 'jitsi'\nclient_secret_file = 'client.txt'\n[[rule]]\n", provider.url);
    daemon.write("config/sign-in.toml", utf16_with_crlf(&settings));
    daemon.write("config/client.txt", format!("{CLIENT_SECRET}\n"));
    daemon.start();

    let location =
        shipped("deploy/docker/roomkey-sign-in.conf", &daemon).replace("roomkey:8018", &format!("127.0.0.1:{public}"));
    let _nginx = nginx(daemon.folder.path(), port, &format!("server {{ listen 127.0.0.1:{port}; {location} }}"), "");
    assert_routes(&Bed { daemon, provider }, port);
}

#[test]
fn a_provider_behind_tls_needs_its_authority() {
    let (provider, folder, port) = (Played::start(), certificates(), free_port());
    let tls = format!("listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.key;");
    let _nginx =
        nginx(folder.path(), port, &format!("server {{ {tls} location / {{ proxy_pass {}; }} }}", provider.url), "");
    let issuer = format!("https://127.0.0.1:{port}");
    let endpoints = [
        ("authorization_endpoint", "authorize"),
        ("token_endpoint", "token"),
        ("userinfo_endpoint", "userinfo"),
        ("jwks_uri", "jwks"),
    ];
    provider.part().discovery = endpoints.into_iter().map(|(name, path)| (name, format!("{issuer}/{path}"))).collect();
    provider.part().issuer = issuer.clone();
    let (bed, mut visitor) = (Bed::with(provider, "", &[""]), Visitor::new());
    assert_eq!(visitor.start(&bed.daemon, "room=alpha").status, 503);
    assert_has(bed.hint(), &["certificate"]);

    bed.daemon.configure(
        &(secret_realm("") + &sign_in_table(&issuer, &format!("ca_file = {:?}", folder.path().join("ca.pem")), &[""])),
    );
    assert!(bed.daemon.reload());
    let request = visitor.start(&bed.daemon, "room=alpha").header("location").replacen(&issuer, &bed.provider.url, 1);
    assert!(bed.opens(&token_in(&visitor.finish(&bed.daemon, &bed.provider.authorize(&request))), "", "alpha"));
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
