//! The recipes of the manual, and stock Prosody against roomkey's key folder, with Jitsi's own modules.

use serde_json::json;

use crate::support::daemon::{Daemon, key_realm, secret_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::shell;
use crate::support::prosody::{Prosody, each_version, newest_version};
use crate::support::site::ALPHA;
use crate::support::tokens::{RSA, now};
use crate::support::xmpp::Client;
use crate::support::{assert_has, provided, repository};

/// A site like the one that Jitsi's Debian packages set up.
fn jitsi_site(
    programs: &std::path::Path,
    daemon: Option<&Daemon>,
    host: &str,
    muc_modules: &str,
    muc: &str,
) -> Prosody {
    let shim =
        daemon.map(|daemon| format!("roomkey_url = {:?}\nplugin_paths = {{ {:?},", daemon.url(""), repository("lua")));
    let config = format!(
        "{} {:?}, {:?} }}
         muc_mapper_domain_base = 'meet.test'
         VirtualHost 'meet.test'
           authentication = 'token'; app_id = 'app'
           modules_enabled = {{ 'muc_lobby_rooms', 'persistent_lobby' }}
           main_muc = 'conference.meet.test'; lobby_muc = 'lobby.meet.test'
           {host}
         VirtualHost 'guest.meet.test'
           authentication = 'jitsi-anonymous'
         Component 'lobby.meet.test' 'muc'
           storage = 'memory'; restrict_room_creation = true
         Component 'conference.meet.test' 'muc'
           storage = 'memory'; restrict_room_creation = true
           modules_enabled = {{ 'muc_meeting_id', 'muc_domain_mapper', 'muc_rate_limit', 'token_verification', {muc_modules} }}
           {muc}",
        shim.unwrap_or("plugin_paths = {".into()),
        provided("JITSI_PLUGINS"),
        repository("tests/prosody"),
    );
    Prosody::start(programs, &config)
}

fn role(prosody: &Prosody, host: &str, query: &[(&str, &str)], room: &str) -> Result<(String, Client), String> {
    let mut client = Client::login(prosody, host, query)?;
    let nick = client.jid[..8].to_owned();
    let presence = client.join_as(room, &nick)?;
    Ok((presence.find("item").unwrap().attribute("role").into(), client))
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn stock_prosody_logs_a_user_in_with_a_key_that_roomkey_serves() {
    let mut daemon = Daemon::prepare(&key_realm("local_keys = '.'"));
    shell(
        daemon.folder.path(),
        "mkdir keys; openssl genrsa -out private.pem 4096
         openssl rsa -in private.pem -pubout -outform PEM -out keys/$(printf app/2026 | shasum -a 256 | cut -d ' ' -f 1).pem",
    );
    daemon.start();
    let prosody = jitsi_site(&newest_version(), None, &format!("asap_key_server = {:?}", daemon.url("/asap")), "", "");
    let _focus = Client::focus(&prosody, &[ALPHA]);
    let token = daemon.cli("mint --room alpha --key private.pem --kid app/2026").ok();
    role(&prosody, "meet.test", &[("token", &token)], ALPHA).unwrap();
    assert!(!prosody.log().contains("verified by roomkey"));
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_token_decides_who_moderates() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm(""));
        let prosody = jitsi_site(programs, Some(&daemon), "", "'token_affiliation'", "");
        let _focus = Client::focus(&prosody, &[ALPHA]);
        let roles = ["", " --moderator", " --moderator=false"].map(|flag| {
            role(&prosody, "meet.test", &[("token", &daemon.cli(&format!("mint --room alpha{flag}")).ok())], ALPHA)
                .unwrap()
                .0
        });
        assert_eq!(roles, ["participant", "moderator", "participant"]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn hosts_need_a_token_and_guests_wait() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm("enable_domain_verification = false"));
        let prosody =
            jitsi_site(programs, Some(&daemon), "enable_domain_verification = false", "'muc_wait_for_host'", "");
        let _focus = Client::focus(&prosody, &[ALPHA]);
        for (host, query) in [("guest.meet.test", &[("token", "forged")][..]), ("guest.meet.test", &[])] {
            assert_has(role(&prosody, host, query, ALPHA).err().unwrap(), &["registration-required"]);
        }
        assert_has(role(&prosody, "meet.test", &[], ALPHA).err().unwrap(), &["token required"]);
        let token = daemon.cli("mint --room alpha").ok();
        let (_, mut host) = role(&prosody, "meet.test", &[("token", &token)], ALPHA).unwrap();
        let (_, mut guest) = role(&prosody, "guest.meet.test", &[], ALPHA).unwrap();
        let owns_room = |client: &mut Client| {
            client
                .ask(&format!("type='get' to='{ALPHA}'"), "<query xmlns='http://jabber.org/protocol/muc#owner'/>")
                .is_ok()
        };
        assert_eq!([owns_room(&mut host), owns_room(&mut guest)], [true, false]);

        let id = guest.enable_resuming();
        guest.resume(&prosody, &id, &[("token", &token)]).unwrap();
        assert_eq!(prosody.session(&guest.jid)["jitsi_meet_room"], "alpha");
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn each_tenant_has_its_own_key() {
    each_version(|programs| {
        let mut daemon = Daemon::prepare(&key_realm("local_keys = 'tenants'\nbind_kid_to_tenant = true"));
        daemon.cli("keys new --set tenants --kid acme/2026 acme.key").ok();
        daemon.start();
        let prosody = jitsi_site(programs, Some(&daemon), "", "", "muc_rate_joins = 1");
        let (acme, globex) = ("standup@conference.acme.meet.test", "standup@conference.globex.meet.test");
        let _focus = Client::focus(&prosody, &[acme, globex]);
        let join = |tenant, room| {
            let token = daemon.cli(&format!("mint --tenant {tenant} --room standup --key acme.key")).ok();
            role(&prosody, "meet.test", &[("token", &token), ("room", "standup"), ("prefix", tenant)], room).map(drop)
        };
        // More than the rate limit lets in at once, so that it replays some.
        crate::support::at_once(3, |_| join("acme", acme).unwrap());
        assert_has(join("acme", globex).unwrap_err(), &["mismatched"]);
        assert_has(join("globex", globex).unwrap_err(), &["does not belong"]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn an_identity_provider_s_tokens_open_every_room() {
    let provider = KeyServer::start();
    let (issuer, certs) = (&provider.url, format!("{}/certs", provider.url));
    provider.set("/certs", Reply::Body(json!({"keys": [RSA.jwk("k")]}).to_string()));
    provider.set(
        "/.well-known/openid-configuration",
        Reply::Body(json!({"issuer": issuer, "jwks_uri": certs}).to_string()),
    );
    let admits_its_audience = |programs: &std::path::Path, keys: &str| {
        let daemon = Daemon::run(&key_realm(&format!(
            "{keys}\nasap_accepted_audiences = ['jitsi']\nasap_require_room_claim = false\naccepted_types = ['at+jwt']"
        )));
        let prosody = jitsi_site(programs, Some(&daemon), "asap_require_room_claim = false", "", "");
        let _focus = Client::focus(&prosody, &[ALPHA]);
        let token = |audience| {
            RSA.sign(
                "k",
                &json!({"iss": issuer, "aud": ["account", audience], "sub": "7c0e", "iat": now(), "exp": now() + 60}),
            )
        };
        role(&prosody, "meet.test", &[("token", &token("jitsi"))], ALPHA).unwrap();
        assert_has(
            role(&prosody, "meet.test", &[("token", &token("wiki"))], ALPHA).err().unwrap(),
            &["invalid 'aud' claim"],
        );
    };
    each_version(|programs| {
        admits_its_audience(programs, &format!("oidc_issuer = '{issuer}'"));
        admits_its_audience(programs, &format!("cache_keys_url = '{certs}'\nasap_accepted_issuers = ['{issuer}']"));
    });
}
