//! Every check of a token with its evidence, for `explain` and the inspector.

use serde::Serialize;

use super::{Circumstances, Examined, Realm, misplaced, signature};
use crate::json::Object;
use crate::profile::{Request, Room};
use crate::refusal::{Check, Checks, Code};

#[derive(Serialize)]
pub(crate) struct Explanation {
    pub(crate) realm: String,
    pub(crate) allowed: bool,
    pub(crate) code: Option<Code>,
    pub(crate) reason: Option<String>,
    pub(crate) room: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) header: Option<Object>,
    pub(crate) claims: Option<Object>,
    pub(crate) checks: Vec<Check>,
}

impl Realm {
    pub(crate) async fn explain(&self, token: Option<&str>, request: Option<&Request>) -> Explanation {
        let mut checks = Checks::thorough();
        let examined = match token {
            Some(token) => self.examine(token, Circumstances::default(), &mut checks).await,
            None => {
                self.admit(None, None).await.err().into_iter().for_each(|refusal| checks.refuse("token", refusal));
                None
            }
        };
        if let Some(examined) = &examined {
            self.check_unspent(examined.content(), &mut checks).await;
            // A role's rights are told only to one who holds a real token for it.
            let may_ask = matches!(examined, Examined::Signed(_)) || self.config.database.is_none();
            if let Some(request) = request.filter(|_| may_ask) {
                self.check_request(&examined.content().claims, request, &mut checks).await;
            }
        }
        let (refusal, mut checks) = checks.into_report();
        // It may have failed before its signature was looked at, and mending that would not help.
        if let Some(advice) = examined.as_ref().and_then(|examined| signature::for_graph(examined.content()))
            && checks.iter().all(|check| check.advice != advice)
            && let Some(first) = checks.iter_mut().find(|check| !check.passed)
        {
            first.advice = advice.into();
        }
        let room = request.and_then(|request| if let Request::Room(room) = request { Some(room) } else { None });
        let mut explanation = Explanation {
            realm: self.name().into(),
            allowed: refusal.is_none(),
            code: refusal.as_ref().map(|refusal| refusal.code()),
            reason: refusal.map(|refusal| refusal.reason().into()),
            room: room.map(|room| room.name().into()),
            tenant: room.and_then(Room::tenant).map(String::from),
            header: examined.as_ref().map(|examined| examined.content().header.to_object()),
            claims: examined.as_ref().map(|examined| examined.content().claims.to_object()),
            checks,
        };
        misplaced::point_out(&mut explanation);
        explanation
    }
}
