//! A login through the shim: the session's fields, the events, the counters and the log.

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::prosody::{Prosody, each_version};
use crate::support::relay::Relay;
use crate::support::services::{certificates, nginx};
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{OTHER_RSA, RSA, SECRET, signature, token};
use crate::support::xmpp::{Client, Transport};
use crate::support::{assert_has, at_once, process, within};

fn event_names(probe: &Value) -> Vec<&str> {
    probe["events"].as_array().unwrap().iter().map(|event| event["name"].as_str().unwrap()).collect()
}

#[test]
fn claims_reach_the_session_without_their_nulls() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let session = |token: &str| site.prosody.session(&site.login(token).unwrap().jid);
        let user = json!({"id": 2.5, "name": "Zoë \"Z\" \\ 🎉\n", "avatar": null});
        let context = json!({"user": user, "group": "g", "tenant": "Acme", "features": {"recording": false}, "room": {"lobby": true}});
        let full = token(json!({"context": context, "room": 42}));
        let expected = json!({
            "auth_token": full, "_jitsi_auth_done": true,
            "jitsi_meet_room": "42", "jitsi_meet_domain": "meet.test", "jitsi_meet_auth_issuer": "app",
            "jitsi_meet_str_tenant": "Acme", "jitsi_meet_context_user": {"id": 2.5, "name": user["name"]}, "jitsi_meet_context_group": "g",
            "jitsi_meet_context_features": {"recording": false}, "jitsi_meet_context_room": {"lobby": true},
        });
        assert_eq!(session(&full), expected);
        assert_eq!(
            session(&token(json!({"user_id": "u", "context": null})))["jitsi_meet_context_user"],
            json!({"id": "u"})
        );
        for odd in [json!(""), json!([]), json!(7), json!({"user": 7, "features": "all", "group": null})] {
            assert_eq!(session(&token(json!({"context": odd}))).as_object().unwrap().len(), 5, "{odd}");
        }
    });
}

#[test]
fn any_claim_reaches_the_modules_as_it_is() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let user = json!({
            "": "\u{fe}\u{ff}\0", "\u{fe}": "}\u{ff}\u{ff}tallowed", "1": [[1, "a"], {"b": [true, false]}, -0.25],
            "id": 9_007_199_254_740_993_u64, "deep": (0..60).fold(json!(0), |inner, _| json!([inner])),
        });
        // The second answer is more than Prosody reads at once, and the third follows it on the same connection.
        for user in [&user, &json!({"many": vec![7; 3000]}), &user] {
            // Prosody's JSON reader gives these two names a meaning of its own.
            let token = token(json!({"context": {"user": user}, "odd": {"__array": 1, "__hash": true}}));
            let client = site.login(&token).unwrap();
            assert_eq!(site.prosody.session(&client.jid)["jitsi_meet_context_user"], *user);
        }
    });
}

#[test]
fn tokens_with_one_outline_share_no_value_and_no_table() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let user = |id: usize, name: &str| json!({"id": id, "moderator": id == 0, name: {"list": [id.to_string()]}});
        let mut users = vec![user(0, "a"), user(1, "a"), json!({"id": "1", "moderator": "", "a": {"list": true}})];
        users.extend((2..70).map(|id| user(id, &id.to_string())).chain([user(70, "a")]));
        let clients: Vec<_> =
            users.iter().map(|user| site.login(&token(json!({"context": {"user": user}}))).unwrap()).collect();
        let sessions = &site.prosody.probe()["sessions"];
        for (client, user) in clients.iter().zip(&users) {
            assert_eq!(sessions[&client.jid]["jitsi_meet_context_user"], *user);
        }
    });
}

#[test]
fn the_usual_answer_has_the_head_that_the_first_release_s_shim_reads_without_a_parser() {
    let daemon = Daemon::run(&secret_realm(""));
    let question = json!({"realm": "meet.test", "token": token(json!({})), "room": "alpha"});
    let request =
        daemon.http.post(daemon.url("/v1/session/login")).header("Accept", "application/vnd.roomkey.outlined");
    let answer = request.json(&question).send().unwrap();
    assert_eq!(answer.headers().keys().collect::<Vec<_>>(), ["content-type", "content-length", "date"]);
    let body = answer.bytes().unwrap();
    assert!(body.starts_with(b"ballowed\xff{claims\xff"));
    for part in [&b"sroom\xffssub\xff}\xff"[..], b"\xffalpha\xffmeet.test\xff"] {
        assert!(body.windows(part.len()).any(|window| window == part), "{}", part.escape_ascii());
    }
    assert_eq!(daemon.post("/v1/session/login", question).body["claims"]["room"], "alpha");
}

