//! What a token's header says about the key that signed it.

use super::{KidHash, certificate};
use crate::json::{Fields, Json};
use crate::jws::Algorithm;

pub(crate) struct Wanted<'a> {
    pub(crate) kid: Option<&'a str>,
    /// Of `x5t` and `x5t#S256`, which count only where there is no `kid`.
    pub(super) thumbprints: Vec<String>,
    pub(super) algorithm: Algorithm,
}

impl<'a> Wanted<'a> {
    pub(crate) fn by(header: &'a Fields, algorithm: Algorithm) -> Self {
        let text = |name| header.get(name).and_then(Json::as_str);
        if let Some(kid) = text("kid") {
            return Self::named(kid, algorithm);
        }
        let thumbprints = certificate::THUMBPRINTS.into_iter().filter_map(text).map(certificate::plain_thumbprint);
        Self { kid: None, thumbprints: thumbprints.collect(), algorithm }
    }

    pub(crate) fn named(kid: &'a str, algorithm: Algorithm) -> Self {
        Self { kid: Some(kid), thumbprints: Vec::new(), algorithm }
    }

    /// The same for every token that would get the same answer from a key set.
    pub(super) fn id(&self) -> KidHash {
        KidHash::of(&format!("{:?}", (self.kid, &self.thumbprints, self.algorithm.name())))
    }
}
