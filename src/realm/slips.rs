//! Guesses at why a signature or a key look-up failed.
//!
//! For the `explain` command alone: over HTTP, guesses about the secret would tell a stranger about the secret.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD_INDIFFERENT};

use super::{Explanation, Realm};
use crate::jws::{Algorithm, Unverified};
use crate::keys::{KidHash, Wanted};
use crate::refusal::Code;

impl Realm {
    pub(crate) async fn add_guesses(&self, token: &str, explanation: &mut Explanation) {
        let Ok(token) = Unverified::parse(token) else { return };
        let Some(algorithm) = token.header().get("alg").and_then(|name| Algorithm::named(name.as_str()?)) else {
            return;
        };
        for check in &mut explanation.checks {
            let guess = match check.code {
                Some(Code::SignatureInvalid) => self.guess_secret(&token, algorithm),
                Some(Code::KeyUnknown) => self.guess_file_name(&token, algorithm).await,
                _ => None,
            };
            if let Some(guess) = guess {
                check.advice = guess;
            }
        }
    }

    fn guess_secret(&self, token: &Unverified<'_>, algorithm: Algorithm) -> Option<String> {
        let mut variants = self.config.keys.secrets.iter().flat_map(|secret| variants_of(secret.text().expose()));
        variants.find(|(bytes, _)| token.is_signed_by(algorithm, bytes)).map(|(_, slip)| slip.into())
    }

    async fn guess_file_name(&self, token: &Unverified<'_>, algorithm: Algorithm) -> Option<String> {
        let kid = token.untrusted().kid()?;
        for slipped in [format!("{kid}\n"), format!("{kid}\r\n")] {
            if self.find_key(&Wanted::named(&slipped, algorithm)).await.is_ok() {
                let (wrong, right) = (KidHash::of(&slipped).file_name(), KidHash::of(kid).file_name());
                return Some(format!(
                    "The key's file is named from the kid with a newline after it, as `echo` without -n writes it. Rename {wrong} to {right}."
                ));
            }
        }
        None
    }
}

fn variants_of(secret: &str) -> Vec<(Vec<u8>, &'static str)> {
    const NEWLINE: &str = "The issuer's secret has a stray newline at its end. Trim it there.";
    const QUOTES: &str = "The issuer's secret has quotes around it, as from an .env file. Remove them there.";
    const DECODED: &str = "The issuer base64-decoded the secret. It must sign with the secret's text as it is.";
    let text = |variant: &str| Some(variant.as_bytes().to_vec());
    let variants = [
        (text(&format!("{secret}\n")), NEWLINE),
        (text(&format!("{secret}\r\n")), NEWLINE),
        (text(&format!("{secret}\r")), NEWLINE),
        (text(&format!("{secret} ")), "The issuer's secret has a stray space at its end. Trim it there."),
        (text(&format!("\"{secret}\"")), QUOTES),
        (text(&format!("'{secret}'")), QUOTES),
        (text(secret.trim()), "app_secret has a stray newline or space that the issuer's secret lacks. Trim it here."),
        (
            text(secret.trim().trim_matches(['"', '\''])),
            "app_secret has quotes that the issuer's secret lacks. Remove them here.",
        ),
        (STANDARD_NO_PAD_INDIFFERENT.decode(secret).ok(), DECODED),
        (URL_SAFE_NO_PAD_INDIFFERENT.decode(secret).ok(), DECODED),
        (hex::decode(secret).ok(), "The issuer hex-decoded the secret. It must sign with the secret's text as it is."),
        (
            text(&STANDARD.encode(secret)),
            "The issuer signs with the base64 form of the secret. Give both sides the same text.",
        ),
    ];
    variants.into_iter().filter_map(|(bytes, slip)| Some((bytes?, slip))).collect()
}
