//! SkyWay Admin Auth Tokens, which open an application's server-side APIs as a whole.
//!
//! They share the application's secret with the clients' tokens. As a dialect of their own they get a realm of their
//! own, so that a check without a `request` cannot take one kind for the other.

use std::borrow::Cow;

use serde_json::json;

use super::{DEFAULT_LIFETIME, check_iat, check_three_days};
use crate::json::{Field, Fields, Object};
use crate::jws::{Algorithm, Content};
use crate::profile::mint::{new_jti, parse_uuid};
use crate::profile::{Dialect, Forwarded, Marks, Mint, Profile, Request, Times};
use crate::profile::{check_equal, read_request, record_grant};
use crate::refusal::{Checks, Code, Refusal};

pub(in crate::profile) const DIALECT: Dialect = Dialect {
    name: "skyway-admin",
    settings: &["app_id"],
    variables: &[],
    algorithms: &[Algorithm::Hs256],
    strict_form: true,
    // Other issuers write an `appId` too, beside claims that this token lacks.
    marks: |claims| {
        Marks::of(false, claims.has("appId") && !["scope", "iss", "aud"].iter().any(|name| claims.has(name)))
    },
    build: |_, settings| {
        Ok(Box::new(Admin { app_id: settings.required_string("app_id")?.into(), times: Times::strict(settings)? }))
    },
};

struct Admin {
    app_id: String,
    times: Times,
}

impl Admin {
    fn check_form(&self, claims: &Fields, checks: &mut Checks) {
        let unscoped = !claims.has("scope");
        checks.record(
            "scope",
            "",
            Refusal::unless(unscoped, Code::WrongDialect, "Token is for another service"),
            || (if unscoped { "nothing" } else { "a client's rights" }.into(), "nothing in an admin's token".into()),
        );
        let random = |jti: &uuid::Uuid| jti.get_version_num() == 4;
        let jti = Field::of(claims, "jti");
        checks.shape("jti", jti.read("a UUID of version 4", |jti| parse_uuid(jti.as_str()?).filter(random)));
        checks.shape("iat", Field::of(claims, "iat").number());
        check_equal("appId", claims.get("appId"), ("app_id", &self.app_id), Code::AppMismatch, checks);
    }
}

impl Profile for Admin {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_times(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        self.times.check(claims, now, checks);
        check_iat(claims, now, checks);
        check_three_days(claims, now, "", checks);
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        self.check_form(&token.claims, checks);
    }

    fn authorize(&self, _: &Fields, request: &Request, checks: &mut Checks) {
        let request = request.to_json();
        let Some(asked) = read_request(&request, Field::entries, checks) else { return };
        let grant = if asked.is_empty() { Ok(()) } else { Err("the admin APIs, and none of a client's rights".into()) };
        record_grant("the token", grant, || "an empty request, or none".into(), checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        order.restrict(&[], &["iat", "exp", "appId", "scope"])?;
        let exp = now + order.lifetime.unwrap_or(self.times.default_lifetime(DEFAULT_LIFETIME));
        let claims = order.claims_over(json!({"jti": new_jti(), "iat": now, "exp": exp, "appId": self.app_id}));
        let mut checks = Checks::default();
        self.check_times(&Fields::from(&claims), now, &mut checks);
        checks.verdict().map(|()| claims).map_err(|refusal| refusal.hint().into())
    }

    fn read_forwarded<'a>(&self, call: &Forwarded<'a>) -> Result<(Option<Cow<'a, str>>, Request), Refusal> {
        Ok((call.bearer(), json!({}).into()))
    }
}
