//! The rules on a token's header. `jwk`, `jku` and `x5u` are never read.

use super::{Circumstances, Realm};
use crate::base::text::{self, quote};
use crate::json::{self, Fields, Json};
use crate::jws::{Algorithm, Content, Unverified};
use crate::refusal::{Checks, Code, Refusal};

impl Realm {
    /// The algorithm to verify with, unless the header rules verifying out.
    pub(super) fn check_header(
        &self,
        token: &Unverified<'_>,
        circumstances: Circumstances<'_>,
        checks: &mut Checks,
    ) -> Option<Algorithm> {
        let (header, keys) = (token.header(), &self.config.keys);
        let bad_form = self.config.dialect.strict_form && token.is_irregular();
        checks.record("form", "", Refusal::unless(!bad_form, Code::TokenMalformed, "Invalid token"), || {
            let held = if bad_form { "padding or faulty JSON" } else { "three base64url parts" };
            (held.into(), "a compact JWS".into())
        });
        if let Some(crit) = header.get("crit") {
            let refusal = Refusal::new(Code::CritUnsupported, "Invalid token");
            checks.record("crit", "", Err(refusal), || {
                (json::show(Some(crit)), "nothing, as no extension is understood".into())
            });
        }
        let named = header.get("alg").and_then(Json::as_str);
        let algorithm = keys.algorithms.iter().copied().find(|algorithm| Some(algorithm.name()) == named);
        let kid_decides = keys.finds_by_kid() && keys.fixed.is_empty() && circumstances.key.is_none();
        let needs_kid = kid_decides && algorithm.map_or(keys.secrets.is_empty(), |algorithm| !algorithm.is_hmac());
        let set_decides = keys.has_key_set() && algorithm.is_some() && !header.has("kid");
        let lacks_kid = needs_kid && !set_decides && token.untrusted().kid().is_none();
        if needs_kid && !set_decides {
            let outcome = Refusal::unless(!lacks_kid, Code::KidMissing, super::signature::NO_KID);
            checks.record(
                "kid",
                super::signature::KID_SETTINGS,
                outcome.map_err(|refusal| self.advise_on_alg(refusal, named)),
                || (json::show(header.get("kid")), "a string that names a key".into()),
            );
        }
        self.check_type(header, checks);
        let outcome = Refusal::unless(algorithm.is_some(), Code::AlgInvalid, "Invalid or incorrect alg");
        checks.record(
            "alg",
            "signature_algorithm",
            outcome.map_err(|refusal| self.advise_on_alg(refusal, named)),
            || (json::show(header.get("alg")), Algorithm::list(&keys.algorithms)),
        );
        algorithm.filter(|_| !lacks_kid)
    }

    pub(super) fn check_kid_binding(&self, token: &Content, checks: &mut Checks) {
        let has_key_pair = || {
            token.header.get("alg").and_then(Json::as_str).and_then(Algorithm::named).is_none_or(|alg| !alg.is_hmac())
        };
        if !self.config.bind_kid_to_tenant || !has_key_pair() {
            return;
        }
        let sub = token.claims.get("sub").and_then(Json::as_str).unwrap_or_default();
        let bound = token.kid().and_then(|kid| kid.strip_prefix(sub)).is_some_and(|rest| rest.starts_with('/'));
        let outcome = Refusal::unless(bound, Code::KidTenantMismatch, "The key does not belong to the token's tenant");
        checks.record("kid", "bind_kid_to_tenant", outcome, || {
            (json::show(token.header.get("kid")), format!("a kid that starts with {}", quote(&format!("{sub}/"))))
        });
    }

    fn check_type(&self, header: &Fields, checks: &mut Checks) {
        let (claim, others, strict) = (header.get("typ"), &self.config.accepted_types, self.config.dialect.strict_form);
        let accepted = match claim {
            None => !strict,
            Some(Json::String(typ)) if !strict => {
                typ.eq_ignore_ascii_case("JWT") || others.iter().any(|other| typ.eq_ignore_ascii_case(other))
            }
            Some(typ) => typ == "JWT",
        };
        let setting = if strict { "" } else { "accepted_types" };
        checks.record("typ", setting, Refusal::unless(accepted, Code::TypInvalid, "Invalid typ"), || {
            (json::show(claim), text::quote_all(&[&["JWT".to_owned()], &others[..]].concat()))
        });
    }

    fn advise_on_alg(&self, refusal: Refusal, named: Option<&str>) -> Refusal {
        let possible =
            |algorithm: Algorithm| algorithm.is_hmac() && self.config.dialect.algorithms.contains(&algorithm);
        if named.and_then(Algorithm::named).is_some_and(possible) && self.config.keys.secrets.is_empty() {
            return refusal.with_hint("This token is signed with a shared secret, and the realm uses app_secret only if signature_algorithm lists an HS algorithm.");
        }
        refusal
    }
}
