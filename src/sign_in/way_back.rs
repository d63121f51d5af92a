//! How a token gets to each of Jitsi's clients. The host is always that of `site_url`.

use serde_json::Value;
use url::Position;

use super::trip::{Client, Trip};
use crate::base::text::percent_encode;
use crate::config::sign_in::{App, SignInConfig};

#[derive(Debug, PartialEq)]
pub(super) enum WayBack {
    Redirect(String),
    /// A page with a link to the app, and one to the web client.
    App {
        link: String,
        opens_itself: bool,
        web: String,
    },
    /// A page that hands the token to its opener, with a link for when it has lost that.
    Popup {
        web: String,
    },
}

impl WayBack {
    pub(super) fn of(trip: &Trip, token: &str, config: &SignInConfig) -> Self {
        let overrides: Vec<String> = trip.overrides.iter().map(|(name, value)| fragment_entry(name, value)).collect();
        let after =
            |mark: char| if overrides.is_empty() { String::new() } else { format!("{mark}{}", overrides.join("&")) };
        let path = trip.meeting.path();
        // The client reads each value of the fragment as JSON, so the token needs its quotes.
        let web = format!("{}{path}#jwt=%22{token}%22{}", config.site_url, after('&'));
        let app = match trip.client {
            Client::Popup => return Self::Popup { web },
            Client::App(app) if config.apps.contains(&app) => app,
            Client::App(_) | Client::Web => return Self::Redirect(web),
        };
        let place = format!("{}{path}?jwt={token}{}", &config.site_url[Position::BeforeHost..], after('#'));
        let link = match app {
            App::Ios => format!("org.jitsi.meet://{place}"),
            App::Android => format!("intent://{place}#Intent;scheme=org.jitsi.meet;package=org.jitsi.meet;end"),
            App::Electron => format!("jitsi-meet://{place}"),
        };
        // Chrome on Android shows an error in place of the page if an intent comes without a tap.
        Self::App { link, opens_itself: app != App::Android, web }
    }
}

pub(super) fn fragment_entry(name: &str, value: &Value) -> String {
    format!("{}={}", percent_encode(name), percent_encode(&value.to_string()))
}
