//! The realms of one Prosody that have a say in each other's tokens: the system's, and a second token host's.

use super::{Circumstances, Realm, Realms};
use crate::base::clock;
use crate::base::text::{self, quote};
use crate::jws::Verified;
use crate::keys::SourceKind;
use crate::refusal::{Code, Refusal};
use crate::store::Kind;

impl Realms {
    /// The realm for a module of `site` that has named a key server of its own.
    pub(crate) fn with_key_server<'a>(&'a self, site: &'a Realm, url: &str) -> Result<&'a Realm, Refusal> {
        let parsed = url::Url::parse(url).ok();
        let has_it = |realm: &&Realm| parsed.as_ref().is_some_and(|url| realm.trusts_only(url));
        let belongs = |realm: &&Realm| realm.config.system_of.as_deref().is_none_or(|owner| owner == site.name());
        // Where logins come from the same server, nothing tells the two kinds apart, and their revocations must count.
        let rank = |realm: &&Realm| (realm.name() != site.name(), realm.config.system_of.is_none());
        self.sorted().into_iter().filter(has_it).filter(belongs).min_by_key(rank).ok_or_else(|| {
            let hint = match parsed {
                None => "a module's key server is not a URL (option: prosody_password_public_key_repo_url)".into(),
                Some(url) => format!(
                    "no realm has the key server {} alone; add one with it as asap_key_server and system_of = {}, as \
                     `roomkey setup` does",
                    text::public_url(&url),
                    quote(site.name())
                ),
            };
            Refusal::new(Code::KeyUnknown, "could not obtain public key").with_hint(hint)
        })
    }
}

impl Realm {
    /// Whether a token that another realm admitted is one of this realm's too, as behind a guest host with the same
    /// secret. Then it must pass here as well, or that host would be a way round this realm's revocations.
    pub(crate) async fn takes_too(&self, text: &str, token: &Verified, lapsed_by: i64) -> Result<bool, Refusal> {
        if !self.config.jitsi().is_some_and(|jitsi| jitsi.is_addressed_by(&token.content().claims)) {
            return Ok(false);
        }
        match self.verify_in(text, Circumstances { logged_in: Some(lapsed_by), ..Circumstances::default() }).await {
            Ok(_) => Ok(true),
            Err(refusal) => match refusal.code() {
                Code::KidMissing
                | Code::TypInvalid
                | Code::AlgInvalid
                | Code::KeyUnknown
                | Code::KeyMismatch
                | Code::SignatureInvalid => Ok(false),
                _ => Err(refusal),
            },
        }
    }

    /// `revoke --token` with no realm named goes to the site's, whichever kind of token it is given.
    pub(crate) fn check_not_revoked_here(&self, token: &Verified) -> Result<(), Refusal> {
        let marks = self.marks(token.content(), clock::now(), |kind| kind == Kind::Token);
        let is_revoked = self.store.as_ref().is_some_and(|store| store.find(&marks).is_some());
        Refusal::unless(!is_revoked, Code::Revoked, "Token has been revoked")
            .map_err(|refusal| refusal.with_hint(format!("this token is revoked in the realm {}", quote(self.name()))))
    }

    fn trusts_only(&self, url: &url::Url) -> bool {
        let keys = &self.config.keys;
        let is_it = |own: &url::Url| own.as_str().trim_end_matches('/') == url.as_str().trim_end_matches('/');
        let has_others = !keys.secrets.is_empty() || !keys.fixed.is_empty() || keys.local.is_some();
        self.config.jitsi().is_some()
            && !has_others
            && matches!(&keys.sources[..], [only] if only.kind == SourceKind::KeyServer && is_it(&only.url))
    }
}
