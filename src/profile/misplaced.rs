//! Finds a restriction that an order puts where no verifier looks for it.

use crate::base::text::quote;
use crate::json::Object;

/// Verifiers ignore claims that they do not know, so a token that has the `keys` of the claim `home` anywhere else is
/// unrestricted. The claims in `free` hold the issuer's own data, and may hold anything.
pub(super) fn refuse_misplaced(claims: &Object, home: &str, keys: &[&str], free: &[&str]) -> Result<(), String> {
    let misplaced = claims.iter().find(|(name, value)| {
        let looks_like_home = name.split('.').next().is_some_and(|first| first.eq_ignore_ascii_case(home));
        let mut names = value.as_object().into_iter().flat_map(Object::keys).chain([*name]);
        let holds_a_key = names.any(|name| keys.iter().any(|key| name.eq_ignore_ascii_case(key)));
        name.as_str() != home && !free.contains(&name.as_str()) && (looks_like_home || holds_a_key)
    });
    misplaced.map_or(Ok(()), |(name, _)| {
        Err(format!(
            "the claim {} would restrict nothing; restrictions go in the object `{home}`, under {}",
            quote(name),
            keys.join(", ")
        ))
    })
}
