//! The habits of well-known providers, as their manuals describe them.

use serde_json::{Value, json};

use super::bed::{Bed, USUAL_RULES, Visitor, sign_in_table, token_in};
use super::played::{CLIENT_SECRET, Played};
use crate::support::assert_has;
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::tokens::{now, part, signed_with};

const ABSENT: &str = "<absent>";

fn at(path: &str) -> Played {
    let provider = Played::start();
    provider.part().issuer = format!("{}{path}", provider.url);
    provider
}

fn moderator_when(when: &str) -> String {
    format!("when = {{ {when} }}\nmoderator = true")
}

#[test]
fn keycloak_has_group_paths_and_roles_only_by_a_mapper() {
    let rules = ["groups = '/hosts'", "realm_access.roles = 'host'"].map(moderator_when);
    let bed = Bed::with(at("/realms/staff"), "", &[&rules[0], &rules[1]]);
    assert_eq!(bed.role_of(json!({"groups": ["/hosts"]})), "moderator");
    assert_eq!(bed.role_of(json!({"realm_access": {"roles": ["host"]}})), "moderator");
    assert_eq!(bed.role_of(json!({"groups": ["/hosts/former"]})), "403");
    assert_has(bed.hint(), &["rule 2 wanted realm_access.roles = \"host\"", "groups = [\"/hosts/former\"]"]);
}

#[test]
fn authentik_ends_in_a_slash_verifies_no_email_and_may_sign_with_the_secret() {
    let bed_with = |more: &str| {
        let provider = at("/application/o/jitsi/");
        provider.part().keys = json!({});
        provider.part().sign = |claims| signed_with(CLIENT_SECRET, claims);
        Bed::with(provider, more, USUAL_RULES)
    };
    let unverified = json!({"groups": [], "email_verified": false});
    let bed = bed_with("");
    assert_eq!(
        (bed.role_of(json!({})), bed.provider.asked("/application/o/jitsi/.well-known/openid-configuration")),
        ("401".into(), 1)
    );
    assert_has(bed.hint(), &["id_token_algorithm = \"HS256\""]);
    let bed = bed_with("id_token_algorithm = 'HS256'");
    assert_eq!([bed.role_of(json!({})), bed.role_of(unverified.clone())], ["moderator", "403"]);
    assert_has(bed.hint(), &["trust_unverified_email"]);
    bed.provider.part().sign = |claims| signed_with("another secret", claims);
    assert_eq!(bed.role_of(json!({})), "401");
    assert_eq!(
        bed_with("id_token_algorithm = 'HS256'\ntrust_unverified_email = true").role_of(unverified),
        "participant"
    );
}

