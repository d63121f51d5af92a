//! What a SkyWay client asks to do.

use std::fmt;

use super::selector::Identity;
use crate::json::{BadField, Field};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resource {
    App,
    Turn,
    Analytics,
    NoiseCancelling,
    Channel,
    Member,
    Publication,
    Subscription,
    SfuBot,
    Forwarding,
    Stt,
}

const RESOURCES: [(&str, Resource); 11] = [
    ("app", Resource::App),
    ("turn", Resource::Turn),
    ("analytics", Resource::Analytics),
    ("noiseCancelling", Resource::NoiseCancelling),
    ("channel", Resource::Channel),
    ("member", Resource::Member),
    ("publication", Resource::Publication),
    ("subscription", Resource::Subscription),
    ("sfuBot", Resource::SfuBot),
    ("forwarding", Resource::Forwarding),
    ("stt", Resource::Stt),
];

impl Resource {
    /// Empty for the resources that are simply on or off.
    pub(super) fn actions(self) -> &'static [&'static str] {
        match self {
            Self::App => &["read"],
            Self::Turn | Self::Analytics | Self::NoiseCancelling | Self::Stt => &[],
            Self::Channel => &["read", "create", "delete", "updateMetadata", "write"],
            Self::Member => &["create", "delete", "signal", "updateMetadata", "write"],
            Self::Publication => &["create", "delete", "updateMetadata", "enable", "disable", "write"],
            Self::Subscription | Self::SfuBot | Self::Forwarding => &["create", "delete", "write"],
        }
    }
}

pub(super) struct Ask<'a> {
    name: &'a str,
    pub(super) resource: Resource,
    pub(super) action: &'a str,
    pub(super) channel: Identity<'a>,
    pub(super) member: Identity<'a>,
    pub(super) max_subscribers: Option<f64>,
}

impl<'a> Ask<'a> {
    pub(super) fn read(request: &Field<'a>) -> Result<Self, BadField> {
        use Resource::*;
        let request = request.object_of(&["resource", "action", "channel", "member", "maxSubscribers"])?;
        let name = request.get("resource").one_of(&RESOURCES.map(|(name, _)| name))?;
        let resource = RESOURCES.iter().find(|(known, _)| *known == name).map_or(App, |(_, resource)| *resource);
        let identity = |field, required| match required {
            true => Identity::read(&request.get(field)),
            false => Ok(request.get(field).optional(Identity::read)?.unwrap_or_default()),
        };
        Ok(Self {
            name,
            resource,
            action: match resource.actions() {
                [] => request.get("action").optional(Field::string)?.unwrap_or("use"),
                actions => request.get("action").one_of(actions)?,
            },
            channel: identity("channel", !matches!(resource, App | Turn | Analytics | NoiseCancelling))?,
            member: identity("member", matches!(resource, Member | Publication | Subscription))?,
            max_subscribers: request.get("maxSubscribers").optional(Field::number)?,
        })
    }

    /// The answer for a node that was found and has, or lacks, the action.
    pub(super) fn granted_if(&self, granted: bool) -> Result<(), String> {
        if granted { Ok(()) } else { Err("no such grant".into()) }
    }
}

impl fmt::Display for Ask<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a grant of {} on {}", crate::base::text::quote(self.action), self.name)
    }
}
