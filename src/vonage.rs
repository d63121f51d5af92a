//! Makes Vonage application tokens, with a builder or in one call.
//!
//! `alg`, `typ`, `iat` and `exp` have no setter: the last two follow from the time and the `ttl`.
//! To verify tokens, use a [`Realm`](crate::Realm) whose `profile` is `vonage`.
//!
//! ```
//! use roomkey::vonage::{Options, Path, TokenBuilder, generate};
//! # let key = openssl_genrsa();
//! # fn openssl_genrsa() -> String {
//! #     let made = std::process::Command::new("openssl").args(["genrsa", "2048"]).output().unwrap();
//! #     String::from_utf8(made.stdout).unwrap()
//! # }
//! let application_id = "d70425f2-1599-4e4c-81c4-cffc66e49a12";
//!
//! let mut builder = TokenBuilder::new(application_id, &key)?;
//! builder.set_ttl(1800)?.set_sub("alice").add_path("/*/users/**")?;
//! builder.add_path(Path::new("/*/conversations/**").methods(["GET"]))?;
//! let token = builder.generate()?;
//! assert!(builder.jti().is_some());
//! assert_eq!(builder.exp(), builder.iat().map(|iat| iat + 1800));
//!
//! let plain = generate(application_id, &key, Options::new())?;
//! assert_ne!(token, plain);
//! # Ok::<(), roomkey::MintError>(())
//! ```

use serde_json::{Value, json};

use crate::base::clock;
use crate::json::Object;
use crate::jws::{self, Algorithm, PrivateKey, SigningKey};
use crate::profile::vonage::{DEFAULT_TTL, claims_for};
use crate::{Mint, MintError};

/// An entry of the token's ACL.
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Path {
    pattern: String,
    options: Object,
}

impl Path {
    /// A pattern such as `/*/users/**`, for every method.
    pub fn new(pattern: impl Into<String>) -> Self {
        Self { pattern: pattern.into(), options: Object::new() }
    }

    /// Limits the entry to these HTTP methods.
    pub fn methods(mut self, methods: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.insert("methods".into(), methods.into_iter().map(Into::<String>::into).collect());
        self
    }

    /// Adds Vonage's `filters` option. roomkey cannot enforce filters, so to roomkey such an entry grants nothing.
    pub fn filters(mut self, filters: serde_json::Map<String, Value>) -> Self {
        self.options.insert("filters".into(), filters.into());
        self
    }

    /// The pattern.
    pub fn pattern(&self) -> &str {
        &self.pattern
    }

    /// The options as the token will hold them.
    pub fn options(&self) -> &serde_json::Map<String, Value> {
        &self.options
    }
}

impl From<&str> for Path {
    fn from(pattern: &str) -> Self {
        Self::new(pattern)
    }
}

impl From<String> for Path {
    fn from(pattern: String) -> Self {
        Self::new(pattern)
    }
}

impl From<&String> for Path {
    fn from(pattern: &String) -> Self {
        Self::new(pattern)
    }
}

/// The settings of one call to [`generate`].
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    ttl: Option<u32>,
    jti: Option<String>,
    nbf: Option<i64>,
    sub: Option<String>,
    paths: Option<Vec<Path>>,
}

impl Options {
    /// A token of 900 seconds with no ACL.
    pub fn new() -> Self {
        Self::default()
    }

    /// The lifetime, from 30 to 86,400 seconds.
    pub fn ttl(self, seconds: u32) -> Self {
        Self { ttl: Some(seconds), ..self }
    }

    /// The token's id, a UUID of version 4.
    pub fn jti(self, jti: impl Into<String>) -> Self {
        Self { jti: Some(jti.into()), ..self }
    }

    /// The start of validity, in Unix seconds.
    pub fn nbf(self, time: i64) -> Self {
        Self { nbf: Some(time), ..self }
    }

    /// The name of a user of the application.
    #[expect(clippy::should_implement_trait, reason = "named after the claim")]
    pub fn sub(self, user: impl Into<String>) -> Self {
        Self { sub: Some(user.into()), ..self }
    }

    /// The ACL, in place of any earlier one. An empty one allows nothing.
    pub fn paths(self, paths: impl IntoIterator<Item = impl Into<Path>>) -> Self {
        Self { paths: Some(paths.into_iter().map(Into::into).collect()), ..self }
    }

    fn claims(&self, application_id: &str) -> Result<Object, MintError> {
        let entry = |path: &Path| (path.pattern.clone(), path.options.clone().into());
        let acl = self.paths.as_ref().map(|paths| json!({"paths": paths.iter().map(entry).collect::<Object>()}));
        let optional = [("jti", self.jti.clone().map(Value::from)), ("nbf", self.nbf.map(Value::from)), ("acl", acl)];
        let order = Mint {
            lifetime: self.ttl.map(i64::from),
            user: self.sub.clone(),
            claims: optional.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect(),
            ..Mint::default()
        };
        claims_for(application_id, &order, clock::now()).map_err(MintError)
    }
}

