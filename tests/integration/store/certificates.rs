//! A Redis and a Sentinel that ask for a client certificate.

use std::path::Path;
use std::process::Command;

use super::{AT_ONCE, all_refuse, alone, recovers, revoke, tells};
use crate::support::daemon::Daemon;
use crate::support::process::{Process, free_port, shell};
use crate::support::services::certificates;
use crate::support::{assert_has, utf16_with_crlf};

fn issue(folder: &Path, name: &str, key: &str) {
    let subject = format!("-subj /CN={name} -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=clientAuth");
    let files = format!("-CA ca.pem -CAkey ca.key -keyout {name}.key -out {name}.pem");
    shell(folder, &format!("openssl req -x509 -newkey {key} -nodes -days 2 {subject} {files}"));
}

fn serve(folder: &Path, config: &str, flags: &[&str]) -> (Process, u16) {
    let port = free_port();
    let tls = "tls-cert-file server.pem\ntls-key-file server.key\ntls-ca-cert-file ca.pem\ntls-replication yes";
    let file = folder.join(format!("{port}.conf"));
    std::fs::write(&file, format!("bind 127.0.0.1\nport 0\ntls-port {port}\n{tls}\n{config}\n")).unwrap();
    let mut command = Command::new("redis-server");
    (Process::serve(command.arg(file).args(flags).current_dir(folder), folder.join(format!("{port}.log")), port), port)
}

#[test]
fn a_client_certificate_opens_redis_and_its_sentinel_and_is_renewed_by_a_reload() {
    let (ours, theirs) = (certificates(), certificates());
    let folder = ours.path();
    issue(folder, "rsa", "rsa:2048");
    issue(folder, "ec", "ec -pkeyopt ec_paramgen_curve:P-256");
    issue(theirs.path(), "foreign", "ed25519");
    let (_redis, port) = serve(folder, "save ''", &[]);
    let (_sentinel, sentinel) = serve(folder, &format!("sentinel monitor fleet 127.0.0.1 {port} 1"), &["--sentinel"]);
    let config = |settings: String| format!("redis_ca_file = {:?}\n{settings}\n{}", folder.join("ca.pem"), alone());
    let both_in = |folder: &Path, name: &str| shell(folder, &format!("cat {name}.key {name}.pem"));

    let mut direct = Daemon::prepare(&config(format!("redis_url = 'rediss://127.0.0.1:{port}'")));
    direct.start();
    tells(&direct, "redis_unreachable", false, "out of reach");
    direct.configure(&config(format!("redis_url = 'rediss://127.0.0.1:{port}'\nredis_cert_file = 'both.pem'")));
    direct.write("both.pem", both_in(theirs.path(), "foreign"));
    assert!(direct.reload());
    direct.cli("revoke --jti leaked").failed(1);
    direct.write("both.pem", utf16_with_crlf(&format!("A title\n\n{}", both_in(folder, "ec"))));
    assert!(direct.reload());
    recovers(&direct);

    shell(folder, "openssl rsa -in rsa.key -traditional -out pkcs1.key");
    let watched = Daemon::run(&config(format!(
        "redis_url = 'rediss://fleet'\nredis_sentinels = 'rediss://127.0.0.1:{sentinel}'\n\
         redis_cert_file = {:?}\nredis_key_file = {:?}",
        folder.join("rsa.pem"),
        folder.join("pkcs1.key")
    )));
    revoke(&watched, &["leaked"]);
    all_refuse(AT_ONCE, [&direct, &watched], &["leaked"]);
}

#[test]
fn settings_that_cannot_work_are_named() {
    let folder = certificates();
    shell(folder.path(), "openssl pkey -in server.key -aes128 -passout pass:secret -out locked.key");
    let (tls, certificate) = ("redis_url = 'rediss://127.0.0.1:1'", "redis_cert_file = '@/server.pem'");
    for (settings, cause) in [
        (format!("{tls}\n{certificate}"), "holds no private key"),
        (format!("{tls}\n{certificate}\nredis_key_file = '@/locked.key'"), "needs a password"),
        (format!("{tls}\n{certificate}\nredis_key_file = '@/ca.key'"), "not that of the first certificate"),
        (format!("{tls}\nredis_cert_file = '@/server.key'"), "holds no certificate"),
        (format!("{tls}\nredis_key_file = '@/server.key'"), "needs `redis_cert_file`"),
        (format!("redis_url = 'redis://127.0.0.1:1'\n{certificate}\nredis_key_file = '@/server.key'"), "rediss://"),
        ("redis_sentinels = 'redis://127.0.0.1:1'".into(), "needs `redis_url`"),
        (format!("{tls}\nredis_sentinels = 'redis://127.0.0.1:1'"), "the master's name"),
        ("redis_url = 'redis://fleet'\nredis_sentinels = '127.0.0.1:1'".into(), "must list URLs"),
        ("redis_url = 'redis://fleet'\nredis_sentinels = []".into(), "names no Sentinel"),
        ("redis_url = 'redis://fleet'\nredis_sentinels = 'redis://127.0.0.1:1, redis://127.0.0.1:1'".into(), "twice"),
    ] {
        let node = Daemon::prepare(&format!("{}\n{}", settings.replace('@', folder.path().to_str().unwrap()), alone()));
        assert_has(node.cli("revoke --list").failed(2), &[cause]);
    }
}
