//! Forward auth: by itself, and behind real nginx, Caddy and Envoy with the snippets of `deploy/`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::json;

use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::process::{Process, free_port};
use crate::support::services::nginx;
use crate::support::tokens::token;
use crate::support::{assert_has, provided, repository};

#[test]
fn it_reads_one_header_and_passes_the_user_on_as_text() {
    let daemon = Daemon::run(
        &(secret_realm("")
            + &secret_realm("forward_auth_header = 'X-Forwarded-Uri'\nallow_empty_token = true")
                .replace("meet.test", "traefik")),
    );
    let ask = |method: &str, path: &str, headers: &[(&str, &str)]| {
        let request = daemon.http.request(method.parse().unwrap(), daemon.url(&format!("/v1/auth/{path}")));
        send(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)))
    };
    let good =
        token(json!({"context": {"user": {"id": 7, "name": "Zoë\r\nX-Admin: 1 <b>%", "email": "x".repeat(2000)}}}));
    let (own_room, other_room, bearer) =
        (format!("/alpha?jwt={good}"), format!("/beta?token={good}"), format!("bearer {good}"));
    let allowed = ask("POST", "meet.test/any/path", &[("X-Original-URI", &own_room)]);
    assert_eq!(allowed.status, 200);
    assert_eq!(
        ["id", "name", "email"].map(|field| allowed.header(&format!("x-auth-user-{field}"))),
        ["7", "Zo%C3%AB%0D%0AX-Admin%3A%201%20%3Cb%3E%25", ""]
    );
    for (path, headers, verdict) in [
        ("meet.test", &[("X-Original-URI", "/Alpha"), ("Authorization", &bearer)][..], "200"),
        ("meet.test", &[("X-Original-URI", "/alpha")], "401 token_missing"),
        ("meet.test", &[("X-Original-URI", &other_room), ("X-Forwarded-Uri", &own_room)], "403 room_mismatch"),
        ("meet.test/alpha", &[("Authorization", &bearer), ("X-Forwarded-Uri", &own_room)], "403 uri_invalid"),
        ("meet.test", &[("X-Original-URI", &own_room), ("X-Original-URI", &other_room)], "403 uri_invalid"),
        ("traefik", &[("X-Original-URI", &own_room), ("X-Forwarded-Uri", &other_room)], "403 room_mismatch"),
        ("traefik", &[("X-Forwarded-Uri", "/alpha")], "200"),
        ("nowhere", &[("X-Original-URI", &own_room)], "404 realm_unknown"),
    ] {
        let answer = ask("GET", path, headers);
        assert_eq!(answer.verdict(), verdict, "{path} {headers:?}");
        assert!(!answer.text.contains("hint"));
    }
}

/// A daemon whose folder also has Jitsi's web files and the snippet, pointed at that daemon.
fn prepare(snippet: &str) -> (Daemon, u16) {
    let daemon = Daemon::run(&secret_realm(""));
    for (file, content) in [("index.html", "MEETING"), ("libs/app.js", "SCRIPT"), ("manifest.json", "MANIFEST")] {
        daemon.write(&format!("web/{file}"), content);
    }
    daemon.write(
        "snippet",
        fs::read_to_string(repository(snippet)).unwrap().replace(":8017", &format!(":{}", daemon.port)),
    );
    (daemon, free_port())
}

