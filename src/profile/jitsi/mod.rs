//! Jitsi Meet's tokens: the rules of login here, and those of a join in [`join`].

mod join;
mod link;
mod pattern;
mod rights;
mod room;
mod signed_in;
mod terms;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use serde_json::json;

use super::mint::new_jti;
use super::{Dialect, Forwarded, Marks, Mint, Profile, Request, Times, User};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text;
use crate::json::{self, Fields, Json, Object};
use crate::jws::Content;
use crate::refusal::{Checks, Code, Refusal};

pub(crate) use link::SitePath;
pub use room::Room;
pub(crate) use room::{canonical, decode_once};
pub(crate) use signed_in::{FEATURES, SIGN_IN_CLAIM, features, logout_names, sign_in_claim};
pub(crate) use terms::Terms;

const NBF_LEEWAY: i64 = 30;
const DEFAULT_LIFETIME: i64 = 3600;

pub(crate) const DIALECT: Dialect = Dialect {
    name: "jitsi",
    settings: &[
        "app_id",
        "asap_accepted_issuers",
        "asap_accepted_audiences",
        "asap_require_room_claim",
        "allow_empty_token",
        "enable_domain_verification",
        "muc_mapper_domain_base",
        "muc_mapper_domain_prefix",
        "muc_mapper_domain",
        "token_regex_enabled",
        "token_regex_room_max_length",
        "domain_aliases",
        "site_path",
        "client_id_as_audience",
        "allow_wildcards",
        "accepted_types",
        "bind_kid_to_tenant",
        "single_use",
        "system_of",
        "sign_in",
    ],
    variables: &[],
    algorithms: &crate::jws::Algorithm::ALL,
    strict_form: false,
    marks: |claims| Marks::of(claims.has("room") && claims.has("iss"), claims.has("context")),
    build: |realm, settings| Ok(Box::new(Jitsi::new(realm, settings)?)),
};

#[derive(Clone)]
pub(crate) struct Jitsi {
    app_id: String,
    issuers: Vec<String>,
    audiences: Vec<String>,
    /// The values of `sub` that mean "outside any tenant", in lower case, the base domain first.
    base_domains: Vec<String>,
    pub(crate) site_path: SitePath,
    client_id_as_audience: bool,
    require_room: bool,
    allow_empty_token: bool,
    verify_domain: bool,
    allow_wildcards: bool,
    patterns_enabled: bool,
    longest_pattern_room: usize,
    times: Times,
}

impl Jitsi {
    fn new(realm: &str, settings: &Settings) -> Result<Self, ConfigError> {
        let app_id = settings.required_string("app_id")?.to_owned();
        let provider = settings.string("oidc_issuer")?;
        if provider.is_some() && !settings.has("asap_accepted_audiences") {
            let problem =
                "needs `asap_accepted_audiences`, such as your client id, or its tokens for any other app would pass";
            return Err(settings.error("oidc_issuer", problem));
        }
        let usual_issuers = [app_id.as_str()].into_iter().chain(provider).map(String::from).collect();
        let accepted = |key, default: Vec<String>| match settings.list(key)? {
            Some(list) if list.is_empty() => Err(settings.error(key, "is empty, so no token could pass")),
            list => Ok(list.unwrap_or(default)),
        };
        Ok(Self {
            issuers: accepted("asap_accepted_issuers", usual_issuers)?,
            audiences: accepted("asap_accepted_audiences", vec!["*".into()])?,
            app_id,
            base_domains: base_domains(realm, settings)?,
            site_path: SitePath::read(settings)?,
            client_id_as_audience: settings.boolean("client_id_as_audience", false)?,
            require_room: settings.boolean("asap_require_room_claim", true)?,
            allow_empty_token: settings.boolean("allow_empty_token", false)?,
            verify_domain: settings.boolean("enable_domain_verification", true)?,
            allow_wildcards: settings.boolean("allow_wildcards", true)?,
            patterns_enabled: settings.boolean("token_regex_enabled", true)?,
            longest_pattern_room: settings.integer("token_regex_room_max_length", 1..=65_536)?.unwrap_or(128) as usize,
            times: Times::new(settings, NBF_LEEWAY)?,
        })
    }

