//! Sign-in with an identity provider.

mod answers;
mod attempts;
mod commands;
mod floods;
mod flow;
mod logout;
mod meetings;
mod pages;
mod providers;
mod proxies;

mod bed;
mod played;
mod real;