fn assert_guards_meetings_alone(port: u16) {
    // By hand, since a client library would tidy the path first.
    let get = |target: &str, header: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        write!(stream, "GET {target} HTTP/1.1\r\nHost: meet.test\r\nConnection: close\r\n{header}\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    let (good, in_tenant) = (token(json!({"room": "Café"})), token(json!({"sub": "acme", "room": "*"})));
    for (target, header, content) in [
        (format!("/caf%C3%A9?jwt={good}"), String::new(), "MEETING"),
        ("/caf%C3%A9".into(), format!("Authorization: Bearer {good}\r\n"), "MEETING"),
        (format!("/acme/any?jwt={in_tenant}"), String::new(), "MEETING"),
        ("/".into(), String::new(), "MEETING"),
        ("/libs/app.js?v=1".into(), String::new(), "SCRIPT"),
        ("/acme/libs/app.js".into(), String::new(), "SCRIPT"),
        ("/manifest.json".into(), String::new(), "MANIFEST"),
        ("/http-bind".into(), String::new(), "BOSH"),
    ] {
        assert_has(get(&target, &header), &["200 OK", content]);
    }
    let forged = format!("X-Original-URI: /caf%C3%A9?jwt={good}\r\nX-Forwarded-Uri: /caf%C3%A9?jwt={good}\r\n");
    for (target, header, status) in [
        ("/beta".to_owned(), "", "401"),
        ("/acme/beta".into(), "", "401"),
        ("/beta".into(), &forged, "401"),
        (format!("/beta?jwt={good}"), &forged, "403"),
        (format!("/globex/any?jwt={in_tenant}"), "", "403"),
        (format!("/acme/../beta?jwt={in_tenant}"), "", "403"),
        (format!("/acme/%2e%2e/beta?jwt={in_tenant}"), "", "403"),
        (format!("/caf%C3%A9/../beta?jwt={good}"), "", "403"),
        // Envoy tidies or refuses these itself.
        (format!("/acme/..%2Fglobex%2Fbeta?jwt={in_tenant}"), "", "40"),
        ("/libs/../beta".into(), "", "40"),
        ("/libs/%2e%2e/beta".into(), "", "40"),
    ] {
        let answer = get(&target, header);
        assert!(
            answer[9..].starts_with(status) && !answer.contains("MEETING") && !answer.contains("hint"),
            "{target}\n{answer}"
        );
    }
}

/// `X-Seen` is what the site got in the three headers, of which a visitor sends all.
fn assert_only_roomkey_names_the_user(daemon: &Daemon, port: u16) {
    for (path, claims, seen) in [
        ("alpha", json!({"user_id": "{env.HOME}"}), "%7Benv.HOME%7D||"),
        ("alpha", json!({"context": {"user": {"name": "Ada", "email": "a"}}}), "|Ada|a"),
        ("alpha", json!({}), "||"),
        ("libs/app.js", json!({}), "||"),
        ("http-bind", json!({}), "||"),
    ] {
        let request = daemon.http.get(format!("http://127.0.0.1:{port}/{path}")).header("Host", "meet.test");
        let forged = ["Id", "Name", "Email"]
            .iter()
            .fold(request, |request, field| request.header(format!("X-Auth-User-{field}"), "admin"));
        assert_eq!(send(forged.bearer_auth(token(claims))).header("x-seen"), seen, "{path}");
    }
}

/// The same routes as a Jitsi site has.
fn jitsi_site(port: u16, in_server: &str, for_meetings: &str) -> String {
    format!(
        "server {{
           listen 127.0.0.1:{port}; server_name meet.test; root web; ssi on;
           {in_server}
           location = /http-bind {{ return 200 BOSH; }}
           location ~ ^/libs/ {{ }}
           location ~ ^/[^/]+$ {{ try_files $uri @root_path; }}
           location @root_path {{ {for_meetings} rewrite ^ / break; }}
           location ~ ^/[^/]+/ {{ rewrite ^/[^/]+(/.*) $1; }}
         }}"
    )
}

#[test]
fn behind_nginx() {
    let (daemon, port) = prepare("deploy/nginx/roomkey.conf");
    let _nginx =
        nginx(daemon.folder.path(), port, &jitsi_site(port, "include snippet;", "auth_request /_roomkey;"), "");
    assert_guards_meetings_alone(port);
}

#[test]
fn behind_debian_s_caddy_and_one_that_skips_empty_headers() {
    for program in ["caddy".into(), provided("ROOMKEY_TEST_CADDY_2_10")] {
        let (daemon, port) = prepare("deploy/caddy/roomkey.caddy");
        let seen =
            ["Id", "Name", "Email"].map(|field| format!("{{http.request.header.X-Auth-User-{field}}}")).join("|");
        let routes = format!("handle /http-bind {{\nrespond BOSH\n}}\nheader X-Seen {seen} {{\ndefer\n}}");
        let site =
            format!("http://meet.test:{port} {{\nbind 127.0.0.1\nroot * web\n{routes}\nimport roomkey meet.test\n}}");
        daemon.write("Caddyfile", format!("{{\nadmin off\n}}\nimport snippet\n{site}\n"));
        let mut command = Command::new(program);
        command.arg("run").current_dir(&daemon.folder).env("HOME", daemon.folder.path());
        let _caddy = Process::serve(&mut command, daemon.path("caddy.log"), port);
        assert_guards_meetings_alone(port);
        assert_only_roomkey_names_the_user(&daemon, port);
    }
}

#[test]
fn behind_envoy() {
    let ((mut daemon, port), site_port) = (prepare("deploy/envoy/roomkey.yaml"), free_port());
    let seen = "add_header X-Seen $http_x_auth_user_id|$http_x_auth_user_name|$http_x_auth_user_email;";
    let _nginx = nginx(daemon.folder.path(), site_port, &jitsi_site(site_port, seen, ""), "");
    let recipe = fs::read_to_string(daemon.path("snippet")).unwrap().replace("meet.example.com", "meet.test");
    let ports = [(10000, port), (8017, daemon.port), (8000, site_port)];
    let on_port = |recipe: String, (usual, port)| recipe.replace(&format!(": {usual}}}"), &format!(": {port}}}"));
    daemon.write("envoy.yaml", ports.into_iter().fold(recipe, on_port));
    let mut command = Command::new(provided("ROOMKEY_TEST_ENVOY"));
    command.args(["-c", "envoy.yaml", "--concurrency", "1", "--disable-hot-restart"]).current_dir(&daemon.folder);
    let _envoy = Process::serve(&mut command, daemon.path("envoy.log"), port);
    assert_guards_meetings_alone(port);
    assert_only_roomkey_names_the_user(&daemon, port);
    daemon.stop(rustix::process::Signal::TERM);
    let request = daemon.http.get(format!("http://127.0.0.1:{port}/alpha")).bearer_auth(token(json!({})));
    assert_eq!(send(request).status, 503);
}
