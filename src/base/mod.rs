//! The lowest layer: what every other one needs, and what knows nothing of tokens.

pub(crate) mod budget;
pub(crate) mod clock;
pub(crate) mod files;
pub(crate) mod limits;
pub(crate) mod metrics;
pub(crate) mod settings;
pub(crate) mod text;
pub(crate) mod tls;
