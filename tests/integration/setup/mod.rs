//! `roomkey setup` against real Prosody, on files laid out as Debian's are.

mod machine;
mod realms;
mod switch;
