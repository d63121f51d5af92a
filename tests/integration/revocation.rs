//! Revoking and single use on one node.

use std::sync::Mutex;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::prosody::each_version;
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{EC, claims, now, token};
use crate::support::xmpp::{Client, Transport};
use crate::support::{assert_has, at_once, pause, within};

fn listed(daemon: &Daemon) -> Vec<Value> {
    serde_json::from_str::<Value>(&daemon.cli("revoke --list --json").ok()).unwrap()["revocations"]
        .as_array()
        .unwrap()
        .clone()
}

#[test]
fn the_command_revokes_lists_and_undoes_with_the_daemon_up_or_down() {
    let mut daemon =
        Daemon::prepare(&key_realm(&format!("app_secret = '''{}'''\nsignature_algorithm = 'ES256'", EC.public)));
    let user = |id: Value, iat: Value| EC.token("k", json!({"context": {"user": {"id": id}}, "iat": iat}));
    let said = claims(json!({"name": "leaked"}));
    let (leaked, signed_again) = (EC.sign("k", &said), EC.sign("k", &said));
    assert_ne!(leaked, signed_again);
    let innocent = user(json!("bob"), json!(now() - 9));
    daemon.cli("revoke --jti early").ok();
    daemon.start();
    assert_eq!(daemon.verdict(&EC.token("k", json!({"jti": "early"}))), "401 revoked");
    for (what, covered) in [
        ("--jti 7", vec![EC.token("k", json!({"jti": 7})), EC.token("k", json!({"jti": "7"}))]),
        (&format!("--token https://meet.test/alpha?jwt={leaked}"), vec![signed_again, format!("{leaked}==")]),
        (
            "--user 42",
            vec![
                user(json!(42), json!(now() - 9)),
                user(json!("42"), json!("<absent>")),
                EC.token("k", json!({"user_id": 42})),
            ],
        ),
        ("--kid stolen", vec![EC.token("stolen", json!({}))]),
    ] {
        daemon.cli(&format!("revoke {what}")).ok();
        within(1.0, what, || covered.iter().all(|token| daemon.verdict(token) == "401 revoked"));
        assert_eq!([daemon.verdict(&innocent), daemon.verdict(&user(json!(42), json!(now() + 5)))], ["200", "200"]);
        assert_has(daemon.cli(&format!("explain {}", covered[0])).failed(1), &["a revocation of"]);
        assert_eq!(listed(&daemon).len(), 2);
        daemon.cli(&format!("revoke --undo {what}")).ok();
        within(1.0, what, || covered.iter().all(|token| daemon.verdict(token) == "200"));
        daemon.cli(&format!("revoke --undo {what}")).failed(1);
    }
    daemon.cli(&format!("revoke --undo --id {}", listed(&daemon)[0]["id"].as_str().unwrap())).ok();
    daemon.cli("revoke").failed(2);

    daemon.cli(&format!("revoke --token {}", EC.token("k", json!({"exp": now() + 3})))).ok();
    assert_eq!(listed(&daemon).len(), 1);
    within(5.0, "the entry goes with its token", || listed(&daemon).is_empty());
}

#[test]
fn the_routes_revoke_list_and_undo() {
    let daemon = Daemon::run(&(secret_realm("") + &secret_realm("").replace("meet.test", "other.test")));
    let verdict =
        |realm| daemon.post("/v1/verify", json!({"realm": realm, "token": token(json!({"jti": "j5"}))})).verdict();
    let jtis: Vec<String> = (0..1500).map(|index| format!("j{index}")).collect();
    assert_eq!(daemon.revoke(json!({"realm": "meet.test", "jti": jtis})).status, 200);
    assert_eq!([verdict("meet.test"), verdict("other.test")], ["401 revoked", "200"]);
    let page =
        |after: &Value| send(daemon.admin("GET", &format!("/v1/revocations?realm=meet.test&after={after}"))).body;
    let (first, second) = (page(&json!(0)), page(&page(&json!(0))["next"]));
    assert_eq!([&first, &second].map(|page| page["revocations"].as_array().unwrap().len()), [1000, 500]);
    assert!(second["next"].is_null());
    let undo = |realm| {
        send(
            daemon
                .admin("POST", "/v1/revocations/undo")
                .json(&json!({"realm": realm, "id": first["revocations"][5]["id"]})),
        )
        .status
    };
    assert_eq!([undo("other.test"), undo("meet.test")], [404, 200]);
    assert_eq!(verdict("meet.test"), "200");
    for bad in [json!({}), json!({"jti": ""}), json!({"token": "junk"}), json!({"jti": "j", "expires_at": 1})] {
        assert_eq!(daemon.revoke(crate::support::with(&bad, json!({"realm": "meet.test"}))).status, 400, "{bad}");
    }
}

