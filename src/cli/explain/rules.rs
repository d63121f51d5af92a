//! `roomkey explain --claims`: the rules of `sign_in`, tried on a set of claims with no provider.

use std::path::Path;
use std::process::ExitCode;

use serde_json::{Value, json};

use super::Args;
use crate::base::{clock, limits, text};
use crate::cli::{Failure, Outcome, print, print_json, read_input};
use crate::config::Config;
use crate::json;
use crate::json::Object;
use crate::jws::Unverified;
use crate::realm::Realms;
use crate::sign_in::{Meeting, Person, rules, token};

pub(super) fn run(claims: &str, args: &Args, config: Config) -> Outcome {
    let realms = Realms::passing(config, None)?;
    let realm = realms.select(args.realm.as_deref())?;
    let no_sign_in = || Failure::Usage(format!("the realm {} has no sign_in", text::quote(realm.name())));
    let sign_in = realm.config.sign_in.as_ref().ok_or_else(no_sign_in)?;
    let [room, tenant] = [&args.room, &args.tenant].map(|name| name.as_deref().unwrap_or_default());
    let meeting = Meeting::read(room, tenant, &sign_in.site_url)?;
    let mut claims = read_claims(claims)?;
    // Every ID token has one, and whoever tries a rule on groups should not have to think of it.
    claims.entry("sub").or_insert_with(|| "someone".into());
    let person = Person::new(claims, Object::new());

    let ruling = rules::decide(&sign_in.rules, &person, &meeting);
    let order = ruling.verdict.and_then(|rule| token::order(sign_in, rule, &person, &meeting, &[]));
    let context = match &order {
        Ok(order) => realm.config.profile.mint(order, clock::now()).map_err(Failure::Usage)?.remove("context"),
        Err(_) => None,
    };
    let refusal = order.err();
    if args.json {
        print_json(&json!({
            "realm": realm.name(), "room": meeting.room(), "tenant": meeting.tenant(), "rules": ruling.tried,
            "allowed": refusal.is_none(), "context": context,
            "code": refusal.as_ref().map(|refusal| refusal.code()), "hint": refusal.as_ref().map(|refusal| refusal.hint()),
        }))?;
    } else {
        print(format!("Realm    {}\nMeeting  {meeting}\n", realm.name()))?;
        for trial in &ruling.tried {
            let outcome =
                if trial.wanted.is_empty() { "fits".into() } else { format!("wants {}", trial.wanted.join(" and ")) };
            print(format!("rule {:<4}{outcome}", trial.rule))?;
        }
        print(match &refusal {
            None => format!("\nAllowed. The token's context is {}", text::one_line(&Value::from(context).to_string())),
            Some(refusal) => format!("\nRefused: {} [{}]", refusal.hint(), refusal.code()),
        })?;
    }
    Ok(ExitCode::from(u8::from(refusal.is_some())))
}

fn read_claims(argument: &str) -> Result<Object, Failure> {
    let is_inline = argument.trim_start().starts_with('{') || Unverified::parse(argument).is_ok();
    let bytes = if is_inline { argument.into() } else { read_input(Path::new(argument), limits::BODY_BYTES)? };
    let unreadable = |line| Failure::Usage(format!("--claims is not UTF-8 or UTF-16 in line {line}; save it as UTF-8"));
    let text = text::decode(&bytes).map_err(unreadable)?;
    match Unverified::parse(text.trim()) {
        Ok(token) => Ok(token.untrusted().claims.to_object()),
        Err(_) => json::parse_object(&text).map_err(|error| Failure::Usage(format!("--claims is {error}"))),
    }
}
