//! The authorization code flow: `start` and `callback`.

use std::net::IpAddr;

use super::attempt::Attempt;
use super::callback::Callback;
use super::provider::{Description, Userinfo, bad_answer};
use super::statement::{Expected, Identity};
use super::trip::{Client, Start, Trip};
use super::way_back::WayBack;
use super::{Event, Known, Next, Page, Person, SignIn, Step, rules, token, with_query};
use crate::base::clock;
use crate::base::text::quote;
use crate::json::Object;
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};

impl SignIn {
    /// `cookies` is the request's `Cookie` header.
    pub(crate) async fn start(&self, query: &str, cookies: &str) -> Step {
        let (config, start) = (&self.config, Start(query));
        let trip =
            match start.trip(&config.site_url).and_then(|trip| trip.meeting.check_is_no_route(config).map(|()| trip)) {
                Ok(trip) => trip,
                Err(refusal) => return Step::refused(refusal, config.site_url.to_string(), start.is_popup()),
            };
        let provider = match self.provider.describe().await {
            Ok(provider) => provider,
            Err(refusal) => return self.refuse(&trip, Vec::new(), refusal),
        };
        let attempt = Attempt::new(trip, clock::now_millis());
        let (redirect_uri, scope, challenge) = (config.redirect_uri(), config.scopes.join(" "), attempt.challenge());
        let mut pairs = vec![
            ("response_type", "code"),
            ("client_id", &config.client_id),
            ("redirect_uri", &redirect_uri),
            ("scope", &scope),
            ("state", &attempt.state),
            ("nonce", &attempt.nonce),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        pairs.extend(start.wants_other_account().then_some(("prompt", "login")));
        let next = Next::Redirect(with_query(&provider.authorization, &pairs).into());
        Step { cookies: self.jar.add(&attempt, cookies), ..Step::to(next, Event::Started) }
    }

    pub(crate) async fn callback(&self, realm: &Realm, query: &str, cookies: &str, sender: Option<IpAddr>) -> Step {
        let found = Callback::read(query).and_then(|callback| Ok((self.jar.find(&callback.state, cookies)?, callback)));
        let (attempt, callback) = match found {
            Ok(found) => found,
            Err(refusal) => return Step::refused(refusal, self.config.site_url.to_string(), false),
        };
        let mut user = Vec::new();
        let step = match self.finish(realm, &attempt, &callback, sender, &mut user).await {
            Ok((token, who)) => Step::to(self.way_back(&attempt.trip, &token), Event::SignedIn(who)),
            Err(refusal) => self.refuse(&attempt.trip, user, refusal),
        };
        Step { cookies: vec![self.jar.removal(&attempt.state)], ..step }
    }

    /// The token, and a line on it for the log. `user` gets the person's names as they become known.
    async fn finish(
        &self,
        realm: &Realm,
        attempt: &Attempt,
        callback: &Callback,
        sender: Option<IpAddr>,
        user: &mut Vec<String>,
    ) -> Result<(String, String), Refusal> {
        let (config, meeting) = (&self.config, &attempt.trip.meeting);
        attempt.check_is_fresh(clock::now_millis())?;
        let provider = self.provider.describe().await?;
        let (identity, person) = self.identify(&provider, attempt, callback, sender, user).await?;
        *user = person.names(&config.user);
        let ruling = rules::decide(&config.rules, &person, meeting);
        let rule = ruling.verdict?;
        let mut order = token::order(config, rule, &person, meeting, &identity.logout_names)?;
        // A logout covers tokens up to its own `iat`. By our clock, a token can be later than a logout that follows its
        // ID token: the provider's clock may be behind, or the logout still on its way to this node.
        let issued_at = identity.issued_at.min(clock::now());
        if provider.affirms("backchannel_logout_supported") {
            order = order.claim("iat", issued_at).claim("exp", issued_at + config.token_lifetime);
        }
        if realm.is_logged_out(&identity.logout_names, issued_at) {
            return Err(Refusal::new(Code::Revoked, "You were signed out while you were signing in.")
                .with_hint("the provider has sent a logout that is no older than this ID token"));
        }
        let token = token::issue(realm, config, &order, meeting).await?;
        let (user, role) = (
            quote(order.user.as_deref().unwrap_or_default()),
            if rule.moderator { "moderator" } else { "participant" },
        );
        Ok((token, format!("{user} is a {role} in {meeting}, by rule {}", ruling.tried.len())))
    }

    async fn identify(
        &self,
        provider: &Description,
        attempt: &Attempt,
        callback: &Callback,
        sender: Option<IpAddr>,
        user: &mut Vec<String>,
    ) -> Result<(Identity, Person), Refusal> {
        let code =
            callback.code(&provider.issuer, provider.affirms("authorization_response_iss_parameter_supported"))?;
        let turn = self.gate.enter(&attempt.state, sender).await?;
        let tokens = self.provider.redeem(provider, code, attempt).await?;
        turn.refund();

        let bad_id_token = |why| bad_answer(format!("the ID token is not good: {why}"));
        let claims = self.provider.verify(tokens.id_token.expose(), "JWT").await?.map_err(bad_id_token)?;
        *user = Person::new(claims.clone(), Object::new()).names(&self.config.user);
        let expected = Expected { issuer: &provider.issuer, client_id: &self.config.client_id, now: clock::now() };
        let identity = expected.id_token(&claims, attempt).map_err(bad_id_token)?;
        if callback.issuer.as_ref().is_some_and(|named| *named != identity.issuer) {
            return Err(bad_id_token(format!("iss holds {}, and the callback named another", quote(&identity.issuer))));
        }

        let userinfo = match self.provider.userinfo(provider, &tokens).await? {
            None => return Ok((identity, Person::new(claims, Object::new()))),
            Some(Userinfo::Plain(userinfo)) => Ok(userinfo),
            Some(Userinfo::Signed(userinfo)) => expected.parties(&userinfo).map(|_| userinfo),
        };
        let userinfo = userinfo.and_then(|userinfo| identity.check_is_subject(&userinfo).map(|()| userinfo));
        let userinfo = userinfo.map_err(|why| bad_answer(format!("userinfo's answer is not good: {why}")))?;
        Ok((identity, Person::new(claims, userinfo)))
    }

    fn way_back(&self, trip: &Trip, token: &str) -> Next {
        match WayBack::of(trip, token, &self.config) {
            WayBack::Redirect(url) => Next::Redirect(url),
            WayBack::App { link, opens_itself, web } => Next::Page(Page::to_app(link, opens_itself, web)),
            WayBack::Popup { web } => Next::Page(Page::to_opener(token, web)),
        }
    }

    fn refuse(&self, trip: &Trip, user: Vec<String>, refusal: Refusal) -> Step {
        let other_account = if refusal.code() == Code::SignInDenied { "&prompt=login" } else { "" };
        let step = Step::refused(refusal, trip.again(&self.config) + other_account, trip.client == Client::Popup);
        Step { known: Known { room: Some(trip.meeting.label()), user }, ..step }
    }
}
