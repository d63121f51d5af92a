//! The key folder: its commands, its routes and what is served from it.

use std::fs;

use serde_json::json;

use crate::support::daemon::{Daemon, key_realm, send};
use crate::support::process::shell;
use crate::support::tokens::{EC, OTHER_RSA, RSA, kid_file};
use crate::support::{assert_has, at_once, utf16_with_crlf, within};

fn served(daemon: &Daemon, kid: &str) -> String {
    daemon.get(&format!("/asap/{}", kid_file(kid))).text
}

#[test]
fn new_keys_of_every_kind_sign_tokens_that_the_realm_takes() {
    let daemon = Daemon::run(&key_realm(
        "local_keys = '.'\nsignature_algorithm = ['RS256', 'ES256', 'ES384', 'ES512', 'EdDSA']",
    ));
    for kind in ["rsa", "ec", "p384", "p521", "ed25519"] {
        assert_has(
            daemon.cli(&format!("keys new --kid app/{kind} --type {kind}")).ok(),
            &[&kid_file(&format!("app/{kind}"))],
        );
        let token = daemon.cli(&format!("mint --room alpha --key app_{kind}.key")).ok();
        within(2.0, "the key is in use", || daemon.verdict(&token) == "200");
        let by_openssl =
            shell(daemon.folder.path(), &format!("stat -c %a app_{kind}.key; openssl pkey -pubout -in app_{kind}.key"));
        assert_eq!(by_openssl + "\n", format!("600\n{}", served(&daemon, &format!("app/{kind}"))));
    }
    let private = fs::read(daemon.path("app_ec.key")).unwrap();
    assert_has(daemon.cli("keys new --kid other app_ec.key").failed(1), &["never overwritten"]);
    assert_eq!(fs::read(daemon.path("app_ec.key")).unwrap(), private);
    assert_has(daemon.cli("keys new --kid app/ec --type ec second.key").failed(1), &["already has a different key"]);
    shell(daemon.folder.path(), "ln -s keys alias; test ! -e second.key");
    assert_has(daemon.cli("keys new alias/secret.key").failed(2), &["inside the key folder"]);
    assert_eq!(daemon.get("/asap/jwks.json").body["keys"].as_array().unwrap().len(), 5);
}

#[test]
fn add_list_remove_and_hash() {
    let daemon = Daemon::prepare("");
    daemon.write("private.pem", utf16_with_crlf(&format!("Our key\n\n{}", RSA.private)));
    daemon.write("same.jwk", RSA.jwk("a").to_string());
    daemon.write("other.pem", &EC.public);
    shell(daemon.folder.path(), "openssl genrsa -out weak.pem 1024");
    let hosted = || fs::read_to_string(daemon.path("keys").join(kid_file("a"))).unwrap();
    assert_has(daemon.cli("keys add --kid a private.pem").stderr, &["only its public half"]);
    assert_eq!(hosted(), RSA.public);
    daemon.cli("keys add same.jwk").ok();
    assert_has(daemon.cli("keys add --kid a other.pem").failed(1), &["--replace"]);
    assert_eq!(hosted(), RSA.public);
    daemon.cli("keys --config roomkey.toml add --kid a other.pem --replace").ok();
    assert_eq!(hosted(), EC.public);
    assert_has(daemon.cli("keys add --kid b weak.pem").failed(2), &["2048"]);
    assert_has(daemon.cli("keys add --kid b roomkey.toml").failed(2), &["not a key"]);
    daemon.cli("keys add --kid b --set .. other.pem").failed(2);
    daemon.cli("keys add --kid b --set acme other.pem").ok();

    assert_has(daemon.cli("keys list").ok(), &[&format!("/asap/acme/{}  EC P-256  b", kid_file("b"))]);
    assert_eq!(
        daemon.cli("keys hash --kid a/b").ok(),
        shell(daemon.folder.path(), "printf a/b | sha256sum | cut -c -64")
    );
    daemon.cli("keys remove --kid a").ok();
    daemon.cli("keys remove --kid a").failed(1);
    daemon.cli(&format!("keys remove --set acme {}", kid_file("b"))).ok();
    assert_eq!(shell(daemon.folder.path(), "find keys -type f"), "");
}

#[test]
fn dropped_files_take_effect_within_two_seconds_and_private_keys_stay_private() {
    let daemon = Daemon::run(&key_realm("local_keys = '.'"));
    let (file, token) = (format!("keys/{}", kid_file("k")), RSA.token("k", json!({})));
    assert_eq!(daemon.get("/asap/jwks.json").body, json!({"keys": []}));
    daemon.write(&file, format!("Title\r\n{}", RSA.public.replace('\n', "\r\n")));
    within(2.0, "a new file", || daemon.verdict(&token) == "200");
    assert_eq!(served(&daemon, "k"), RSA.public);

    daemon.write("keys/stray.key", &RSA.private);
    daemon.write(&file, &OTHER_RSA.private);
    within(2.0, "a changed file", || served(&daemon, "k") == OTHER_RSA.public);
    assert_eq!(daemon.verdict(&token), "401 signature_invalid");
    assert_eq!(daemon.log().matches("a private key lies in the key folder").count(), 2);
    assert!(daemon.get("/asap/jwks.json").body["keys"][0].get("d").is_none());
    for path in ["/asap/stray.key", "/asap/..%2froomkey.toml", "/asap/%2e%2e/roomkey.toml", "/asap/"] {
        assert_eq!(daemon.get(path).status, 404, "{path}");
    }
    fs::remove_file(daemon.path(&file)).unwrap();
    within(2.0, "a deleted file", || daemon.verdict(&token) == "401 key_unknown");
}