#[test]
fn entra_has_a_template_for_an_issuer_and_withholds_many_groups() {
    for written in ["common", "{tenantid}"] {
        let provider = at("/{tenantid}/v2.0");
        let own = provider.url.clone();
        let config = |rules: &[&str]| secret_realm("") + &sign_in_table(&format!("{own}/{written}/v2.0"), "", rules);
        let of = |iss: &str, tid: &str, more: Value| {
            crate::support::with(
                &json!({"iss": format!("{own}/{iss}/v2.0"), "tid": tid, "email_verified": ABSENT}),
                more,
            )
        };
        let rules = [&*moderator_when("tid = 'ours', groups = '5f1c'"), "when = { tid = 'ours' }"].map(String::from);
        let bed = Bed { daemon: Daemon::run(&config(&[&rules[0], &rules[1]])), provider };
        assert_eq!(bed.role_of(of("ours", "ours", json!({"groups": ["5f1c"]}))), "moderator");
        assert_eq!(bed.role_of(of("theirs", "theirs", json!({"groups": ["5f1c"]}))), "403");
        for (iss, tid) in [("theirs", "ours"), ("ours", ABSENT), ("{tenantid}", "ours"), ("{tenantid}", "{tenantid}")] {
            assert_eq!(bed.role_of(of(iss, tid, json!({}))), "401", "{iss} {tid}");
        }
        let overage = json!({"groups": ABSENT, "_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"access_token": "hush"}}});
        assert_eq!(bed.role_of(of("ours", "ours", overage)), "403");
        assert_has(bed.hint(), &["_claim_names", "200 groups"]);
        assert!(!bed.hint().contains("hush"));

        // Only discovery tells that `common` is a template.
        bed.daemon.configure(&config(&[&rules[0], USUAL_RULES[1]]));
        assert_eq!(bed.daemon.reload(), written == "common");
        assert_eq!(Visitor::new().start(&bed.daemon, "room=alpha").status, if written == "common" { 503 } else { 302 });
        assert_has(bed.daemon.log(), &["rule 2 does not name `tid`"]);
    }
}

#[test]
fn google_may_leave_the_scheme_out_and_names_the_hosted_domain() {
    let bed = Bed::with(Played::start(), "", &["when = { hd = 'example.com' }"]);
    let bare = &bed.provider.url["http://".len()..];
    assert_eq!(bed.role_of(json!({"iss": bare, "hd": "example.com"})), "participant");
    assert_eq!(bed.role_of(json!({"iss": bare})), "403");
}

#[test]
fn okta_and_others_keep_claims_in_userinfo() {
    let bed = Bed::start();
    let thin = json!({"groups": ABSENT, "name": ABSENT, "email_verified": ABSENT});
    for (userinfo, role) in [
        (json!({"groups": ["hosts"]}), "moderator"),
        (json!({"email": "ada@example.com", "email_verified": "true"}), "participant"),
        (json!({"email": "eve@evil.test", "email_verified": true}), "403"),
        (json!({"email_verified": true}), "403"),
    ] {
        bed.provider.part().userinfo = userinfo.clone();
        assert_eq!(bed.role_of(thin.clone()), role, "{userinfo}");
    }
    bed.provider.part().userinfo = json!({"email": "ada@example.com"});
    assert_eq!(bed.role_of(json!({"groups": ABSENT, "email": ABSENT})), "403");
}

#[test]
fn zitadel_and_dex_list_other_audiences_and_roles_are_keys() {
    let bed = Bed::with(Played::start(), "", &[&moderator_when("'urn:zitadel:iam:org:project:roles' = 'host'")]);
    let roles = json!({"host": {"2231": "example.com"}});
    let claims = json!({"aud": ["project", "jitsi"], "azp": "jitsi", "urn:zitadel:iam:org:project:roles": roles});
    assert_eq!(bed.role_of(claims), "moderator");
}

#[test]
fn authelia_wants_basic_and_nextcloud_the_body_behind_a_redirect() {
    let both = json!(["client_secret_post", "client_secret_basic"]);
    for (wants, listed, setting, role) in [
        ("basic", both.clone(), "", "moderator"),
        ("post", json!(["client_secret_post"]), "", "moderator"),
        ("post", both.clone(), "client_authentication = 'client_secret_post'", "moderator"),
        ("none", both.clone(), "# no client_secret for a public client", "moderator"),
        ("post", both, "", "401"),
    ] {
        let provider = Played::start();
        provider.part().authentication = wants;
        provider.part().discovery = json!({"token_endpoint_auth_methods_supported": listed});
        provider.part().answers = [("/openid-configuration", (301, format!("{}/moved", provider.url)))].into();
        let bed = Bed::with(provider, setting, USUAL_RULES);
        assert_eq!(bed.role_of(json!({})), role, "{wants} {setting}");
        if role == "401" {
            assert_has(bed.hint(), &["invalid_client", "client_authentication"]);
        }
    }
}

#[test]
fn adfs_has_the_address_in_upn() {
    let bed = Bed::with(
        at("/adfs"),
        "email_claim = 'upn'\nname_claim = 'unique_name'",
        &["when = { upn = '*@example.com' }"],
    );
    let claims =
        json!({"email": ABSENT, "email_verified": ABSENT, "upn": "ada@example.com", "unique_name": "CORP\\ada"});
    let user = json!({"id": "ada", "name": "CORP\\ada", "email": "ada@example.com", "moderator": false});
    assert_eq!(part(&token_in(&bed.sign_in_as(claims)), 1)["context"], json!({"user": user}));
}

#[test]
fn entra_dates_its_tokens_five_minutes_back_by_a_clock_that_may_be_behind() {
    let (bed, dated) = (Bed::with(Played::start(), "token_lifetime = 60", USUAL_RULES), now() - 330);
    assert_eq!(bed.role_of(json!({"iat": dated, "nbf": dated})), "moderator");
}
