//! Scopes of version 3: rooms with methods, which answer the same requests as the older tree.

use super::Unknown;
use super::request::{Ask, Resource};
use super::selector::Selector;
use crate::json::{BadField, Field};

pub(super) struct App<'a> {
    pub(super) id: &'a str,
    turn: bool,
    analytics: bool,
    noise_cancelling: bool,
    rooms: Vec<Room<'a>>,
}

struct Room<'a> {
    entry: Entry<'a>,
    member: Option<Entry<'a>>,
    sfu: bool,
    max_subscribers: Option<f64>,
    stt: bool,
}

struct Entry<'a> {
    selector: Selector<'a>,
    methods: Vec<&'a str>,
}

impl<'a> App<'a> {
    pub(super) fn read(scope: &Field<'a>, unknown: Unknown) -> Result<Self, BadField> {
        unknown.object(scope, &["appId", "turn", "analytics", "noiseCancelling", "rooms"])?;
        let switch = |name| enabled(&scope.get(name), &["enabled"], unknown);
        Ok(Self {
            id: scope.get("appId").string()?,
            turn: switch("turn")?,
            analytics: switch("analytics")?,
            noise_cancelling: switch("noiseCancelling")?,
            rooms: scope.get("rooms").each(|room| Room::read(room, unknown))?,
        })
    }

    pub(super) fn grant(&self, ask: &Ask<'_>) -> Result<(), String> {
        let room = || {
            let first = self.rooms.iter().find(|room| room.entry.selector.matches(&ask.channel));
            first.ok_or_else(|| ask.channel.unmatched("room"))
        };
        let member = || {
            let member = room()?.member.as_ref().filter(|member| member.selector.matches(&ask.member));
            member.ok_or_else(|| ask.member.unmatched("member"))
        };
        ask.granted_if(match (ask.resource, ask.action) {
            (Resource::App, _) => true,
            (Resource::Turn, _) => self.turn,
            (Resource::Analytics, _) => self.analytics,
            (Resource::NoiseCancelling, _) => self.noise_cancelling,
            (Resource::Stt, _) => room()?.stt,
            (_, "write") => false,
            (Resource::Channel, "read") => room().map(|_| true)?,
            (Resource::Channel, "delete") => room()?.entry.has("close"),
            (Resource::Channel, method) => room()?.entry.has(method),
            (Resource::Member, "updateMetadata") => member()?.has("updateMetadata"),
            (Resource::Member, _) | (Resource::Publication, "disable") => member().map(|_| true)?,
            (Resource::Publication, _) => member()?.has("publish"),
            (Resource::Subscription, _) => member()?.has("subscribe"),
            (Resource::SfuBot | Resource::Forwarding, _) => {
                let room = room()?;
                room.sfu && ask.max_subscribers.zip(room.max_subscribers).is_none_or(|(asked, most)| asked <= most)
            }
        })
    }
}

impl<'a> Room<'a> {
    fn read(room: &Field<'a>, unknown: Unknown) -> Result<Self, BadField> {
        unknown.object(room, &["id", "name", "methods", "member", "sfu", "stt"])?;
        let member = |member: &Field<'a>| {
            unknown.object(member, &["id", "name", "methods"])?;
            Entry::read(member, &["publish", "subscribe", "updateMetadata"], unknown)
        };
        Ok(Self {
            entry: Entry::read(room, &["create", "close", "updateMetadata"], unknown)?,
            member: room.get("member").optional(member)?,
            sfu: enabled(&room.get("sfu"), &["enabled", "maxSubscribersLimit"], unknown)?,
            max_subscribers: room.get("sfu").get("maxSubscribersLimit").optional(Field::number)?,
            stt: enabled(&room.get("stt"), &["enabled"], unknown)?,
        })
    }
}

impl<'a> Entry<'a> {
    fn read(entry: &Field<'a>, known: &[&str], unknown: Unknown) -> Result<Self, BadField> {
        Ok(Self { selector: Selector::read(entry, true)?, methods: unknown.actions(&entry.get("methods"), known)? })
    }

    fn has(&self, method: &str) -> bool {
        self.methods.contains(&method)
    }
}

fn enabled(feature: &Field<'_>, fields: &[&str], unknown: Unknown) -> Result<bool, BadField> {
    feature.optional(|feature| unknown.object(feature, fields))?;
    Ok(feature.get("enabled").optional(Field::boolean)?.unwrap_or(true))
}
