//! What the provider says of a person: the ID token's claims, filled in from userinfo.

use serde_json::Value;

use crate::base::text;
use crate::config::sign_in::UserClaims;
use crate::json::Object;

/// They say nothing of the person, and some hold a credential.
const NOT_SHOWN: &[&str] = &[
    "_claim_sources",
    "access_token",
    "aio",
    "at_hash",
    "aud",
    "auth_time",
    "azp",
    "c_hash",
    "exp",
    "iat",
    "id_token",
    "iss",
    "jti",
    "nbf",
    "nonce",
    "refresh_token",
    "rh",
    "s_hash",
    "session_state",
    "sid",
    "uti",
];
const MOST_SHOWN: usize = 40;

pub(crate) struct Person {
    claims: Object,
    /// The claims that the provider has, and has left out.
    withheld: Vec<String>,
}

impl Person {
    pub(crate) fn new(mut id_token: Object, mut userinfo: Object) -> Self {
        let mut withheld = Vec::new();
        for source in [&mut id_token, &mut userinfo] {
            source.retain(|_, value| !value.is_null());
            withheld.extend(
                source.get("_claim_names").and_then(Value::as_object).into_iter().flat_map(Object::keys).cloned(),
            );
            // Entra's other way to say that there are too many.
            withheld.extend(source.contains_key("hasgroups").then(|| "groups".into()));
        }
        // `email_verified` speaks of the address beside it, and of no other.
        let email = id_token.get("email").or(userinfo.get("email")).cloned();
        for source in [&mut id_token, &mut userinfo] {
            if source.get("email") != email.as_ref() {
                source.remove("email_verified");
            }
        }
        fill_in(&mut id_token, userinfo);
        Self { claims: id_token, withheld }
    }

    /// `name` is a claim's whole name, or else a dotted path.
    pub(super) fn claim(&self, name: &str) -> Option<&Value> {
        find(&self.claims, name)
    }

    pub(super) fn is_withheld(&self, name: &str) -> bool {
        let is_within =
            |claim: &String| name.strip_prefix(claim).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        self.withheld.iter().any(is_within)
    }

    pub(super) fn has_verified_email(&self) -> bool {
        self.claims.get("email_verified").is_some_and(|flag| flag == true || flag == "true")
    }

    /// What an operator would know them by.
    pub(super) fn names(&self, user: &UserClaims) -> Vec<String> {
        let text = |claim: &String| self.claim(claim)?.as_str().map(String::from);
        [&user.name, &user.email, &user.id].into_iter().filter_map(text).collect()
    }

    /// For a hint.
    pub(super) fn describe(&self) -> String {
        let shown = self.claims.iter().filter(|(name, _)| !NOT_SHOWN.contains(&name.as_str()));
        let shown: Vec<String> =
            shown.map(|(name, value)| format!("{} = {}", text::clip(name), text::clip(&value.to_string()))).collect();
        match shown.split_at(shown.len().min(MOST_SHOWN)) {
            ([], _) => "none".into(),
            (first, []) => first.join(", "),
            (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
        }
    }
}

/// Within objects too, since a dotted path names a claim as well as a whole name does.
fn fill_in(claims: &mut Object, more: Object) {
    for (name, value) in more {
        match (claims.entry(name).or_insert(Value::Null), value) {
            (Value::Object(own), Value::Object(more)) => fill_in(own, more),
            (own @ Value::Null, value) => *own = value,
            _ => {}
        }
    }
}

/// A step may hold dots itself, as the client's id does in Keycloak's `resource_access.<client>.roles`.
fn find<'a>(object: &'a Object, path: &str) -> Option<&'a Value> {
    let below = |(dot, _)| find(object.get(&path[..dot])?.as_object()?, &path[dot + 1..]);
    object.get(path).or_else(|| path.match_indices('.').find_map(below))
}
