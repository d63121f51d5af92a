//! A sign-in under way. It lives in a sealed cookie of the browser that began it, and nowhere on the server.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::trip::Trip;
use crate::base::text::Secret;
use crate::config::sign_in::SignInConfig;
use crate::refusal::{Code, Refusal};

pub(super) const LIFETIME_SECONDS: i64 = 600;
/// Of all attempts in one `Cookie` header. nginx refuses a header of over 8 KiB, and the site has cookies of its own.
pub(super) const MOST_COOKIE_BYTES: usize = 5900;
/// Bounds the answer to a header full of tiny cookies that were never ours.
const MOST_DROPPED_AT_ONCE: usize = 32;
const STATE_CHARS: usize = 43;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Attempt {
    /// Names the cookie, and picks its key.
    #[serde(skip)]
    pub(super) state: String,
    pub(super) started_at_ms: i64,
    pub(super) nonce: String,
    /// PKCE's.
    pub(super) verifier: String,
    pub(super) trip: Trip,
}

/// Makes and reads the cookies of one realm.
pub(super) struct Jar {
    root_key: Prk,
    prefix: &'static str,
    path: String,
}

impl Attempt {
    pub(super) fn new(trip: Trip, now_ms: i64) -> Self {
        Self { state: random(), started_at_ms: now_ms, nonce: random(), verifier: random(), trip }
    }

    pub(super) fn challenge(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(&self.verifier))
    }

    pub(super) fn check_is_fresh(&self, now_ms: i64) -> Result<(), Refusal> {
        let age = (now_ms - self.started_at_ms) / 1000;
        match age.abs() < LIFETIME_SECONDS {
            true => Ok(()),
            false => Err(invalid(format!("the attempt began {age} s ago, and lasts for {LIFETIME_SECONDS} s"))),
        }
    }
}

impl Jar {
    pub(super) fn new(realm: &str, signing_key: &[u8], config: &SignInConfig) -> Self {
        // Anyone can get a cookie, and try guesses at a weak signing secret on it. The client's secret spoils that.
        // With the provider and the client in the key too, no attempt is finished at another after a reload.
        let client_secret = config.client_secret.as_ref().map_or("", Secret::expose);
        let parts = [realm, &config.issuer, &config.client_id, client_secret].map(str::as_bytes);
        let with_length = |part: &[u8]| [&(part.len() as u64).to_be_bytes(), part].concat();
        let material: Vec<u8> = parts.into_iter().chain([signing_key]).flat_map(with_length).collect();
        // No neighbouring subdomain can plant a cookie with this prefix, for which browsers want HTTPS and `Path=/`.
        let (prefix, path) = match config.url.scheme() {
            "https" => ("__Host-roomkey-", "/"),
            _ => ("roomkey-", config.url.path()),
        };
        Self { root_key: Salt::new(HKDF_SHA256, b"roomkey sign-in").extract(&material), prefix, path: path.into() }
    }

    /// The `Set-Cookie` values that add an attempt to those in `header`, and drop the oldest to make room.
    pub(super) fn add(&self, attempt: &Attempt, header: &str) -> Vec<String> {
        let sealed = self.seal(attempt);
        let size = |state: &str, value: &str| self.prefix.len() + state.len() + value.len() + "=; ".len();
        // One that does not open is from another realm or an earlier key, and counts as the oldest.
        let started = |state, value| self.open(state, value).map(|attempt| attempt.started_at_ms);
        let mut held: Vec<_> =
            self.cookies(header).map(|(state, value)| (started(state, value), state, value)).collect();
        held.sort_by_key(|(started, ..)| *started);
        let mut total =
            size(&attempt.state, &sealed) + held.iter().map(|cookie| size(cookie.1, cookie.2)).sum::<usize>();
        let mut cookies = vec![self.set_cookie(&attempt.state, &sealed, LIFETIME_SECONDS)];
        for (_, state, value) in held.into_iter().take(MOST_DROPPED_AT_ONCE) {
            if total > MOST_COOKIE_BYTES {
                total -= size(state, value);
                cookies.push(self.removal(state));
            }
        }
        cookies
    }

    pub(super) fn find(&self, state: &str, header: &str) -> Result<Attempt, Refusal> {
        let Some((_, value)) = self.cookies(header).find(|(own, _)| *own == state) else {
            return Err(invalid(
                "the browser sent no cookie for this state: the attempt is finished or over ten minutes old, began in \
                 another browser, or began at another host than the setting `url` has",
            ));
        };
        self.open(state, value).ok_or_else(|| {
            invalid("the attempt's cookie does not open: it was changed, or made with another signing key or client")
        })
    }

    /// The `Set-Cookie` value that ends an attempt.
    pub(super) fn removal(&self, state: &str) -> String {
        self.set_cookie(state, "", 0)
    }

    fn set_cookie(&self, state: &str, value: &str, seconds: i64) -> String {
        format!("{}{state}={value}; Max-Age={seconds}; Path={}; HttpOnly; Secure; SameSite=Lax", self.prefix, self.path)
    }

    /// Each attempt's state and sealed value.
    fn cookies<'h>(&self, header: &'h str) -> impl Iterator<Item = (&'h str, &'h str)> {
        let is_base64url = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        let own = header.split(';').filter_map(|cookie| cookie.trim().strip_prefix(self.prefix)?.split_once('='));
        own.filter(move |(state, _)| state.len() == STATE_CHARS && state.bytes().all(is_base64url))
    }

    fn seal(&self, attempt: &Attempt) -> String {
        let mut bytes = serde_json::to_vec(attempt).expect("an attempt is plain data");
        let (key, nonce) = self.key_for(&attempt.state);
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).expect("an attempt is small");
        URL_SAFE_NO_PAD.encode(bytes)
    }

    fn open(&self, state: &str, value: &str) -> Option<Attempt> {
        let mut bytes = URL_SAFE_NO_PAD.decode(value).ok()?;
        let (key, nonce) = self.key_for(state);
        let attempt = serde_json::from_slice(key.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?).ok()?;
        Some(Attempt { state: state.into(), ..attempt })
    }

    /// Each key seals once, so no number of starts can repeat a nonce under it.
    fn key_for(&self, state: &str) -> (LessSafeKey, Nonce) {
        let context = [b"attempt 1 ", state.as_bytes()];
        let key = UnboundKey::from(self.root_key.expand(&context, &AES_256_GCM).expect("HKDF gives 32 bytes"));
        (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; NONCE_LEN]))
    }
}

pub(super) fn invalid(hint: impl Into<String>) -> Refusal {
    Refusal::new(Code::AttemptInvalid, "This sign-in has run out, or it began in another browser.").with_hint(hint)
}

/// 256 bits, as base64url.
fn random() -> String {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
    URL_SAFE_NO_PAD.encode(bytes)
}
