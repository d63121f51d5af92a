//! Tsurugi's calls, which join a realm to its PostgreSQL.

use std::collections::BTreeMap;

use super::Realm;
use crate::database::Database;
use crate::json::Fields;
use crate::profile::{Mint, Request, tsurugi};
use crate::refusal::{Checks, Code, Refusal};

impl Realm {
    /// Tsurugi's `auth_user`: checks the password against PostgreSQL, and gives a token for the user.
    ///
    /// A wrong password is [`Code::LoginFailed`], and a database out of reach [`Code::DatabaseUnavailable`].
    pub async fn auth_user(&self, user: &str, password: &str) -> Result<String, Refusal> {
        let database = self.database()?;
        // No password is tried for a token that cannot be signed.
        self.own_secret().map_err(|error| {
            Refusal::bad_request(format!("{error}; logins need HS256 (setting: signature_algorithm, app_secret)"))
        })?;
        database.check_password(user, password).await?;
        let failed = |error: super::MintError| Refusal::new(Code::InternalError, "Internal error").with_hint(error.0);
        self.mint(&Mint::new().user(user)).map_err(failed)
    }

    /// Tsurugi's `is_valid_token`: [`verify`](Self::verify) as a plain yes or no.
    pub async fn is_valid_token(&self, token: &str) -> bool {
        self.verify(token).await.is_ok()
    }

    /// Tsurugi's `get_acls`: each table on which the token's user has a right, with the letters of those rights.
    pub async fn get_acls(&self, token: &str) -> Result<BTreeMap<String, String>, Refusal> {
        let database = self.database()?;
        let verified = self.verify(token).await?;
        database.rights(&self.config.profile.user(&verified.content().claims).id.unwrap_or_default(), None).await
    }

    pub(super) async fn check_table_rights(
        &self,
        database: &Database,
        claims: &Fields,
        request: &Request,
        checks: &mut Checks,
    ) {
        let role = self.config.profile.user(claims).id.unwrap_or_default();
        match async { database.rights(&role, Some(&tsurugi::table_of(request)?)).await }.await {
            Ok(rights) => tsurugi::authorize_with(&rights, request, checks),
            Err(refusal) => checks.refuse("request", refusal),
        }
    }

    fn database(&self) -> Result<&Database, Refusal> {
        self.config
            .database
            .as_deref()
            .ok_or_else(|| Refusal::bad_request("this call needs a realm whose profile is tsurugi"))
    }
}
