//! Tsurugi against a real PostgreSQL.

use std::net::{TcpListener, TcpStream};

use roomkey::{Code, Realm};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Answer, Daemon};
use crate::support::process::free_port;
use crate::support::services::{Postgres, certificates};
use crate::support::tokens::{RSA, SECRET, now, part, sign, signed_with};
use crate::support::{assert_has, at_once, with, within};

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

#[test]
fn several_hosts_are_tried_as_libpq_tries_them() {
    let primary = Postgres::start();
    primary
        .sql("admin", "admin", "CREATE ROLE ada LOGIN PASSWORD 'old'; CREATE TABLE t (); GRANT SELECT ON t TO ada")
        .ok();
    let standby = primary.stale_standby();
    primary.sql("admin", "admin", "ALTER ROLE ada PASSWORD 'new'; GRANT INSERT ON t TO ada").ok();
    // The first takes connections and never answers. The second is a closed port.
    let silent = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let (hung, down) = (silent.local_addr().unwrap().port(), free_port());
    let (fresh, stale) = (primary.port, standby.port);
    let hosts = |first: u16, second: u16, more: &str| {
        format!("host=127.0.0.1,127.0.0.1 port={first},{second} dbname=tsurugi {more}")
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let check = |connection: &str, password: &str, expected: Option<Code>| {
        let ours = runtime.block_on(realm(connection).auth_user("ada", password)).err();
        assert_eq!(ours.as_ref().map(|refusal| refusal.code()), expected, "{connection} with {password}: {ours:?}");
        let theirs = primary.libpq(connection, "ada", password);
        assert_eq!(theirs.code == 0, expected.is_none(), "{connection} with {password}: {}", theirs.stderr);
    };
    let (wrong, unavailable) = (Some(Code::LoginFailed), Some(Code::DatabaseUnavailable));
    for (connection, password, expected) in [
        (hosts(fresh, stale, ""), "new", None),
        (hosts(fresh, stale, ""), "old", wrong),
        (format!("postgres://127.0.0.1:{fresh},127.0.0.1:{stale}/tsurugi"), "old", wrong),
        (hosts(fresh, down, ""), "new", None),
        (hosts(fresh, down, ""), "old", wrong),
        (hosts(fresh, hung, ""), "new", None),
        (hosts(down, fresh, ""), "new", None),
        (hosts(down, down, ""), "new", unavailable),
        (hosts(hung, fresh, "connect_timeout=6"), "new", None),
        (hosts(stale, fresh, ""), "old", None),
        (hosts(stale, fresh, "target_session_attrs=read-write"), "old", wrong),
        (hosts(stale, fresh, "target_session_attrs=primary"), "old", wrong),
        (hosts(stale, fresh, "target_session_attrs=primary"), "new", wrong),
        (hosts(stale, down, "target_session_attrs=read-write"), "old", unavailable),
        (hosts(stale, fresh, "target_session_attrs=read-only"), "old", None),
        (hosts(fresh, down, "target_session_attrs=standby"), "new", unavailable),
        (hosts(fresh, down, "target_session_attrs=prefer-standby"), "new", None),
        (format!("hostaddr=127.0.0.1 port={fresh} dbname=tsurugi"), "new", None),
        (
            format!(
                "host=127.0.0.1,{} port={down},{fresh} dbname=tsurugi sslmode=require",
                primary.folder.path().display()
            ),
            "new",
            None,
        ),
    ] {
        check(&connection, password, expected);
    }

    let reader = |first, second, wanted| {
        realm(&hosts(first, second, &format!("user=admin password=admin target_session_attrs={wanted}")))
    };
    let letters = |realm: &Realm| {
        let token = realm.mint(&roomkey::Mint::new().user("ada")).unwrap();
        runtime.block_on(realm.get_acls(&token)).unwrap()["t"].clone()
    };
    assert_eq!(letters(&reader(stale, fresh, "read-write")), "ar");
    assert_eq!(letters(&reader(fresh, stale, "prefer-standby")), "r");
    let either = reader(fresh, stale, "any");
    assert_eq!(letters(&either), "ar");

    // While that connection lasts, the primary waits to shut down and tells new ones so.
    primary.process.signal(Signal::TERM);
    within(10.0, "it is shutting down", || primary.sql("admin", "admin", "").stderr.contains("shutting down"));
    check(&hosts(fresh, stale, ""), "old", None);
    primary.process.signal(Signal::INT);
    within(30.0, "it is down", || TcpStream::connect(("127.0.0.1", fresh)).is_err());
    assert_eq!(letters(&either), "r");
}

#[test]
fn tokens_of_the_released_code_and_of_harinoki() {
    let postgres = Postgres::start();
    postgres.sql("admin", "admin", SETUP).ok();
    let database = format!("connection_string = 'postgres://reader:reader@127.0.0.1:{}/tsurugi'", postgres.port);
    let mut daemon = Daemon::prepare(&format!(
        "[realm.manager]\nprofile = 'tsurugi'\napp_secret = '{SECRET}'\n{database}
         [realm.harinoki]\nprofile = 'tsurugi'\nsignature_algorithm = 'RS256'\npublic_key_file = 'harinoki.pem'
         issuer = 'harinoki'\naudience = 'tsurugidb'\nsubject = 'access'\n{database}"
    ));
    daemon.write("harinoki.pem", &RSA.public);
    daemon.start();
    let access = json!({
        "iss": "harinoki", "aud": "tsurugidb", "sub": "access", "iat": now(), "exp": now() + 300,
        "tsurugi/auth/name": "tsurugi_user", "jti": "d70425f2-1599-4e4c-81c4-cffc66e49a12",
    });
    let harinoki = |changes| sign(&json!({"alg": "RS256", "typ": "JWT"}), &with(&access, changes), &RSA.key);
    let manager =
        signed_with(SECRET, &with(&access, json!({"iss": "authentication-manager", "aud": "metadata-manager"})));
    let acls = |realm, token: &str| daemon.post("/v1/acls", json!({"realm": realm, "token": token}));
    assert_eq!(acls("manager", &manager).body["tables"]["table_02"], "r");
    assert_eq!(acls("harinoki", &harinoki(json!({}))).body["tables"]["table_02"], "r");
    for (token, expected) in [
        (harinoki(json!({"aud": "harinoki", "sub": "refresh"})), "401 aud_invalid"),
        (harinoki(json!({"sub": "refresh"})), "401 sub_invalid"),
        (signed_with(&RSA.public, &access), "401 alg_invalid"),
    ] {
        assert_eq!(acls("harinoki", &token).verdict(), expected);
    }
    let login = daemon.post("/v1/login", json!({"realm": "harinoki", "user": "heir", "password": "pw"}));
    assert_eq!(login.verdict(), "400 bad_request");
    daemon.cli("revoke --realm harinoki --user tsurugi_user").ok();
    within(1.0, "it is revoked", || acls("harinoki", &harinoki(json!({}))).verdict() == "401 revoked");

    drop(postgres);
    assert_has(daemon.cli("doctor").failed(1), &["Tokens verify without it", "Start PostgreSQL"]);
}
