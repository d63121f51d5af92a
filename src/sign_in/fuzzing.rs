//! What must hold for anything that a browser can send to `start` and `callback`.

use std::sync::{Arc, LazyLock};

use url::Url;

use super::attempt::{Attempt, Jar, MOST_COOKIE_BYTES};
use super::callback::Callback;
use super::issuer::Issuer;
use super::page::Page;
use super::trip::{Start, Trip};
use super::way_back::WayBack;
use crate::base::text::percent_encode;
use crate::config::RealmConfig;
use crate::config::sign_in::SignInConfig;
use crate::json::Fields;
use crate::profile::{Mint, Room, jitsi};
use crate::refusal::{Checks, Refusal};

const NOW_MS: i64 = 1_700_000_000_000;
/// With and without domain verification.
static REALMS: LazyLock<[RealmConfig; 2]> = LazyLock::new(|| {
    [true, false].map(|verifies| {
        let settings = format!(
            "app_id = 'app'\napp_secret = 's'\nenable_domain_verification = {verifies}\n[sign_in]\n\
             issuer = 'https://id.test'\nclient_id = 'jitsi'\nsite_url = 'https://meet.test/base'\n[[sign_in.rule]]"
        );
        RealmConfig::from_toml("meet.test", &settings).expect("the settings are valid")
    })
});

pub(crate) fn run(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut lines = text.splitn(3, '\n');
    let [state, cookies, query] = std::array::from_fn(|_| lines.next().unwrap_or_default());
    let config: Arc<SignInConfig> = REALMS[0].sign_in.clone().expect("the realm has sign_in");
    let jar = Jar::new("meet.test", b"s", &config);
    let is_one_line = |refusal: Refusal| assert!(!refusal.hint().contains(char::is_control), "{refusal}");

    if let Ok(callback) = Callback::read(query).map_err(is_one_line) {
        assert!(jar.find(&callback.state, cookies).is_err(), "a cookie was forged");
        let issuer = Issuer::new("https://id.test");
        if callback.code(&issuer, true).map_err(is_one_line).is_ok() {
            assert_eq!(callback.issuer.as_deref(), Some("https://id.test"));
        }
    }
    for start in [format!("state={}", percent_encode(state)), query.into()] {
        let Ok(trip) = Start(&start).trip(&config.site_url).map_err(is_one_line) else { continue };
        assert_opens_one_room(&trip);
        assert_returns_to_the_site(&trip, &config);
        assert_survives_the_cookie(Attempt::new(trip, NOW_MS), &jar, cookies);
    }
}

fn assert_opens_one_room(trip: &Trip) {
    let (room, tenant) = (trip.meeting.room(), trip.meeting.tenant());
    let order = Mint { tenant: Some(tenant.clone()).filter(|tenant| !tenant.is_empty()), ..Mint::new().room(room) };
    let order = order.claim(jitsi::SIGN_IN_CLAIM, jitsi::sign_in_claim(&tenant, &[]));
    for realm in &*REALMS {
        let claims = Fields::from(&realm.profile.mint(&order, 0).expect("the order has a room"));
        let opens = |other_tenant: &str, other_room: &str| {
            let mut checks = Checks::default();
            let other = Room::from_parts(Some(&percent_encode(other_tenant)), &percent_encode(other_room));
            realm.profile.authorize(&claims, &other.into(), &mut checks);
            checks.verdict().is_ok()
        };
        for other_tenant in [&tenant, "", "acme", "meet.test"] {
            for other_room in [room, "vault"] {
                let is_own = other_tenant.replace('.', "_") == tenant && other_room == room;
                assert_eq!(opens(other_tenant, other_room), is_own, "{trip:?}");
            }
        }
    }
}

fn assert_returns_to_the_site(trip: &Trip, config: &SignInConfig) {
    let links = match WayBack::of(trip, "T", config) {
        WayBack::Redirect(web) | WayBack::Popup { web } => vec![web],
        WayBack::App { link, web, .. } => vec![link, web],
    };
    for link in links {
        let url = Url::parse(&link).expect("a link is a URL");
        assert_eq!((url.as_str(), url.host_str()), (link.as_str(), Some("meet.test")));
        assert_eq!(url.path(), format!("/base/{}", trip.meeting.path()));
        assert_eq!(link.split(['?', '#', '&']).filter(|part| part.starts_with("jwt=")).count(), 1, "{link}");
    }
    let again = trip.again(config);
    let query = again.split_once('?').map(|(_, query)| query).unwrap_or_default();
    let repeated = Start(query).trip(&config.site_url).expect("the link to try again works");
    assert_eq!((&repeated.meeting, repeated.client), (&trip.meeting, trip.client));
    let tags = |again: String| {
        Page::refusal(&Refusal::bad_request(""), again, true).html(&config.site_url).matches(['<', '"']).count()
    };
    assert_eq!(tags(again), tags(String::new()));
}

fn assert_survives_the_cookie(attempt: Attempt, jar: &Jar, others: &str) {
    let set_cookies = jar.add(&attempt, others);
    assert!(set_cookies.iter().all(|cookie| cookie.bytes().all(|byte| (b' '..=b'~').contains(&byte))));
    let own = set_cookies[0].split(';').next().unwrap_or_default();
    assert!(own.len() < MOST_COOKIE_BYTES / 2, "{} bytes", own.len());
    let found = jar.find(&attempt.state, &format!("{others}; {own}")).expect("the cookie opens");
    assert_eq!((found.verifier, found.trip.meeting), (attempt.verifier, attempt.trip.meeting));
}
