//! A person's own logout, and the provider's word that somebody is logged out.

use super::statement::{Expected, SKEW_SECONDS};
use super::{Event, Known, Next, Page, SignIn, Step, with_query};
use crate::base::clock;
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};

impl SignIn {
    /// Takes nothing from the request but whether it is for the client's hidden frame.
    pub(crate) async fn logout(&self, is_in_frame: bool) -> Step {
        let (config, site) = (&self.config, self.config.site_url.as_str());
        let pairs = [("client_id", config.client_id.as_str()), ("post_logout_redirect_uri", site)];
        let end_session =
            self.provider.describe().await.map(|provider| Some(with_query(&provider.end_session?, &pairs)));
        match end_session {
            // The client keeps its token until it hears from the frame, so it hears whatever the provider does.
            _ if is_in_frame => Step {
                next: Next::Page(Page::logged_out(end_session.clone().ok().flatten(), &config.site_url)),
                cookies: Vec::new(),
                outcome: end_session.map(|_| Event::LogoutBegun),
                known: Known::default(),
            },
            Ok(url) => Step::to(Next::Redirect(url.map_or(site.into(), String::from)), Event::LogoutBegun),
            Err(refusal) => Step::refused(refusal, format!("{}logout", config.url), false),
        }
    }

    /// OpenID Connect Back-Channel Logout 1.0. It returns once the revocation is durable.
    pub(crate) async fn backchannel_logout(
        &self,
        realm: &Realm,
        form: &[u8],
        known: &mut Known,
    ) -> Result<Event, Refusal> {
        let invalid = |why| {
            Refusal::new(Code::LogoutInvalid, "Invalid logout token")
                .with_hint(format!("the logout token is not good: {why}"))
        };
        let mut tokens = form_urlencoded::parse(form).filter(|(name, _)| name == "logout_token");
        let (Some((_, token)), None) = (tokens.next(), tokens.next()) else {
            return Err(invalid("the body must be a form with one `logout_token`".into()));
        };
        let claims = self.provider.verify(&token, "logout+jwt").await?.map_err(invalid)?;
        known.user.extend(claims.get("sub").and_then(|sub| sub.as_str()).map(String::from));
        let provider = self.provider.describe().await?;
        let expected = Expected { issuer: &provider.issuer, client_id: &self.config.client_id, now: clock::now() };
        let logout = expected.logout_token(&claims).map_err(invalid)?;
        // Whoever has seen one logout token can send it any number of times, which must cost no write.
        if realm.is_logged_out(std::slice::from_ref(&logout.name), logout.issued_at) {
            return Ok(Event::LogoutRepeated);
        }
        realm
            .log_out(&logout.name, logout.issued_at, logout.issued_at + self.config.token_lifetime + SKEW_SECONDS)
            .await?;
        Ok(Event::LoggedOut(logout.whom))
    }
}
