//! Tsurugi against a real PostgreSQL.

use std::net::TcpListener;

use roomkey::{Code, Realm};
use serde_json::{Value, json};

use crate::support::daemon::{Answer, Daemon};
use crate::support::process::free_port;
use crate::support::services::{Postgres, certificates};
use crate::support::tokens::{SECRET, part};
use crate::support::{assert_has, at_once};

const ODD_USER: &str = "O'Neil \"x\" host=127.0.0.9; é";
const ODD_PASSWORD: &str = "p' dbname=postgres \\";
const ODD_TABLE: &str = "Odd \"name\"'; DROP TABLE table_01; --";
const SETUP: &str = r#"
    CREATE ROLE tsurugi_user LOGIN PASSWORD 'pw'; CREATE ROLE other_user; CREATE ROLE reader LOGIN PASSWORD 'reader';
    CREATE ROLE staff; CREATE ROLE heir LOGIN PASSWORD 'pw' IN ROLE staff; CREATE ROLE aloof LOGIN NOINHERIT PASSWORD 'pw' IN ROLE staff;
    CREATE ROLE "O'Neil ""x"" host=127.0.0.9; é" LOGIN PASSWORD 'p'' dbname=postgres \';
    CREATE ROLE trusted LOGIN PASSWORD 'pw'; CREATE ROLE tls_only LOGIN PASSWORD 'pw';
    CREATE TABLE table_01 (a int PRIMARY KEY); GRANT ALL ON table_01 TO tsurugi_user;
    CREATE TABLE table_02 (LIKE table_01 INCLUDING ALL); GRANT SELECT ON table_02 TO tsurugi_user;
    CREATE TABLE table_03 (LIKE table_01 INCLUDING ALL); GRANT ALL ON table_03 TO other_user;
    CREATE TABLE table_04 (LIKE table_01 INCLUDING ALL); GRANT INSERT, SELECT, UPDATE, DELETE ON table_04 TO PUBLIC;
    GRANT TRIGGER, REFERENCES ON table_04 TO staff; GRANT TRUNCATE ON table_04 TO heir, aloof;
    CREATE TABLE "Odd ""name""'; DROP TABLE table_01; --" (LIKE table_01 INCLUDING ALL);
    GRANT DELETE, INSERT ON "Odd ""name""'; DROP TABLE table_01; --" TO "O'Neil ""x"" host=127.0.0.9; é", staff;
    CREATE TABLE owned (LIKE table_01 INCLUDING ALL); ALTER TABLE owned OWNER TO heir; REVOKE DELETE ON owned FROM heir;
    CREATE SCHEMA side; CREATE TABLE side.table_02 (LIKE table_01 INCLUDING ALL);
    GRANT ALL ON side.table_02 TO tsurugi_user, staff; GRANT USAGE ON SCHEMA side TO staff;
    CREATE SCHEMA scratch; GRANT ALL ON SCHEMA scratch TO PUBLIC;"#;

fn start() -> (Postgres, Daemon) {
    let postgres = Postgres::start();
    postgres.sql("admin", "admin", SETUP).ok();
    let mut daemon = Daemon::prepare("log_level = 'trace'\n[realm.db]\nprofile = 'tsurugi'");
    let variables = [
        ("TSURUGI_JWT_SECRET_KEY", SECRET.to_owned()),
        ("TSURUGI_JWT_CLAIM_ISS", "issuer".into()),
        ("TSURUGI_JWT_CLAIM_EXP", "60".into()),
        (
            "TSURUGI_CONNECTION_STRING_AUTH",
            format!("host=127.0.0.1 port={} dbname=tsurugi user=admin password=admin", postgres.port),
        ),
        (
            "TSURUGI_CONNECTION_STRING",
            format!("postgres://reader:reader@127.0.0.1:{}/tsurugi?sslmode=require", postgres.port),
        ),
    ];
    daemon.variables.extend(variables.map(|(name, value)| (name.into(), value)));
    daemon.start();
    (postgres, daemon)
}

