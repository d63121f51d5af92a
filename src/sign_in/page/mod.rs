//! The pages that a person sees. Their sentences are fixed; whatever comes from outside is an escaped attribute.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use url::Url;

use crate::refusal::{Code, Refusal};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
static SOURCES: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|text| STANDARD.encode(Sha256::digest(text)));
    format!("default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:")
});

pub(crate) struct Page {
    pub(crate) status: u16,
    title: &'static str,
    sentence: String,
    /// Labels and targets. The first is the button.
    links: Vec<(&'static str, String)>,
    code: Option<Code>,
    errand: Errand,
}

/// What the page's script does.
enum Errand {
    None,
    Open(String),
    TellOpener(Value),
    /// After the provider's logout has loaded in a frame, if it has one.
    TellParent(Value, Option<Url>),
}

impl Page {
    /// The hint stays out: it is the operator's.
    pub(super) fn refusal(refusal: &Refusal, again: String, is_popup: bool) -> Self {
        let status = refusal.code().status();
        let (title, label) = match status {
            403 => ("No access", "Try again with another account"),
            503 => ("Sign-in is unavailable", "Try again"),
            _ => ("Sign-in did not work", "Try again"),
        };
        let message = json!({"type": "oauth-error", "error": refusal.reason()});
        Self {
            status,
            code: Some(refusal.code()),
            errand: if is_popup { Errand::TellOpener(message) } else { Errand::None },
            ..Self::new(title, refusal.reason(), vec![(label, again)])
        }
    }

    pub(super) fn to_app(link: String, opens_itself: bool, web: String) -> Self {
        let errand = if opens_itself { Errand::Open(link.clone()) } else { Errand::None };
        let links = vec![("Open the app", link), ("Join in this browser", web)];
        Self { errand, ..Self::new("You are signed in", "Go back to the Jitsi Meet app to join the meeting.", links) }
    }

    pub(super) fn to_opener(token: &str, web: String) -> Self {
        let sentence = "If this window does not close by itself, join the meeting from here.";
        Self {
            errand: Errand::TellOpener(json!({"type": "oauth-success", "accessToken": token})),
            ..Self::new("You are signed in", sentence, vec![("Join the meeting", web)])
        }
    }

    pub(super) fn logged_out(provider_logout: Option<Url>, site_url: &Url) -> Self {
        let sentence = "You may still be signed in at your organisation.";
        Self {
            errand: Errand::TellParent(json!({"type": "logout-success"}), provider_logout),
            ..Self::new("You are signed out", sentence, vec![("Go to the start page", site_url.to_string())])
        }
    }

    /// The Content-Security-Policy.
    pub(crate) fn policy(&self, site_url: &Url) -> String {
        let frames = match &self.errand {
            // From its logout a provider may go on to any of its hosts, and then to the site.
            Errand::TellParent(_, Some(url)) => format!("; frame-src {}:", url.scheme()),
            _ => String::new(),
        };
        format!("{}{frames}; base-uri 'none'; form-action 'none'; frame-ancestors {}", *SOURCES, origin(site_url))
    }

    pub(crate) fn html(&self, site_url: &Url) -> String {
        let tell = |whom: &str, message: &Value| {
            let (message, origin) = (escape(&message.to_string()), escape(&origin(site_url)));
            format!(r#" data-tell="{whom}" data-message="{message}" data-site="{origin}""#)
        };
        let attributes = match &self.errand {
            Errand::None => String::new(),
            Errand::Open(link) => format!(r#" data-link="{}""#, escape(link)),
            Errand::TellOpener(message) => tell("opener", message),
            Errand::TellParent(message, _) => tell("parent", message),
        };
        let mut parts = vec![format!("<h1>{}</h1>", self.title), format!("<p>{}</p>", escape(&self.sentence))];
        parts.extend(self.links.iter().map(|(label, target)| format!(r#"<a href="{}">{label}</a>"#, escape(target))));
        parts.extend(self.code.map(|code| format!("<small>If you ask for help, mention <code>{code}</code>.</small>")));
        if let Errand::TellParent(_, Some(url)) = &self.errand {
            let sandbox = "allow-scripts allow-forms allow-same-origin";
            parts.push(format!(r#"<iframe hidden sandbox="{sandbox}" src="{}"></iframe>"#, escape(url.as_str())));
        }
        parts.extend((!attributes.is_empty()).then(|| format!("<script>{SCRIPT}</script>")));
        format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{}</title>
<link rel="icon" href="data:,">
<style>{STYLE}</style>
<body{attributes}>
<main>
{}
</main>
</body>
</html>
"#,
            self.title,
            parts.join("\n")
        )
    }

    fn new(title: &'static str, sentence: &str, links: Vec<(&'static str, String)>) -> Self {
        Self { status: 200, title, sentence: sentence.into(), links, code: None, errand: Errand::None }
    }
}

fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

/// For an element's text, or an attribute in double quotes.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
