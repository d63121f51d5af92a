//! The routes for applications, proxies, browsers and operators.

pub(super) mod admin;
pub(super) mod asap;
pub(super) mod forward;
pub(super) mod inspector;
pub(super) mod sign_in;
pub(super) mod status;
pub(super) mod verify;