#[test]
fn a_lapsed_revocation_hits_only_sessions_from_before_it_lapsed() {
    let daemon = Daemon::run(&secret_realm(""));
    let question = json!({"realm": "meet.test", "token": token(json!({"user_id": "ada"})), "room": "alpha"});
    let log_in = || daemon.post("/v1/session/login", question.clone()).body["handle"].take();
    let earlier = log_in();
    daemon.revoke(json!({"user": "ada", "expires_at": now() + 2}));
    within(4.0, "it lapses", || log_in().is_string());
    let handles = [earlier, log_in()];
    assert_eq!(daemon.post("/v1/session/watch", json!({"handles": handles})).body["revoked"], json!([handles[0]]));
    let join =
        |handle| daemon.post("/v1/session/join", crate::support::with(&question, json!({"handle": handle}))).verdict();
    assert_eq!(handles.map(join), ["401 revoked", "200"]);
}

#[test]
fn the_library_follows_the_store_of_its_configuration() {
    let (folder, runtime) = (Daemon::prepare(&secret_realm("")), tokio::runtime::Runtime::new().unwrap());
    let realms = runtime.block_on(roomkey::Realms::open(folder.path("roomkey.toml"))).unwrap();
    let refusal = || runtime.block_on(realms.get("meet.test").unwrap().verify(&token(json!({"jti": "j"})))).err();
    assert_eq!(refusal(), None);
    folder.cli("revoke --jti j").ok();
    within(1.0, "it is refused", || refusal().is_some_and(|refusal| refusal.code() == roomkey::Code::Revoked));
}

#[test]
fn fifty_kills_in_the_middle_of_writes_lose_nothing_that_was_acknowledged() {
    let mut daemon = Daemon::prepare(&secret_realm("single_use = true"));
    let acknowledged = Mutex::new(Vec::new());
    for round in 0..50 {
        daemon.start();
        let before = acknowledged.lock().unwrap().len();
        let write = |writer: usize| {
            for jti in (0..10_000).map(|index| format!("{round}-{writer}-{index}")) {
                let (request, outcome) = match writer {
                    0 => (
                        daemon.admin("POST", "/v1/session/login").json(
                            &json!({"realm": "meet.test", "token": token(json!({"jti": jti})), "session": "first"}),
                        ),
                        "401 already_used",
                    ),
                    _ => (daemon.admin("POST", "/v1/revocations").json(&json!({"jti": jti})), "401 revoked"),
                };
                let Ok(answer) = request.send() else { return };
                assert_eq!(answer.status(), 200);
                acknowledged.lock().unwrap().push((jti, outcome));
            }
        };
        at_once(4, |thread| match thread {
            3 => {
                within(20.0, "writes are under way", || acknowledged.lock().unwrap().len() > before + 3);
                pause(f64::from(round) * 0.0007);
                daemon.process().signal(Signal::KILL);
            }
            writer => write(writer),
        });
        daemon.stop(Signal::KILL);
    }
    daemon.start();
    for (jti, outcome) in acknowledged.into_inner().unwrap() {
        assert_eq!(daemon.login(&token(json!({"jti": jti})), "second"), outcome, "{jti}");
    }
}

#[test]
fn a_damaged_or_too_new_store_stops_the_start() {
    let mut daemon = Daemon::run(&secret_realm(""));
    daemon.revoke(json!({"jti": (0..500).map(|index| format!("leaked-{index}")).collect::<Vec<_>>()}));
    daemon.stop(Signal::TERM);
    let sound = std::fs::read(daemon.path("state/roomkey.db")).unwrap();
    let changed = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    let inside_a_value = sound.windows(10).position(|window| window == b"leaked-321").unwrap();
    for (content, cause) in [
        (Vec::new(), "damaged"),
        (b"junk".repeat(2000), "damaged"),
        (sound[..sound.len() / 2].to_vec(), "damaged"),
        (changed(sound.len() - 4096, &[0; 4096]), "damaged"),
        (changed(inside_a_value, b"L"), "damaged"),
        (changed(60, &2_u32.to_be_bytes()), "format version 2"),
    ] {
        daemon.write("state/roomkey.db", &content);
        assert_has(daemon.cli("serve").failed(2), &[cause, "roomkey.db"]);
        assert_has(daemon.cli("doctor").failed(1), &[cause]);
        assert_eq!(std::fs::read(daemon.path("state/roomkey.db")).unwrap(), content);
    }
}

