//! The shim's own protocol: its routes, its two wire formats, and what it reports about Prosody.

pub(super) mod flat;
mod outlined;
pub(super) mod reports;
pub(super) mod session;