#[test]
fn the_symlink_swap_of_a_kubernetes_volume_is_followed() {
    let mut daemon = Daemon::prepare("");
    let name = kid_file("k");
    daemon.write(&format!("keys/..v1/{name}"), &RSA.public);
    daemon.write(&format!("keys/..v2/{name}"), &OTHER_RSA.public);
    shell(
        &daemon.path("keys"),
        &format!("touch -r ..v1/{name} ..v2/{name}; ln -s ..v1 ..data; ln -s ..data/{name} {name}"),
    );
    daemon.start();
    assert_eq!(served(&daemon, "k"), RSA.public);
    shell(&daemon.path("keys"), "ln -s ..v2 ..data_tmp; mv -T ..data_tmp ..data; rm -r ..v1");
    within(2.0, "the swap", || served(&daemon, "k") == OTHER_RSA.public);
}

#[test]
fn the_routes_upload_serve_and_delete() {
    let daemon = Daemon::run(&key_realm("local_keys = 'trusted'\nbind_kid_to_tenant = true"));
    let put =
        |query: &str, key: &str| send(daemon.admin("PUT", &format!("/v1/keys?{query}")).body(key.to_owned())).status;
    let verdict = |kid, sub| daemon.post("/v1/verify", json!({"token": RSA.token(kid, json!({"sub": sub}))})).verdict();
    assert_eq!(put("kid=acme/1", &RSA.public), 201);
    assert_eq!(verdict("acme/1", "acme"), "401 key_unknown", "hosting a key is not trusting it");
    assert_eq!([put("kid=acme/1&set=trusted", &RSA.private), put("kid=acme/1&set=trusted", &RSA.public)], [201, 200]);
    assert_eq!(verdict("acme/1", "acme"), "200");
    for sub in ["globex", "acm", "*"] {
        assert_eq!(verdict("acme/1", sub), "401 kid_tenant_mismatch");
    }
    assert_eq!([put("kid=acme/1", &EC.public), put("kid=acme/1&replace=true", &EC.public)], [409, 201]);
    assert_eq!(
        [put("kid=a&set=../x", &EC.public), put("kid=a", "junk"), put("kid=a", &"x".repeat(65_537))],
        [400, 400, 413]
    );
    let racers = at_once(2, |index| put("kid=raced", [&RSA.public, &EC.public][index]));
    assert!(racers == [201, 409] || racers == [409, 201], "{racers:?}");
    assert_eq!(send(daemon.admin("GET", "/v1/keys")).body["keys"].as_array().unwrap().len(), 3);

    let path = format!("/asap/trusted/{}", kid_file("acme/1"));
    let (key, head) = (daemon.get(&path), send(daemon.http.head(daemon.url(&path))));
    assert_eq!((key.text.as_str(), key.header("cache-control")), (RSA.public.as_str(), "public, max-age=60"));
    assert_eq!(
        (head.text.as_str(), head.header("content-length"), head.header("etag")),
        ("", key.header("content-length"), key.header("etag"))
    );
    let if_not = |etag: &str| send(daemon.http.get(daemon.url(&path)).header("If-None-Match", etag)).status;
    assert_eq!([if_not(&format!("\"a\", W/{}", key.header("etag"))), if_not("\"a\"")], [304, 200]);
    assert_eq!(daemon.get(&path.replace("trusted/", "trusted//")).text, RSA.public);
    assert_eq!(
        daemon.get("/asap/trusted/jwks.json").body["keys"],
        json!([crate::support::with(&RSA.jwk("acme/1"), json!({"use": "sig"}))])
    );

    assert_eq!(send(daemon.admin("DELETE", "/v1/keys?kid=acme/1&set=trusted")).status, 200);
    assert_eq!((daemon.get(&path).status, verdict("acme/1", "acme").as_str()), (404, "401 key_unknown"));
}

#[test]
fn a_key_that_is_being_replaced_is_never_seen_in_part() {
    let daemon = Daemon::run("");
    let put =
        |key: &str| assert!(send(daemon.admin("PUT", "/v1/keys?kid=k&replace=true").body(key.to_owned())).status < 300);
    put(&RSA.public);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| [&EC.public, &RSA.public].repeat(20).iter().for_each(|key| put(key)));
        while !writer.is_finished() {
            let on_disk = fs::read_to_string(daemon.path("keys").join(kid_file("k"))).unwrap();
            assert!([on_disk, served(&daemon, "k")].iter().all(|key| *key == RSA.public || *key == EC.public));
        }
    });
}
