//! The stable refusal codes and the HTTP status of each.

macro_rules! codes {
    ($($variant:ident $name:literal $status:literal $meaning:literal,)*) => {
        /// Why something was refused. Names and statuses never change; later releases may add codes.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $meaning] $variant,)*
        }

        impl Code {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name that the API, the log and the metrics use.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The HTTP status that goes with this code.
            pub fn status(self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                }
            }
        }
    };
}

codes! {
    TokenMissing "token_missing" 401 "There is no token.",
    TokenMalformed "token_malformed" 401 "The token is not a compact JWS of two JSON objects.",
    CritUnsupported "crit_unsupported" 401 "The header has `crit`.",
    KidMissing "kid_missing" 401 "Keys are found by `kid`, and the header has none that is a string.",
    TypInvalid "typ_invalid" 401 "`typ` is not an accepted one.",
    AlgInvalid "alg_invalid" 401 "`alg` is not the realm's.",
    KeyUnknown "key_unknown" 401 "No key source has the `kid`.",
    KeyMismatch "key_mismatch" 401 "The key is of another kind than the algorithm needs.",
    KeyTooWeak "key_too_weak" 401 "The key is RSA of under 2048 bits.",
    SignatureInvalid "signature_invalid" 401 "The signature does not verify.",
    ExpInvalid "exp_invalid" 401 "`exp` is not a number.",
    NbfInvalid "nbf_invalid" 401 "`nbf` is not a number.",
    ExpMissing "exp_missing" 401 "`exp` is required and absent.",
    Expired "expired" 401 "`exp` has passed.",
    NotYetValid "not_yet_valid" 401 "`nbf`, or `iat` where it counts, lies ahead.",
    LifetimeInvalid "lifetime_invalid" 401 "The token lives longer, or shorter, than is allowed.",
    IssMissing "iss_missing" 401 "`iss` is absent.",
    IssInvalid "iss_invalid" 401 "`iss` is not an accepted one.",
    AudMissing "aud_missing" 401 "`aud` is absent.",
    AudInvalid "aud_invalid" 401 "`aud` is not an accepted one.",
    RoomMissing "room_missing" 401 "`room` is required and absent.",
    RoomInvalid "room_invalid" 401 "`room` is neither a string nor a whole number.",
    SubMissing "sub_missing" 401 "`sub` is absent.",
    SubInvalid "sub_invalid" 401 "`sub` is not a string.",
    WildcardRefused "wildcard_refused" 401 "The token has a wildcard or a pattern, and the realm takes none.",
    KidTenantMismatch "kid_tenant_mismatch" 401 "`kid` does not start with the token's `sub`.",
    ClaimInvalid "claim_invalid" 401 "A claim of a dialect is absent or malformed.",
    AppMismatch "app_mismatch" 401 "The token names another application.",
    WrongDialect "wrong_dialect" 401 "The token is of another dialect than the realm.",
    Revoked "revoked" 401 "The token was revoked.",
    JtiMissing "jti_missing" 401 "The realm is single-use, and the token has no `jti`.",
    AlreadyUsed "already_used" 401 "The single-use `jti` has opened another session.",
    LoginFailed "login_failed" 401 "The user name or password is wrong.",
    RoleUnknown "role_unknown" 401 "The token's user is not a role of the database.",
    ApiTokenRequired "api_token_required" 401 "The call lacks the `api_token`.",
    AdminTokenRequired "admin_token_required" 401 "The call lacks the `admin_token`.",
    RoomMismatch "room_mismatch" 403 "The token is for another room.",
    DomainMismatch "domain_mismatch" 403 "The token is for another domain or tenant.",
    PatternInvalid "pattern_invalid" 403 "The room pattern cannot be used.",
    PatternMismatch "pattern_mismatch" 403 "The room pattern does not match the room.",
    NotPermitted "not_permitted" 403 "The token does not grant the request.",
    UriInvalid "uri_invalid" 403 "Forward auth got no URI, or one that can be read in two ways.",
    BadRequest "bad_request" 400 "The call is malformed.",
    RealmUnknown "realm_unknown" 404 "There is no such realm.",
    NotFound "not_found" 404 "There is no such route, key or revocation.",
    MethodNotAllowed "method_not_allowed" 405 "The route does not take this method.",
    KeyExists "key_exists" 409 "Another key is hosted under this `kid`.",
    TokenTooLarge "token_too_large" 413 "The token is over 64 KiB.",
    BodyTooLarge "body_too_large" 413 "The request body is over its limit.",
    JsonTooDeep "json_too_deep" 413 "JSON is nested more than 64 deep.",
    TooManyAttempts "too_many_attempts" 429 "There were too many failed password logins.",
    InternalError "internal_error" 500 "roomkey itself failed.",
    KeyUnavailable "key_unavailable" 503 "The key source is out of reach, and no earlier copy of the key is held.",
    StoreUnavailable "store_unavailable" 503 "The store, Redis or the key folder cannot be written.",
    DatabaseUnavailable "database_unavailable" 503 "PostgreSQL is out of reach or unfit for the job.",
    AttemptInvalid "attempt_invalid" 400 "The browser has no sign-in under way that the callback belongs to.",
    LogoutInvalid "logout_invalid" 400 "A back-channel logout has no good logout token.",
    ProviderRefused "provider_refused" 401 "The identity provider answered a sign-in with an error.",
    ProviderAnswerInvalid "provider_answer_invalid" 401 "The identity provider's answer, ID token or userinfo fails a check.",
    SignInDenied "sign_in_denied" 403 "No rule of `sign_in` gives this person a token for the room.",
    ProviderUnavailable "provider_unavailable" 503 "The identity provider is out of reach or unfit for the job.",
}

impl std::fmt::Display for Code {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.as_str())
    }
}

impl serde::Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::Code;

    #[test]
    fn every_code_is_documented_with_its_status() {
        let page = include_str!("../../docs/refusals.md");
        for code in Code::ALL {
            assert!(page.contains(&format!("| `{code}` | {} |", code.status())), "{code}");
        }
    }
}
