//! What the shim in each Prosody reports about itself, and how that compares with its realm.

use std::collections::HashMap;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::budget::lock;
use crate::base::clock;
use crate::base::text::{self, quote};
use crate::json;
use crate::json::Object;
use crate::realm::{Realm, Realms};

const MOST_REPORTS: usize = 4096;
/// As in the shim.
const MOST_IN_A_LIST: usize = 50;
const LONGEST_NAME: usize = 255;
const LONGEST_SETUP: usize = 2048;
const FORGOTTEN_AFTER_MS: i64 = 60_000;

/// One module of the shim on one host.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ShimReport {
    pub(crate) host: String,
    pub(crate) module: String,
    pub(crate) realm: String,
    #[serde(default, skip_serializing)]
    options: Object,
    /// The one that a module has given its `token/util` object. It may hold a password, so the daemon keeps less.
    #[serde(default)]
    pub(crate) key_server: Option<String>,
    /// Absent from a shim that has no `token/util`.
    #[serde(default)]
    pub(crate) setup: Option<Setup>,
    /// Set by the daemon, like those below.
    #[serde(default)]
    pub(crate) heard_at_ms: i64,
    /// Differences that make Prosody and roomkey decide differently.
    #[serde(default)]
    pub(crate) conflicts: Vec<String>,
    /// Options in Prosody that the realm does not follow, and that the shim does not read.
    #[serde(default)]
    pub(crate) differences: Vec<String>,
    #[serde(default)]
    pub(crate) takes_logins_for_the_system: bool,
}

/// What surrounds the module.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Setup {
    pub(crate) token_util: TokenUtil,
    /// The token host's, like the three below.
    pub(crate) authentication: String,
    pub(crate) is_disabled: bool,
    pub(crate) has_muc: bool,
    pub(crate) allow_empty_token: bool,
    /// Those of Jitsi's on the module's host that decide who starts or moderates a meeting.
    modules: Vec<String>,
    pub(crate) host_must_moderate: bool,
    pub(crate) auto_owners_disabled: bool,
}

/// The `token/util` that Prosody's modules get.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TokenUtil {
    pub(crate) path: Option<String>,
    pub(crate) is_ours: bool,
}

impl Setup {
    pub(crate) fn has(&self, module: &str) -> bool {
        self.modules.iter().any(|own| own == module)
    }

    fn length(&self) -> usize {
        self.modules.iter().chain(&self.token_util.path).chain([&self.authentication]).map(|text| text.len() + 1).sum()
    }
}

impl ShimReport {
    fn borrows_realm(&self) -> bool {
        self.realm != self.host && self.setup.as_ref().is_some_and(|setup| !setup.has_muc)
    }
}

/// A report's host, module and key server.
type Sender = (String, String, Option<String>);

#[derive(Default)]
pub(in crate::http) struct Shims(Mutex<HashMap<Sender, ShimReport>>);

impl Shims {
    /// Keeps the report for `doctor`, and gives the warnings that the shim should log.
    pub(in crate::http) fn hear(&self, mut report: ShimReport, realms: &Realms) -> Vec<Value> {
        let realm = realms.select(Some(&report.realm));
        (report.conflicts, report.differences) = match &realm {
            // A guest host that borrows a realm decides about its empty tokens alone, and has no rooms to decide about.
            Ok(_) if report.borrows_realm() => (Vec::new(), Vec::new()),
            Ok(realm) => compare(&report.options, realm),
            Err(refusal) => (vec![format!("{} (option: roomkey_realm)", refusal.hint())], Vec::new()),
        };
        report.takes_logins_for_the_system = false;
        if let (Ok(realm), Some(url)) = (realm, report.key_server.as_mut().filter(|url| !url.is_empty())) {
            match realms.with_key_server(realm, url) {
                Ok(system) => report.takes_logins_for_the_system = system.name() == realm.name(),
                Err(refusal) => report.conflicts.push(refusal.hint().into()),
            }
            *url = url::Url::parse(url).map_or("not a URL".into(), |url| text::clip(&text::public_url(&url)));
        }
        let warnings = report
            .conflicts
            .iter()
            .map(|text| json!({"host": report.host, "module": report.module, "text": text}))
            .collect();
        let report = ShimReport { options: Object::new(), heard_at_ms: clock::now_millis(), ..report };
        let mut reports = lock(&self.0);
        if reports.len() >= MOST_REPORTS {
            reports.retain(|_, known| report.heard_at_ms - known.heard_at_ms < FORGOTTEN_AFTER_MS);
        }
        if reports.len() < MOST_REPORTS
            && [&report.host, &report.module, &report.realm].iter().all(|name| name.len() <= LONGEST_NAME)
            && report.setup.as_ref().is_none_or(|setup| setup.length() <= LONGEST_SETUP)
        {
            reports.insert((report.host.clone(), report.module.clone(), report.key_server.clone()), report);
        }
        warnings
    }

    pub(in crate::http) fn recent(&self) -> Vec<ShimReport> {
        let now = clock::now_millis();
        let mut reports: Vec<ShimReport> =
            lock(&self.0).values().filter(|report| now - report.heard_at_ms < FORGOTTEN_AFTER_MS).cloned().collect();
        reports.sort_by(|a, b| (&a.realm, &a.module, &a.host).cmp(&(&b.realm, &b.module, &b.host)));
        reports
    }
}

fn compare(options: &Object, realm: &Realm) -> (Vec<String>, Vec<String>) {
    let Some(jitsi) = realm.config.jitsi() else {
        return (
            vec![format!("the realm {} is not a Jitsi realm (option: roomkey_realm)", quote(realm.name()))],
            Vec::new(),
        );
    };
    let differ = |name: &str, ours: &str| {
        format!(
            "{name} is {} in Prosody but {ours} in the realm {}",
            json::show(options.get(name).map(Into::into).as_ref()),
            quote(realm.name())
        )
    };
    let conflicts = jitsi
        .shared_options()
        .into_iter()
        .filter(|(name, ours)| options.get(*name).is_some_and(|theirs| theirs != ours));
    let algorithms: Vec<String> = realm.config.keys.algorithms.iter().map(ToString::to_string).collect();
    let is_unlike = |(name, ours): &(&str, &[String])| {
        let Some(theirs) = options.get(*name) else { return false };
        let theirs = theirs.as_array().map_or(std::slice::from_ref(theirs), Vec::as_slice);
        let takes_less = theirs.iter().any(|value| !ours.iter().any(|own| value == own || own == "*"));
        let takes_more = ours.iter().any(|own| !theirs.iter().any(|value| value == own || value == "*"));
        // More algorithms or domains are how a rotation or an alias is written. A list that is full may have been cut.
        takes_less || (takes_more && name.starts_with("asap_accepted_") && theirs.len() < MOST_IN_A_LIST)
    };
    let differences =
        jitsi.named_options().into_iter().chain([("signature_algorithm", &algorithms[..])]).filter(is_unlike);
    (
        conflicts.map(|(name, ours)| differ(name, &ours.to_string())).collect(),
        differences.map(|(name, ours)| differ(name, &text::quote_all(ours))).collect(),
    )
}