#[test]
fn a_flat_question_is_judged_like_one_in_json() {
    let daemon = Daemon::run(&secret_realm(""));
    let good = token(json!({}));
    for (route, more, verdict) in [
        ("login", &b""[..], "200"),
        ("join", b"sroom\xffalpha\xff", "200"),
        ("join", b"sroom\xffbeta\xff", "403 room_mismatch"),
        ("join", b"sroom\xffbeta\xffsroom\xffalpha\xff", "400 bad_request"),
        ("login", b"srooom\xffbeta\xff", "400 bad_request"),
        ("login", b"sroom\xffbeta", "400 bad_request"),
    ] {
        let body = [b"srealm\xffmeet.test\xffstoken\xff", good.as_bytes(), b"\xff", more].concat();
        let request = daemon.http.post(daemon.url(&format!("/v1/session/{route}"))).body(body);
        let answer = send(request.header("Content-Type", "application/vnd.roomkey.flat"));
        assert_eq!(answer.verdict(), verdict, "{}", more.escape_ascii());
    }
}

#[test]
fn a_token_or_a_room_cannot_add_to_the_shim_s_question() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let good = token(json!({}));
        let against_json = ["\",\"room\":\"alpha", "\\", "\\u0041", "\t", "\u{7f}", "é"];
        let against_records =
            ["*RAWFF", "*RAWFFspublic_key*RAWFFx", "*RAWFF\",\"public_key\":\"x", "*RAWFE", "*RAWC3", "\0", "\r\n"];
        for tail in [&against_json[..], &against_records].concat() {
            assert_eq!(site.refusal(&[("token", &format!("{good}{tail}"))]), "not-allowed: Invalid token", "{tail}");
            site.login_with(&[("token", &good), ("room", tail), ("prefix", tail)]).unwrap();
        }
    });
}

#[test]
fn events_fire_in_order_and_each_can_refuse() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let good = token(json!({"jti": "j"}));
        let order = [
            "pre-jitsi-authentication-fetch-key",
            "jitsi-authentication-token-verified",
            "jitsi-access-ban-check",
            "pre-jitsi-authentication",
            "post-jitsi-authentication",
        ];
        let client = site.login_with(&[("bearer", &good)]).unwrap();
        let (jid, probe) = (client.jid.clone(), site.prosody.probe());
        assert_eq!(event_names(&probe), order);
        assert_eq!(probe["events"][1]["claims"]["jti"], "j");
        assert_eq!(probe["events"][1]["session"]["jitsi_meet_room"], "alpha");
        assert!(uuid::Uuid::parse_str(jid.split('@').next().unwrap()).is_ok(), "{jid}");
        client.close();
        let unbind = site.prosody.probe()["events"][0].take();
        assert_eq!((&unbind["name"], &unbind["jid"]), (&json!("jitsi-pre-session-unbind"), &json!(jid)));

        let bad = token(json!({"sub": "<absent>"}));
        for (steering, token, events, refusal) in [
            ("veto-early", &good, 1, "not-authorized: vetoed"),
            ("", &bad, 1, "not-authorized: sub claim is missing"),
            ("needs-context", &good, 2, "not-allowed: jwt missing required context claim"),
            ("banned", &good, 3, "not-allowed: user is banned"),
            ("veto-late", &good, 5, "not-authorized: vetoed"),
        ] {
            assert_eq!(site.refusal(&[("token", token), ("customusername", steering)]), refusal);
            let probe = site.prosody.probe();
            assert_eq!(event_names(&probe), [&order[..events], &["failure"]].concat());
            assert_eq!(probe["events"][events]["session"], json!({}), "nothing is left on the session");
        }
        let mut named = site.login_with(&[("token", &good), ("customusername", "name-ada")]).unwrap();
        assert!(named.jid.starts_with("ada@meet.test/"));
        named.join_as(ALPHA, "ada").unwrap();
        named.join_as(BETA, "ada").unwrap_err();

        let counters = site.prosody.probe()["counters"].take();
        let at_login = ["success", "verify_fail", "pre_fetch_fail", "post_auth_fail", "ban"];
        assert_eq!(
            at_login.map(|name| counters[format!("mod_auth_token/{name}@meet.test")].as_f64()),
            [2.0, 2.0, 1.0, 1.0, 1.0].map(Some),
            "{counters}"
        );
        let at_join = ["success", "fail"]
            .map(|name| counters[format!("mod_token_verification/{name}@conference.meet.test")].as_f64());
        assert_eq!(at_join, [Some(7.0), Some(1.0)], "the focus passed two hooks for each of its three rooms");
    });
}