#[test]
fn the_shim_closes_the_revoked_sessions_and_no_others() {
    each_version(|programs| {
        let mut site = Site::start(programs, &secret_realm(""), "");
        let leaked = token(json!({"jti": "leaked"}));
        let mut live = site.attend(&leaked);
        let mut over_bosh =
            Client::login_over(&site.prosody, Transport::Bosh, "meet.test", &[("token", &leaked)]).unwrap();
        over_bosh.join(ALPHA).unwrap();
        let mut hibernating = site.attend(&leaked);
        let id = hibernating.enable_resuming();
        hibernating.drop_connection(&site.prosody);
        let mut renewed = site.attend(&leaked);
        let (renewed_id, good) = (renewed.enable_resuming(), token(json!({"jti": "good"})));
        renewed.resume(&site.prosody, &renewed_id, &[("token", &good)]).unwrap();
        let mut innocent = site.attend(&good);
        let brief = token(json!({"exp": now() + 3}));
        let mut outlasting = site.attend(&brief);

        site.daemon.cli("revoke --jti leaked").ok();
        within(5.0, "the sessions close", || {
            [&live, &over_bosh, &hibernating].iter().all(|client| site.prosody.session(&client.jid).is_null())
        });
        assert_eq!(live.ping().unwrap_err(), "policy-violation: Token has been revoked");
        assert_has(hibernating.resume(&site.prosody, &id, &[("token", &good)]).unwrap_err(), &["item-not-found"]);
        assert_eq!(site.refusal(&[("token", &leaked)]), "not-allowed: Token has been revoked");

        within(5.0, "the token expires", || site.daemon.verdict(&brief) == "401 expired");
        outlasting.ping().unwrap();
        site.daemon.stop(Signal::KILL);
        site.daemon.cli(&format!("revoke --token {brief}")).ok();
        site.daemon.start();
        within(5.0, "a session that outlasted its token closes", || outlasting.ping().is_err());
        innocent.ping().and(renewed.ping()).unwrap();
    });
}

#[test]
fn more_revoked_sessions_than_fit_one_request_are_all_closed() {
    let site =
        Site::start(&crate::support::prosody::newest_version(), &secret_realm(""), "log = { info = '*console' }");
    let leaked = token(json!({"jti": "leaked"}));
    let _clients: Vec<Client> = (0..600).map(|_| site.login(&leaked).unwrap()).collect();
    site.daemon.revoke(json!({"jti": "leaked"}));
    within(5.0, "only the focus is left", || site.prosody.log().matches("its token was revoked").count() == 600);
}

#[test]
fn a_single_use_token_opens_one_session() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm("single_use = true"), "roomkey_timeout = 30");
        let once = token(json!({"jti": "once", "room": "*"}));
        assert_eq!(site.daemon.verdict(&once), "200");
        site.daemon.cli(&format!("explain {once}")).ok();
        let (admitted, refused): (Vec<_>, Vec<_>) =
            at_once(100, |_| site.login(&once)).into_iter().partition(Result::is_ok);
        assert!(refused.into_iter().all(|login| login.err().unwrap() == "not-allowed: Token has already been used"));
        let [Ok(mut client)] = <[_; 1]>::try_from(admitted).ok().expect("exactly one gets in") else { unreachable!() };
        client.join(ALPHA).and(client.join(BETA)).unwrap();
        assert_eq!(site.daemon.verdict(&once), "200");
        assert_has(site.daemon.cli(&format!("explain {once}")).failed(1), &["already_used"]);
        assert_eq!(site.refusal(&[("token", &token(json!({})))]), "not-allowed: 'jti' claim is missing");

        let id = client.enable_resuming();
        let (renewal, someone_else_s) = (token(json!({"jti": "renewal", "room": "*"})), token(json!({"jti": "taken"})));
        let _other = site.attend(&someone_else_s);
        for token in [&once, &once, &renewal, &renewal] {
            client.resume(&site.prosody, &id, &[("token", token)]).unwrap();
        }
        assert_has(
            client.resume(&site.prosody, &id, &[("token", &someone_else_s)]).unwrap_err(),
            &["already been used"],
        );
        assert_has(site.refusal(&[("token", &renewal)]), &["already been used"]);

        // Logging in as if to resume, and then not resuming, makes no second session.
        let mut successor = site.login_with(&[("token", &renewal), ("previd", &id)]).unwrap();
        successor.ping().unwrap();
        assert_has(client.ping().unwrap_err(), &["already been used"]);
    });
}