    /// The options that the shim also reads from Prosody, for sessions without a token.
    pub(crate) fn shared_options(&self) -> [(&'static str, bool); 3] {
        [
            ("allow_empty_token", self.allow_empty_token),
            ("enable_domain_verification", self.verify_domain),
            ("asap_require_room_claim", self.require_room),
        ]
    }

    /// Options that stay in Prosody for the way back, each with the values that this realm takes.
    pub(crate) fn named_options(&self) -> [(&'static str, &[String]); 4] {
        [
            ("app_id", std::slice::from_ref(&self.app_id)),
            ("asap_accepted_issuers", &self.issuers),
            ("asap_accepted_audiences", &self.audiences),
            ("muc_mapper_domain_base", &self.base_domains),
        ]
    }

    /// Whether `sub` is what keeps every token inside its tenant.
    pub(crate) fn enforces_tenants(&self) -> bool {
        self.verify_domain && self.require_room
    }

    fn check_issuer(&self, claim: Option<&Json>, checks: &mut Checks) {
        let outcome = match claim {
            None => Err(Refusal::new(Code::IssMissing, "'iss' claim is missing")),
            Some(issuer) => Refusal::unless(accepts(&self.issuers, issuer), Code::IssInvalid, "invalid 'iss' claim"),
        };
        checks.record("iss", "asap_accepted_issuers, else app_id", outcome, || {
            (json::show(claim), describe(&self.issuers))
        });
    }

    fn check_audience(&self, claims: &Fields, checks: &mut Checks) {
        let by_client_id = self.client_id_as_audience && !claims.has("aud") && claims.has("client_id");
        let name = if by_client_id { "client_id" } else { "aud" };
        let claim = claims.get(name);
        let accepted = |audience| accepts(&self.audiences, audience);
        let outcome = match claim {
            None => Err(Refusal::new(Code::AudMissing, "'aud' claim is missing").with_hint(match claims.has("client_id") {
                true => "It has client_id, as Cognito's access tokens do. To go by that, set client_id_as_audience = true.",
                false => "",
            })),
            Some(audience) => {
                let listed = || audience.as_array().is_some_and(|list| list.iter().any(accepted));
                Refusal::unless(accepted(audience) || listed(), Code::AudInvalid, "invalid 'aud' claim")
            }
        };
        checks.record(name, "asap_accepted_audiences", outcome, || (json::show(claim), describe(&self.audiences)));
    }

    fn check_room_claim(&self, claim: Option<&Json>, checks: &mut Checks) {
        let outcome = match claim {
            None if !self.require_room => Ok(()),
            None => Err(Refusal::new(Code::RoomMissing, "room claim is missing").with_condition("not-authorized")),
            Some(room) => Refusal::unless(json::identifier(room).is_some(), Code::RoomInvalid, "invalid 'room' claim"),
        };
        let expected = if self.require_room { "a room name or \"*\"" } else { "a room name, \"*\" or nothing" };
        checks.record("room", "asap_require_room_claim", outcome, || (json::show(claim), expected.into()));
    }

    fn check_wildcards(&self, claims: &Fields, checks: &mut Checks) {
        let star = ["room", "sub"].into_iter().find(|name| claims.get(name).is_some_and(|claim| claim == "*"));
        let outcome =
            Refusal::unless(star.is_none() && !is_pattern(claims), Code::WildcardRefused, "Wildcards are not allowed");
        checks.record(star.unwrap_or("room"), "allow_wildcards", outcome, || {
            let pattern = if is_pattern(claims) { " as a pattern" } else { "" };
            (json::show(claims.get(star.unwrap_or("room"))) + pattern, "neither \"*\" nor a pattern".into())
        });
    }
}

impl Profile for Jitsi {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        let claims = &token.claims;
        self.check_issuer(claims.get("iss"), checks);
        self.check_audience(claims, checks);
        self.check_room_claim(claims.get("room"), checks);
        let sub = claims.get("sub");
        let outcome = match sub {
            None => Err(Refusal::new(Code::SubMissing, "sub claim is missing").with_condition("not-authorized")),
            Some(sub) => Refusal::unless(sub.as_str().is_some(), Code::SubInvalid, "invalid 'sub' claim"),
        };
        checks.record("sub", "", outcome, || (json::show(sub), "a string".into()));
        if !self.allow_wildcards {
            self.check_wildcards(claims, checks);
        }
    }

    fn authorize(&self, claims: &Fields, request: &Request, checks: &mut Checks) {
        match request {
            Request::Room(room) => {
                self.check_join(claims, room, checks);
                signed_in::check_tenant(claims, room, checks);
            }
            Request::Json(_) => {
                checks
                    .refuse("request", Refusal::bad_request("a Jitsi realm takes `room` and `tenant`, not `request`"));
            }
        }
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        if self.require_room && order.room.is_none() && !order.claims.contains_key("room") {
            return Err("this realm's tokens need a room: give its name, or '*' for any".into());
        }
        let named = |list: &[String]| list.iter().find(|entry| *entry != "*").cloned();
        let issuer = if accepts(&self.issuers, &self.app_id.as_str().into()) { None } else { named(&self.issuers) };
        let mut user =
            json!({"id": order.user, "name": order.name, "email": order.email, "moderator": order.moderator});
        json::drop_nulls(&mut user);
        let user = Some(user).filter(|user| *user != json!({}));
        let features = Some(&order.features).filter(|features| !features.is_empty());
        let tenant =
            order.tenant.as_deref().filter(|tenant| !tenant.is_empty()).map(|tenant| self.tenant_claim_for(tenant));
        Ok(order.claims_over(json!({
            "iss": issuer.as_ref().unwrap_or(&self.app_id),
            "aud": named(&self.audiences).unwrap_or_else(|| "jitsi".into()),
            "sub": tenant.as_ref().or(self.base_domains.first()),
            "room": order.room.as_deref().map(|room| self.room_claim_for(room, tenant.as_deref())),
            "iat": now,
            "exp": now + order.lifetime.unwrap_or(self.times.default_lifetime(DEFAULT_LIFETIME)),
            "jti": new_jti(),
            // The client expects one, if only an empty one.
            "context": {"user": user, "features": features},
        })))
    }

    fn read_forwarded<'a>(&self, call: &Forwarded<'a>) -> Result<(Option<Cow<'a, str>>, Request), Refusal> {
        let token = call.bearer().or_else(|| call.parameter("jwt")).or_else(|| call.parameter("token"));
        Ok((token, self.site_path.room_at(call.path)?.into()))
    }