#[test]
fn a_module_may_bring_the_key() {
    each_version(|programs| {
        let config = key_realm(&format!("app_secret = '''{}'''", RSA.public));
        let site = Site::start(programs, &config, &format!("probe_key = [[{}]]", OTHER_RSA.public));
        let (own, other) = (RSA.token("k", json!({})), OTHER_RSA.token("k", json!({"room": "*"})));
        site.login_with(&[("token", &other), ("customusername", "own-key")]).unwrap().join(BETA).unwrap();
        assert_eq!(site.refusal(&[("token", &own), ("customusername", "own-key")]), "not-allowed: Invalid signature");
        assert_eq!(site.refusal(&[("token", &other)]), "not-allowed: Invalid signature");
    });
}

#[test]
fn the_usual_login_and_join_cost_one_request_on_a_kept_connection() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm(""));
        let relay = Relay::start(daemon.port);
        let mut site = Site::around(daemon, programs, &format!("roomkey_url = {:?}", relay.url));
        let room = "[acme]caf%c3%a9%201@conference.meet.test";
        site.focus.join_as(room, "focus").unwrap();
        let token = token(json!({"room": "Café 1", "sub": "acme"}));
        for name in ["Café 1", "caf%c3%a9%201"].repeat(10) {
            let mut client = site.login_with(&[("token", &token), ("room", name), ("prefix", "acme")]).unwrap();
            client.join(room).unwrap();
            client.leave(room);
            client.join(room).unwrap();
        }
        assert_eq!((relay.requests("login"), relay.requests("join")), (20, 0));
        assert!(relay.connections() <= 2, "one for logins, and one if the watch coincides");

        relay.cut_next_login();
        site.login(&token).unwrap();
        assert_eq!(relay.requests("login"), 22);
    });
}

#[test]
fn the_login_s_verdict_serves_its_own_room_and_a_refusal_serves_once() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm(""));
        let relay = Relay::start(daemon.port);
        let site = Site::around(daemon, programs, &format!("roomkey_url = {:?}", relay.url));
        let announcing = |room| site.login_with(&[("token", &token(json!({}))), ("room", room)]).unwrap();
        for room in ["alpha", "Alpha"] {
            announcing(room).join(ALPHA).unwrap();
        }
        let mut misled = announcing("beta");
        for asked_again in [0, 1] {
            misled.join(BETA).unwrap_err();
            assert_eq!(relay.requests("join"), asked_again);
        }
        announcing("alpha").join(BETA).unwrap_err();
    });
}

#[test]
fn concurrent_logins_each_get_their_own_answer() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "roomkey_timeout = 30");
        let outcomes = at_once(160, |index| {
            let token =
                token(json!({"user_id": index.to_string(), "iss": if index % 3 == 0 { "other" } else { "app" }}));
            let transport = if index % 8 == 0 { Transport::Bosh } else { Transport::WebSocket };
            Client::login_over(&site.prosody, transport, "meet.test", &[("token", &token)])
        });
        let sessions = site.prosody.probe()["sessions"].take();
        for (index, outcome) in outcomes.iter().enumerate() {
            let seen = outcome.as_ref().map(|client| sessions[&client.jid]["jitsi_meet_context_user"]["id"].clone());
            let expected = if index % 3 == 0 {
                Err("not-allowed: invalid 'iss' claim".into())
            } else {
                Ok(json!(index.to_string()))
            };
            assert_eq!(seen.map_err(String::clone), expected);
        }
    });
}

