//! Scopes of versions 1 and 2: a tree of resources, each with its own actions.

use serde_json::{Value, json};

use super::Unknown;
use super::request::{Ask, Resource};
use super::selector::Selector;
use crate::json::{BadField, Field, Json};

pub(super) struct App<'a> {
    pub(super) id: &'a str,
    actions: Actions<'a>,
    turn: bool,
    analytics: bool,
    channels: Vec<Channel<'a>>,
}

struct Channel<'a> {
    selector: Selector<'a>,
    actions: Actions<'a>,
    members: Vec<Member<'a>>,
    bots: Vec<Bot<'a>>,
}

struct Member<'a> {
    selector: Selector<'a>,
    actions: Actions<'a>,
    publication: Actions<'a>,
    subscription: Actions<'a>,
}

struct Bot<'a> {
    actions: Actions<'a>,
    forwardings: Vec<Actions<'a>>,
}

#[derive(Default)]
struct Actions<'a>(Vec<&'a str>);

impl Actions<'_> {
    fn allow(&self, ask: &Ask<'_>) -> bool {
        self.0.iter().any(|action| *action == ask.action || *action == "write")
    }
}

impl<'a> App<'a> {
    pub(super) fn read(scope: &Field<'a>, partial_names: bool, unknown: Unknown) -> Result<Self, BadField> {
        let reader = Reader { partial_names, unknown };
        let app = unknown.object(scope, &["app"])?.get("app");
        unknown.object(&app, &["id", "actions", "turn", "analytics", "channels"])?;
        let switch = |name| app.get(name).optional(Field::boolean).map(Option::unwrap_or_default);
        Ok(Self {
            id: app.get("id").string()?,
            actions: app.get("actions").optional(|_| reader.actions(&app, Resource::App))?.unwrap_or_default(),
            turn: switch("turn")?,
            analytics: switch("analytics")?,
            channels: app
                .get("channels")
                .optional(|list| list.each(|entry| reader.channel(entry)))?
                .unwrap_or_default(),
        })
    }

    pub(super) fn grant(&self, ask: &Ask<'_>) -> Result<(), String> {
        let channel = || {
            let first = self.channels.iter().find(|channel| channel.selector.matches(&ask.channel));
            first.ok_or_else(|| ask.channel.unmatched("channel"))
        };
        let member = || {
            let first = channel()?.members.iter().find(|member| member.selector.matches(&ask.member));
            first.ok_or_else(|| ask.member.unmatched("member"))
        };
        ask.granted_if(match ask.resource {
            Resource::App => self.actions.allow(ask),
            Resource::Turn => self.turn,
            Resource::Analytics => self.analytics,
            Resource::NoiseCancelling | Resource::Stt => false,
            Resource::Channel => channel()?.actions.allow(ask),
            Resource::Member => member()?.actions.allow(ask),
            Resource::Publication => member()?.publication.allow(ask),
            Resource::Subscription => member()?.subscription.allow(ask),
            Resource::SfuBot => channel()?.bots.iter().any(|bot| bot.actions.allow(ask)),
            Resource::Forwarding => channel()?.bots.iter().flat_map(|bot| &bot.forwardings).any(|node| node.allow(ask)),
        })
    }
}

struct Reader {
    partial_names: bool,
    unknown: Unknown,
}

impl Reader {
    fn channel<'a>(&self, entry: &Field<'a>) -> Result<Channel<'a>, BadField> {
        self.unknown.object(entry, &["id", "name", "actions", "members", "sfuBots"])?;
        Ok(Channel {
            selector: Selector::read(entry, self.partial_names)?,
            actions: self.actions(entry, Resource::Channel)?,
            members: entry.get("members").each(|member| self.member(member))?,
            bots: entry.get("sfuBots").optional(|list| list.each(|bot| self.bot(bot)))?.unwrap_or_default(),
        })
    }

    fn member<'a>(&self, entry: &Field<'a>) -> Result<Member<'a>, BadField> {
        self.unknown.object(entry, &["id", "name", "actions", "publication", "subscription"])?;
        let child = |name, resource| entry.get(name).optional(|node| self.leaf(node, resource));
        Ok(Member {
            selector: Selector::read(entry, self.partial_names)?,
            actions: self.actions(entry, Resource::Member)?,
            publication: child("publication", Resource::Publication)?.unwrap_or_default(),
            subscription: child("subscription", Resource::Subscription)?.unwrap_or_default(),
        })
    }

    fn bot<'a>(&self, entry: &Field<'a>) -> Result<Bot<'a>, BadField> {
        let forwardings = self.unknown.object(entry, &["actions", "forwardings"])?.get("forwardings");
        Ok(Bot {
            actions: self.actions(entry, Resource::SfuBot)?,
            forwardings: match forwardings.value() {
                None => Vec::new(),
                Some(Json::Object(_)) => vec![self.leaf(&forwardings, Resource::Forwarding)?],
                Some(_) => forwardings.each(|node| self.leaf(node, Resource::Forwarding))?,
            },
        })
    }

    fn leaf<'a>(&self, node: &Field<'a>, resource: Resource) -> Result<Actions<'a>, BadField> {
        self.actions(&self.unknown.object(node, &["actions"])?, resource)
    }

    fn actions<'a>(&self, node: &Field<'a>, resource: Resource) -> Result<Actions<'a>, BadField> {
        self.unknown.actions(&node.object()?.get("actions"), resource.actions()).map(Actions)
    }
}

pub(super) fn complete(scope: &mut Value, app_id: &str) {
    fn items(node: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
        node.and_then(Value::as_array_mut).into_iter().flatten()
    }
    let Some(Value::Object(app)) = scope.get_mut("app") else { return };
    app.entry("id").or_insert(app_id.into());
    app.entry("actions").or_insert(json!(["read"]));
    let channels = items(Some(app.entry("channels").or_insert(json!([]))));
    for bot in channels.flat_map(|channel| items(channel.get_mut("sfuBots"))).filter_map(Value::as_object_mut) {
        let forwardings = bot.entry("forwardings").or_insert(json!([]));
        if forwardings.is_object() {
            *forwardings = Value::Array(vec![forwardings.take()]);
        }
    }
}
