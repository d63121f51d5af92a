//! A whole site: Jitsi's own Debian configuration and modules, switched to roomkey as the README says.

mod hosts;
mod matrix;
mod meetings;
mod rights;
mod site;
mod token_util;
