//! Verifies the tokens of Jitsi Meet, SkyWay, Kumoi, Vonage and Tsurugi. This is the library behind the `roomkey`
//! daemon; a [`Realm`] takes the same settings as a `[realm]` table of its configuration.
//!
//! ```
//! use roomkey::{Code, Mint, Realm, Room};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let realm = Realm::from_toml("meet.example.com", r#"
//!     app_id = "my_app"
//!     app_secret = "0123456789abcdef0123456789abcdef"
//! "#)?;
//! let token = realm.mint(&Mint::new().room("standup").user("ada"))?;
//!
//! let verified = realm.authorize(&token, Room::new("standup")).await?;
//! assert_eq!(verified.claims()["context"]["user"]["id"], "ada");
//!
//! let refusal = realm.authorize(&token, Room::new("board")).await.unwrap_err();
//! assert_eq!(refusal.code(), Code::RoomMismatch);
//! # Ok(())
//! # }
//! ```
//!
//! The asynchronous calls need a Tokio runtime.

mod base;
mod cli;
mod config;
mod database;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod json;
mod jws;
mod keys;
mod profile;
mod realm;
mod refusal;
mod sign_in;
mod store;
pub mod vonage;

pub use base::settings::ConfigError;
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use jws::{PrivateKey, Verified};
pub use profile::{Mint, Request, Room};
pub use realm::{MintError, Realm, Realms};
pub use refusal::{Code, Refusal};

/// The Rust examples in the manual run as tests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/skyway.md")]
    struct SkyWay;
    #[doc = include_str!("../docs/kumoi.md")]
    struct Kumoi;
    #[doc = include_str!("../docs/vonage.md")]
    struct Vonage;
    #[doc = include_str!("../docs/tsurugi.md")]
    struct Tsurugi;
}
