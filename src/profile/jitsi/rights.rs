//! What a token's claims can earn in a room, for comparing a renewed token with the one before.
//!
//! Modules turn claims into rights that outlast the token, such as owning a room or getting past its lobby. Which
//! claims they read is theirs to choose, so every claim counts unless it is known to earn nothing of the kind.

use std::collections::BTreeSet;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::room::canonical;
use super::{Jitsi, is_pattern};
use crate::json::{self, Fields, Json};

/// What `token_affiliation` makes an owner, however the token spells it.
const MODERATOR: &str = "moderator";
const MODERATING_AFFILIATIONS: [&str; 3] = ["owner", "moderator", "teacher"];
/// Who the person is, what a new token replaces at once, and what [`MODERATOR`] stands for.
const EARN_NOTHING: [&str; 11] = [
    "context.matrix.token",
    "context.user.id",
    "context.user.name",
    "context.user.email",
    "context.user.avatar",
    "context.user.moderator",
    "context.user.affiliation",
    "context.features",
    "context.room.regex",
    "context.tenant",
    "email_verified",
];
/// Most claims outside `context` tell one token from another, so there only these and the flags count.
const NAMES_OF_ROLES: [&str; 5] = ["context", "affiliation", "role", "roles", "groups"];
const BYPASSES: [&str; 2] = ["context.user.lobby_bypass=true", "context.user.security_bypass=true"];
/// What JavaScript's `encodeURIComponent` encodes.
const URI_COMPONENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');

impl Jitsi {
    /// One on each line. A token is as good as another if it has all of the other's lines.
    pub(crate) fn rights(&self, claims: &Fields) -> String {
        let (mut gains, mut others) = in_any_room(claims);
        // In a moderated room, `muc_allowners` makes owners by `iss`, and compares `room` and `sub` byte for byte.
        // Outside a tenant, only the `sub` `*` will do.
        for name in ["iss"].into_iter().chain((!self.verify_domain).then_some("sub")) {
            claims.get(name).into_iter().for_each(|claim| collect(name, claim, &mut others));
        }
        let is_exact =
            |name| claims.get(name).and_then(json::identifier).is_some_and(|name| is_as_in_an_address(&name));
        let is_any = claims.get("sub").is_some_and(|sub| sub == "*");
        let exact = [("room", is_exact("room") && !is_pattern(claims)), ("sub", is_exact("sub")), ("any sub", is_any)];
        gains.extend(exact.into_iter().filter(|(_, holds)| *holds).map(|(line, _)| line.into()));
        // `token_lobby_ondemand` lets all others past the lobby, and holds back even a moderator who has this.
        let lobby = claims.get("context").and_then(|context| context.get("user")?.get("lobby")?.as_bool());
        gains.extend((lobby != Some(true)).then(|| "no lobby".into()));
        // A claim of unknown meaning may just as well restrict. With their number as a line, a token that has more of
        // them is not as good.
        gains.insert(format!("others {}", others.iter().filter(|line| !BYPASSES.contains(&line.as_str())).count()));
        Vec::from_iter(&gains | &others).join("\n")
    }
}

/// Prosody has the client's percent-encoded name, in lower case.
fn is_as_in_an_address(name: &str) -> bool {
    name == utf8_percent_encode(&canonical(name), URI_COMPONENT).to_string().to_ascii_lowercase()
}

/// What is known to add a right, and the other claims that count.
fn in_any_room(claims: &Fields) -> (BTreeSet<String>, BTreeSet<String>) {
    let (mut gains, mut others) = (BTreeSet::new(), BTreeSet::new());
    let of_user = |name| claims.get("context")?.get("user")?.get(name);
    let affiliation = of_user("affiliation");
    if of_user("moderator").is_some_and(is_true)
        || affiliation.is_some_and(|own| MODERATING_AFFILIATIONS.iter().any(|name| own == *name))
    {
        gains.insert(MODERATOR.to_owned());
    } else if let Some(affiliation) = affiliation.filter(|own| *own != "member") {
        collect("affiliation", affiliation, &mut others);
    }
    for (name, value) in claims.entries() {
        if NAMES_OF_ROLES.contains(&name) || is_true(value) {
            collect(name, value, &mut others);
        }
    }
    // `muc_flip` hands on the rights of whoever is in the room under the same id.
    let flips = claims.get("context").and_then(|context| context.get("features")?.get("flip")).is_some_and(is_true);
    of_user("id").filter(|_| flips).into_iter().for_each(|id| collect("flip", id, &mut gains));
    (gains, others)
}

fn collect(path: &str, value: &Json, rights: &mut BTreeSet<String>) {
    match value {
        _ if EARN_NOTHING.contains(&path) => {}
        Json::Null | Json::Bool(false) => {}
        Json::String(text) if text == "false" || text.is_empty() => {}
        Json::Array(items) => items.iter().for_each(|item| collect(path, item, rights)),
        Json::Object(fields) => {
            fields.entries().into_iter().for_each(|(name, value)| collect(&format!("{path}.{name}"), value, rights));
        }
        // "true" stays text, since some modules want the boolean. A long name would be repeated for each value below it.
        _ => drop(rights.insert(format!("{}={value}", path.escape_debug().take(64).collect::<String>()))),
    }
}

fn is_true(value: &Json) -> bool {
    value.as_bool() == Some(true) || value == "true"
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn of(claims: Value) -> String {
        let (gains, others) = in_any_room(&claims.as_object().unwrap().into());
        Vec::from_iter(&gains | &others).join("\n")
    }

    #[test]
    fn a_moderator_is_one_right_however_it_is_spelt() {
        for user in [json!({"moderator": true}), json!({"moderator": "true"}), json!({"affiliation": "teacher"})] {
            assert_eq!(of(json!({"context": {"user": user}})), "moderator");
        }
        for user in [json!({"moderator": "false"}), json!({"moderator": 1}), json!({"affiliation": "member"})] {
            assert_eq!(of(json!({"context": {"user": user}})), "");
        }
    }

    #[test]
    fn what_changes_at_every_renewal_is_no_right() {
        let context = json!({"user": {"id": 1, "name": "Ada", "lobby_bypass": false}, "features": {"recording": true}});
        assert_eq!(of(json!({"jti": "j", "exp": 9, "sid": "s", "email_verified": true, "context": context})), "");
    }

    #[test]
    fn who_may_take_over_a_device_has_that_user_s_rights() {
        assert_eq!(of(json!({"context": {"user": {"id": "ada"}, "features": {"flip": "true"}}})), r#"flip="ada""#);
    }

    #[test]
    fn any_other_claim_may_be_one_and_none_can_pose_as_a_moderator() {
        let context = json!({"user": {"lobby_bypass": true, "a\nmoderator\n": "\nmoderator"}});
        assert_eq!(
            of(json!({"moderator": true, "roles": ["a", 2], "context": context})).lines().collect::<Vec<_>>(),
            [
                r#"context.user.a\nmoderator\n="\nmoderator""#,
                "context.user.lobby_bypass=true",
                "moderator=true",
                r#"roles="a""#,
                "roles=2"
            ]
        );
    }
}
