//! Tests that drive the real binary, with real Prosody, nginx, Caddy, Redis, PostgreSQL and Chromium.
//! `tests/run` provides those.
#![expect(clippy::unwrap_used, reason = "in a test, a panic is the report")]

mod api;
mod cases;
mod client;
mod commands;
mod dialects;
mod fetching;
mod first_release;
mod fleet;
mod forward_auth;
mod hosting;
mod inspector;
mod jitsi_site;
mod join;
mod key_faults;
mod key_sets;
mod layers;
mod limits;
mod links;
mod login;
mod long;
mod open_api;
mod other_libraries;
mod outage;
mod packaging;
mod promises;
mod properties;
mod recipes;
mod reload;
mod renewals;
mod resume;
mod revocation;
mod rights;
mod rights_at_random;
mod setup;
mod sign_in;
mod store;
mod storm;
mod support;
mod token_util;
mod tsurugi;