#[test]
fn guest_hosts_work_whichever_mechanism_is_registered_last() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm(""));
        // Hosts start in no fixed order, but each of these loads its provider last.
        for last in ["auth_guest", "auth_token"] {
            let config = format!(
                "roomkey_url = {:?}\nprobe_reloads = {last:?}\n{}",
                daemon.url(""),
                crate::support::prosody::hosts("meet.test", "", "")
            );
            let prosody = Prosody::start(programs, &config);
            within(10.0, "the module is reloaded", || prosody.log().contains("Probe reloaded"));
            for host in ["guest.meet.test", "anonymous.meet.test", "meet.test"] {
                let jid = Client::login(&prosody, host, &[("token", &token(json!({})))]).unwrap().jid;
                assert_eq!(jid.find('@'), Some(36), "{jid}");
            }
            assert_eq!(Client::login(&prosody, "meet.test", &[]).err().unwrap(), "not-allowed: token required");
        }
    });
}

#[test]
fn a_client_s_text_stays_on_its_log_line() {
    each_version(|programs| {
        let site = Site::start(programs, &format!("log_level = \"trace\"\n{}", secret_realm("")), "");
        let forged = token(json!({"iss": "x\nforged line"}));
        assert_eq!(site.refusal(&[("token", &forged), ("room", "a\nforged line")]), "not-allowed: invalid 'iss' claim");
        assert_eq!(
            site.refusal(&[("token", "*RAWff*RAW00\"\r\n"), ("prefix", "*RAWc3")]),
            "not-allowed: Invalid token"
        );
        for log in [site.prosody.log(), site.daemon.log()] {
            assert_has(&log, &["iss holds"]);
            assert!(log.lines().all(|line| !line.trim_start().starts_with("forged")));
            assert!(!log.contains(signature(&forged)) && !log.contains(SECRET));
        }
    });
}

#[test]
fn options_that_differ_from_the_realm_s_are_warned_about_once() {
    each_version(|programs| {
        let site = Site::start(
            programs,
            &secret_realm("asap_require_room_claim = false"),
            "allow_empty_token = true; enable_domain_verification = false",
        );
        within(10.0, "the warning", || {
            site.prosody.log().contains("allow_empty_token is true in Prosody but false in the realm")
        });
        crate::support::pause(2.5);
        for option in ["allow_empty_token", "enable_domain_verification", "asap_require_room_claim"] {
            assert_eq!(site.prosody.log().matches(&format!("{option} is ")).count(), 1);
        }
    });
}

#[test]
fn the_api_token_and_the_realm_are_options() {
    each_version(|programs| {
        let config = format!(
            "api_token = \"api-9f2\"\n{}",
            secret_realm("muc_mapper_domain_base = \"meet.test\"").replace("realm.\"meet.test\"", "realm.main")
        );
        let site = Site::start(programs, &config, "roomkey_realm = 'main'; roomkey_api_token = 'wrong'");
        assert_has(site.refusal(&[("token", &token(json!({})))]), &["internal-server-error", "unavailable"]);
        assert_has(site.prosody.log(), &["roomkey_api_token"]);
        site.prosody.reconfigure("wrong", "api-9f2");
        site.attend(&token(json!({})));
        assert!(!site.prosody.log().contains("api-9f2"));
    });
}

#[test]
fn over_https_the_daemon_s_certificate_is_checked() {
    each_version(|programs| {
        let (daemon, folder, port) = (Daemon::run(&secret_realm("")), certificates(), process::free_port());
        let server = format!(
            "server {{ listen 127.0.0.1:{port} ssl; listen 127.0.0.2:{port} ssl; ssl_certificate server.pem;
             ssl_certificate_key server.key; location /rk/ {{ proxy_pass {}; }} }}",
            daemon.url("/")
        );
        let _proxy = nginx(folder.path(), port, &server, "");
        let trusted = format!("client_https_ssl = {{ cafile = {:?} }}", folder.path().join("ca.pem"));
        for (host, trust, works) in
            [("localhost", &trusted[..], true), ("127.0.0.2", &trusted, false), ("localhost", "", false)]
        {
            let config = format!(
                "roomkey_url = 'https://{host}:{port}/rk/'\n{trust}\n{}",
                crate::support::prosody::hosts("meet.test", "", "")
            );
            let prosody = Prosody::start(programs, &config);
            let login = Client::login(&prosody, "meet.test", &[("token", &token(json!({})))]).err();
            assert_eq!(login.is_none(), works, "{host} {trust} {login:?}");
        }
    });
}
