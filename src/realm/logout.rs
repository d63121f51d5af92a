//! Logouts at the identity provider, kept as revocations.
//!
//! Each is stored as that of a user with a made-up id, which the tokens of sign-in carry. So it covers the tokens up
//! to a time, and the stored formats are those that every release reads.

use super::Realm;
use crate::refusal::Refusal;
use crate::store::{Kind, Marks, Revocation};

impl Realm {
    /// Revokes the tokens that carry `name` and were issued up to `at`. The last of them expires at `expires_at`.
    pub(crate) async fn log_out(&self, name: &str, at: i64, expires_at: i64) -> Result<(), Refusal> {
        let (realm, value, expires_at) = (self.name().into(), name.into(), Some(expires_at));
        self.store()?.revoke(vec![Revocation { realm, kind: Kind::User, value, revoked_at: at, expires_at }]).await?;
        Ok(())
    }

    /// Whether a logout covers what was issued under one of `names` at that time.
    pub(crate) fn is_logged_out(&self, names: &[String], issued_at: i64) -> bool {
        let marks = Marks::new(self.name(), [None; 4], Some(issued_at as f64), issued_at, issued_at)
            .with_logouts(self.name(), names.iter().map(String::as_str));
        self.store.as_ref().is_some_and(|store| store.find(&marks).is_some())
    }
}