/// Makes one token and remembers nothing. `private_key` is the PEM text, not the path of a file.
pub fn generate(application_id: &str, private_key: &str, options: Options) -> Result<String, MintError> {
    TokenBuilder { options, ..TokenBuilder::new(application_id, private_key)? }.generate()
}

/// Makes tokens for one application. A setter that fails changes nothing.
#[derive(Debug)]
pub struct TokenBuilder {
    application_id: String,
    key: PrivateKey,
    options: Options,
    /// The claims of the latest token.
    latest: Object,
}

impl TokenBuilder {
    /// `private_key` is the PEM text of an RSA key, not the path of a file.
    pub fn new(application_id: &str, private_key: &str) -> Result<Self, MintError> {
        if application_id.is_empty() {
            return Err(MintError("the application id is empty".into()));
        }
        let key = PrivateKey::from_pem(private_key)?;
        if !key.public().fits(Algorithm::Rs256) || key.public().is_weak() {
            return Err(MintError(format!("the key is {}; expected RSA of 2048 bits or more", key.public())));
        }
        Ok(Self { application_id: application_id.into(), key, options: Options::new(), latest: Object::new() })
    }

    /// Sets the lifetime, from 30 to 86,400 seconds.
    pub fn set_ttl(&mut self, seconds: u32) -> Result<&mut Self, MintError> {
        self.adopt(self.options.clone().ttl(seconds))
    }

    /// Fixes the id of every later token. It must be a UUID of version 4.
    pub fn set_jti(&mut self, jti: &str) -> Result<&mut Self, MintError> {
        self.adopt(self.options.clone().jti(jti))
    }

    /// Sets the start of validity, in Unix seconds.
    pub fn set_nbf(&mut self, time: i64) -> &mut Self {
        self.options.nbf = Some(time);
        self
    }

    /// Sets the user's name.
    pub fn set_sub(&mut self, user: impl Into<String>) -> &mut Self {
        self.options.sub = Some(user.into());
        self
    }

    /// Adds one entry to the ACL, in place of any with the same pattern.
    pub fn add_path(&mut self, path: impl Into<Path>) -> Result<&mut Self, MintError> {
        let path = path.into();
        let others = self.paths().iter().filter(|other| other.pattern != path.pattern).cloned();
        self.set_paths(others.collect::<Vec<_>>().into_iter().chain([path]))
    }

    /// Replaces the whole ACL. An empty one allows nothing.
    pub fn set_paths(&mut self, paths: impl IntoIterator<Item = impl Into<Path>>) -> Result<&mut Self, MintError> {
        self.adopt(self.options.clone().paths(paths))
    }

    /// The application's id.
    pub fn application_id(&self) -> &str {
        &self.application_id
    }

    /// The lifetime in seconds.
    pub fn ttl(&self) -> u32 {
        self.options.ttl.unwrap_or(DEFAULT_TTL)
    }

    /// The id that was set, else that of the latest token.
    pub fn jti(&self) -> Option<&str> {
        self.options.jti.as_deref().or_else(|| self.latest.get("jti")?.as_str())
    }

    /// When the latest token was issued, in Unix seconds.
    pub fn iat(&self) -> Option<i64> {
        self.latest.get("iat")?.as_i64()
    }

    /// When the latest token expires, in Unix seconds.
    pub fn exp(&self) -> Option<i64> {
        self.latest.get("exp")?.as_i64()
    }

    /// The start of validity.
    pub fn nbf(&self) -> Option<i64> {
        self.options.nbf
    }

    /// The user's name.
    pub fn sub(&self) -> Option<&str> {
        self.options.sub.as_deref()
    }

    /// The entries of the ACL. Until paths are added or set there is no ACL, and a token is unrestricted.
    pub fn paths(&self) -> &[Path] {
        self.options.paths.as_deref().unwrap_or_default()
    }

    /// Signs a token that is issued now, with a fresh `jti` unless one was set.
    pub fn generate(&mut self) -> Result<String, MintError> {
        let claims = self.options.claims(&self.application_id)?;
        let token = jws::sign(Algorithm::Rs256, SigningKey::Private(&self.key), None, &claims).map_err(MintError)?;
        self.latest = claims;
        Ok(token)
    }

    fn adopt(&mut self, options: Options) -> Result<&mut Self, MintError> {
        options.claims(&self.application_id)?;
        self.options = options;
        Ok(self)
    }
}
