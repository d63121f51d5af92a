//! A key that one of Prosody's modules put on a session, to be used in place of the realm's own.

use crate::base::text::Secret;
use crate::jws::{HmacSecret, PublicKey};
use crate::keys::Key;
use crate::refusal::{Code, Refusal};

pub(crate) enum GivenKey {
    Public(PublicKey),
    /// Element signs with a word that everyone knows, and the module that sets it then asks Matrix.
    Placeholder(HmacSecret),
}

impl GivenKey {
    /// A damaged key, or the error page that a module got in place of one, must not become a secret: anyone could sign
    /// with it. So a placeholder is one short word.
    pub(crate) fn read(text: &str) -> Result<Self, Refusal> {
        let is_word = (1..=64).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>{}[]\"".contains(&byte))
            && !text.contains("-----");
        match Key::read(text.as_bytes()) {
            Ok(key) => Ok(Self::Public(key.into_public())),
            Err(_) if is_word => Ok(Self::Placeholder(HmacSecret::new(Secret::new(text)))),
            Err(why) => Err(Refusal::new(Code::KeyUnknown, "could not obtain public key")
                .with_hint(format!("session.public_key cannot be used: {why}"))),
        }
    }

    pub(crate) fn is_placeholder(&self) -> bool {
        matches!(self, Self::Placeholder(_))
    }
}