    fn user<'a>(&self, claims: &'a Fields) -> User<'a> {
        let user = claims.get("context").and_then(|context| context.get("user"));
        let field = |name| user.and_then(|user| user.get(name)).and_then(json::identifier);
        let top = |name| claims.get(name).and_then(json::identifier);
        if user.is_none() && !claims.has("room") {
            // An identity provider's token, whose `sub` is the user.
            return User { id: top("user_id").or_else(|| top("sub")), name: top("name"), email: top("email") };
        }
        User { id: field("id").or_else(|| top("user_id")), name: field("name"), email: field("email") }
    }

    fn allows_empty_token(&self) -> bool {
        self.allow_empty_token
    }
}

fn base_domains(realm: &str, settings: &Settings) -> Result<Vec<String>, ConfigError> {
    let mut domains = vec![settings.string("muc_mapper_domain_base")?.unwrap_or(realm).to_owned()];
    domains.extend(settings.list("domain_aliases")?.unwrap_or_default());
    // Stock compares "<prefix>.<sub>" with the MUC's own name.
    let prefix = settings.string("muc_mapper_domain_prefix")?.unwrap_or("conference");
    let muc_parent = settings.string("muc_mapper_domain")?.and_then(|muc| muc.strip_prefix(prefix)?.strip_prefix('.'));
    domains.extend(muc_parent.filter(|parent| *parent != domains[0]).map(String::from));
    Ok(domains.iter().map(|domain| domain.to_lowercase()).collect())
}

fn accepts(accepted: &[String], claim: &Json) -> bool {
    !matches!(claim, Json::Null) && accepted.iter().any(|entry| entry == "*" || claim == entry.as_str())
}

fn describe(accepted: &[String]) -> String {
    if accepted.iter().any(|entry| entry == "*") { "any value".into() } else { text::quote_all(accepted) }
}

fn is_pattern(claims: &Fields) -> bool {
    let flag = claims.get("context").and_then(|context| context.get("room")?.get("regex"));
    flag.is_some_and(|flag| flag.as_bool() == Some(true) || flag == "true")
}