fn log_in(daemon: &Daemon, user: &str, password: &str) -> Answer {
    daemon.post("/v1/login", json!({"user": user, "password": password}))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

#[test]
fn rights_agree_with_what_postgresql_lets_the_role_do() {
    let (postgres, daemon) = start();
    let statements = [
        ('a', "INSERT INTO {} VALUES (1)"),
        ('r', "SELECT * FROM {}"),
        ('w', "UPDATE {} SET a = 1"),
        ('d', "DELETE FROM {}"),
        ('D', "TRUNCATE {}"),
        ('x', "CREATE TABLE scratch.child (a int REFERENCES {})"),
        (
            't',
            "CREATE TRIGGER t BEFORE UPDATE ON {} FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        ),
    ];
    let plain = ["table_01", "table_02", "table_03", "table_04", "owned", ODD_TABLE].map(|name| (name, quoted(name)));
    let tables: Vec<(&str, String)> = plain.into_iter().chain([("side.table_02", "side.table_02".into())]).collect();
    for (user, password) in
        [("tsurugi_user", "pw"), ("heir", "pw"), ("aloof", "pw"), ("admin", "admin"), (ODD_USER, ODD_PASSWORD)]
    {
        let token = log_in(&daemon, user, password).body["token"].take();
        let mut really = serde_json::Map::new();
        for (name, in_sql) in &tables {
            let attempt = |(letter, statement): &(char, &str)| {
                format!(
                    "BEGIN; {} \\g /dev/null\n\\if :ERROR\n\\else\n\\echo {letter}\n\\endif\nROLLBACK;\n",
                    statement.replace("{}", in_sql)
                )
            };
            let script: String = statements.iter().map(attempt).collect();
            let letters =
                postgres.sql(user, password, &format!("\\set ON_ERROR_STOP 0\n{script}")).ok().replace('\n', "");
            for (letter, _) in statements {
                let status = daemon
                    .post("/v1/verify", json!({"token": token, "request": {"table": name, "privilege": letter}}))
                    .status;
                assert_eq!(status, if letters.contains(letter) { 200 } else { 403 }, "{user} {letter} {name}");
            }
            really.extend((!letters.is_empty()).then(|| (name.to_string(), letters.into())));
        }
        assert_eq!(
            daemon.post("/v1/acls", json!({"token": token})).body["tables"],
            Value::from(really.clone()),
            "{user}"
        );
        if user == "tsurugi_user" {
            assert_eq!(Value::from(really), json!({"table_01": "arwdDxt", "table_02": "r", "table_04": "arwd"}));
        }
    }
}

#[test]
fn a_wrong_password_a_missing_database_and_a_bad_token_are_three_answers() {
    let (postgres, daemon) = start();
    let token = log_in(&daemon, "tsurugi_user", "pw").body["token"].as_str().unwrap().to_owned();
    let claims = part(&token, 1);
    let expected = json!({
        "iss": "issuer", "aud": "metadata-manager", "sub": "AuthenticationToken", "userName": "tsurugi_user",
        "tsurugi/auth/name": "tsurugi_user", "iat": claims["nbf"],
        "nbf": claims["nbf"], "exp": claims["nbf"].as_i64().unwrap() + 60,
    });
    assert_eq!(claims, expected);
    let long_name = "n".repeat(63);
    postgres.sql("admin", "admin", &format!("CREATE ROLE {long_name} LOGIN PASSWORD 'pw'")).ok();
    assert_eq!(log_in(&daemon, &long_name, "pw").status, 200);
    for (user, password) in [
        ("heir", "hunter2"),
        ("nobody", "hunter2"),
        ("other_user", "x"),
        ("admin", ""),
        ("", "admin"),
        ("heir\0x", "pw"),
        (&(long_name + "x"), "pw"),
    ] {
        assert_eq!(log_in(&daemon, user, password).verdict(), "401 login_failed", "{user}");
    }
    assert_has(log_in(&daemon, "trusted", "hunter2").hint(), &["without a password"]);

    let acls = |token: &str| daemon.post("/v1/acls", json!({"token": token})).verdict();
    let ask = |request| daemon.post("/v1/verify", json!({"token": token, "request": request})).verdict();
    assert_eq!([acls(&token), acls(&token[1..])], ["200", "401 token_malformed"]);
    for role in ["nobody", "public"] {
        assert_eq!(acls(&daemon.cli(&format!("mint --user {role}")).ok()), "401 role_unknown");
    }
    assert_eq!(ask(json!({"table": "table_01\0", "privilege": "r"})), "403 not_permitted");
    assert_eq!(ask(json!({"table": "table_01", "privilege": "ar"})), "400 bad_request");
    postgres
        .sql("admin", "admin", "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'reader'")
        .ok();
    assert_eq!(acls(&token), "200");
    assert_has(daemon.cli("doctor").ok(), &["PostgreSQL answers"]);

    drop(postgres);
    assert_eq!([log_in(&daemon, "heir", "hunter2").verdict(), acls(&token)], ["503 database_unavailable"; 2]);
    assert_eq!(ask(Value::Null), "200");
    assert!(
        !daemon.log().contains("hunter2")
            && !daemon.log().contains("password=admin")
            && !daemon.log().contains("reader:reader")
    );
}

#[test]
fn failed_logins_are_limited_for_each_user() {
    let (_postgres, daemon) = start();
    assert!(at_once(12, |_| log_in(&daemon, "heir", "pw").status).iter().all(|status| *status == 200));
    let verdicts: Vec<String> = (0..16).map(|_| log_in(&daemon, "heir", "guess").verdict()).collect();
    assert!(
        verdicts[..10].iter().all(|verdict| verdict == "401 login_failed")
            && verdicts.contains(&"429 too_many_attempts".into()),
        "{verdicts:?}"
    );
    assert_eq!(log_in(&daemon, "aloof", "pw").status, 200);
}

fn realm(connection: &str) -> Realm {
    Realm::from_toml("db", &format!("profile = 'tsurugi'\napp_secret = 's'\nconnection_string_auth = {connection:?}\nconnection_string = {connection:?}")).unwrap()
}

#[test]
fn the_library_s_calls_use_tls_as_the_connection_string_asks() {
    let (postgres, stranger) = (Postgres::start(), certificates());
    postgres.sql("admin", "admin", SETUP).ok();
    let (own, other) = (postgres.folder.path().join("ca.pem"), stranger.path().join("ca.pem"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let unavailable = Some(Code::DatabaseUnavailable);
    for (options, refusal) in [
        ("host=localhost".to_owned(), None),
        ("host=localhost sslmode=disable".into(), Some(Code::LoginFailed)),
        (format!("host=localhost sslmode=verify-full sslrootcert={}", own.display()), None),
        (format!("host=wrong.test sslmode=verify-ca sslrootcert='{}'", own.display()), None),
        (format!("host=wrong.test sslmode=verify-full sslrootcert={}", own.display()), unavailable),
        (format!("host=localhost sslmode=verify-ca sslrootcert={}", other.display()), unavailable),
        ("host=localhost sslmode=verify-full".into(), unavailable),
    ] {
        let realm = realm(&format!("hostaddr=127.0.0.1 port={} dbname=tsurugi {options}", postgres.port));
        assert_eq!(
            runtime.block_on(realm.auth_user("tls_only", "pw")).err().map(|refusal| refusal.code()),
            refusal,
            "{options}"
        );
    }
    let by_socket = realm(&format!(
        "host={} port={} dbname=tsurugi user=reader password=reader",
        postgres.folder.path().display(),
        postgres.port
    ));
    runtime.block_on(async {
        let token = by_socket.auth_user("tsurugi_user", "pw").await.unwrap();
        assert!(by_socket.is_valid_token(&token).await && !by_socket.is_valid_token("junk").await);
        assert_eq!(by_socket.get_acls(&token).await.unwrap()["table_02"], "r");
    });
}

#[tokio::test]
async fn a_database_that_hangs_times_out() {
    let port = free_port();
    let _silent = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let refusal = realm(&format!("host=127.0.0.1 port={port}")).auth_user("ada", "pw").await.unwrap_err();
    assert_eq!(refusal.code(), Code::DatabaseUnavailable);
    assert_has(refusal.hint(), &["within 5 s"]);
}
