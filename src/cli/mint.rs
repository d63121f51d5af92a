//! `roomkey mint`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::{Value, json};
use url::Url;

use super::{Failure, Outcome, parse_seconds, print, print_json, read_input, tell};
use crate::base::{limits, text};
use crate::config::{Config, read_secret_file};
use crate::json::{self, Object};
use crate::jws::{PrivateKey, SigningKey};
use crate::profile::jitsi::SitePath;
use crate::profile::{Mint, Room};
use crate::realm::{Realm, Realms};
use crate::refusal::Code;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  roomkey mint --room standup --name Ada --moderator --link https://meet.example.com
  roomkey mint --realm meet.example.com --room '*' --tenant acme --ttl 8h --key acme.key --kid acme/2026")]
pub(super) struct Args {
    /// The realm; not needed if there is only one, or if the host of --link is its name
    #[arg(long)]
    realm: Option<String>,
    /// The room, or '*' for any
    #[arg(long)]
    room: Option<String>,
    /// The tenant, or '*' for any
    #[arg(long)]
    tenant: Option<String>,
    /// The lifetime, in seconds or as 90m, 2h, 7d [default: the profile's; 1h for Jitsi]
    #[arg(long, visible_alias = "lifetime", value_parser = parse_seconds, value_name = "TIME")]
    ttl: Option<u32>,
    /// The user's id
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// The user's display name
    #[arg(long)]
    name: Option<String>,
    /// The user's email address
    #[arg(long)]
    email: Option<String>,
    /// Make the user a moderator, or with =false say that they are none
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    moderator: Option<bool>,
    /// Grant a feature such as recording, or deny it with recording=false. Repeatable
    #[arg(long, value_name = "NAME[=BOOL]", value_delimiter = ',')]
    feature: Vec<String>,
    /// Any other claim. The value is JSON, or else text; a name such as context.user.avatar is a path. Repeatable
    #[arg(long, value_name = "NAME=VALUE")]
    claim: Vec<String>,
    /// A JSON file of further claims
    #[arg(long, value_name = "FILE")]
    claims: Option<PathBuf>,
    /// Sign with this private key, in place of the realm's secret
    #[arg(long, value_name = "FILE", help_heading = "Signing")]
    key: Option<PathBuf>,
    /// The key's id [default: that of the same key in the realm's local_keys]
    #[arg(long, help_heading = "Signing")]
    kid: Option<String>,
    /// Sign with the secret in this file, in place of the realm's first
    #[arg(long, value_name = "FILE", conflicts_with = "key", help_heading = "Signing")]
    secret_file: Option<PathBuf>,
    /// SkyWay: a JSON file with the scope
    #[arg(long, value_name = "FILE", help_heading = "Other profiles")]
    scope: Option<PathBuf>,
    /// SkyWay: the scope's version [default: 3 for a scope with rooms, else none, which means 1]
    #[arg(long, value_name = "1|2|3", help_heading = "Other profiles")]
    scope_version: Option<u8>,
    /// Kumoi: a permission. Repeatable
    #[arg(long, value_name = "NAME", value_delimiter = ',', help_heading = "Other profiles")]
    permission: Vec<String>,
    /// Vonage: an ACL path, such as '/*/users/**' or '/*/users/**=GET,POST'. Repeatable
    #[arg(long, value_name = "PATTERN[=METHODS]", help_heading = "Other profiles")]
    path: Vec<String>,
    /// Print the whole meeting link on this site [default site: https://<realm>, with its site_path]
    #[arg(long, value_name = "URL", num_args = 0..=1, requires = "room", help_heading = "Output")]
    link: Option<Option<Url>>,
    /// Print the token, its claims and any link as JSON
    #[arg(long, help_heading = "Output")]
    json: bool,
}

pub(super) async fn run(args: Args, config: Config) -> Outcome {
    let realms = Realms::passing(config, None)?;
    let realm = realms.select_for(args.realm.as_deref(), args.link.as_ref().and_then(Option::as_ref))?;
    let key = args
        .key
        .as_ref()
        .map(|file| Ok::<_, Failure>(PrivateKey::read(&read_input(file, limits::KEY_FILE_BYTES)?)?))
        .transpose()?;
    let unusable = |why| Failure::Usage(format!("--secret-file cannot be used: {why}"));
    let secret = args.secret_file.as_deref().map(read_secret_file).transpose().map_err(unusable)?;
    let signer = match (&key, &secret) {
        (Some(key), _) => SigningKey::Private(key),
        (_, Some(secret)) => SigningKey::Secret(secret),
        _ => realm.own_secret().map_err(|error| Failure::Usage(format!("{error}: give --key FILE")))?,
    };
    let token = realm.mint_with(&args.order(realm.config.dialect.name)?, signer, args.kid.as_deref())?;
    let link = args.link.as_ref().map(|site| args.meeting_link(site.as_ref(), realm, &token)).transpose()?;
    let (link, room) = link.unzip();
    let explanation = realm.explain(Some(&token), room.map(Into::into).as_ref()).await;
    // The key server may well be out of reach from where tokens are made.
    for check in explanation.checks.iter().filter(|check| !check.passed && check.code != Some(Code::KeyUnavailable)) {
        tell(format!("warning: the realm would refuse this token now: {}", check.hint()));
    }
    match args.json {
        true => print_json(&json!({"token": token, "link": link, "claims": explanation.claims}))?,
        false => print(link.unwrap_or(token))?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn order(&self, profile: &str) -> Result<Mint, Failure> {
        let mut claims = self.claims.as_deref().map(read_object).transpose()?.unwrap_or_default();
        // In another profile's token these would restrict nothing, whatever the operator believes.
        let flags = [
            ("--scope", "skyway", "scope", self.scope.as_deref().map(read_object).transpose()?.map(Value::from)),
            ("--scope-version", "skyway", "version", self.scope_version.map(Value::from)),
            ("--permission", "kumoi", "pri", (!self.permission.is_empty()).then(|| self.permission.clone().into())),
            ("--path", "vonage", "acl", (!self.path.is_empty()).then(|| acl(&self.path))),
        ];
        for (flag, owner, claim, value) in flags {
            match value {
                Some(_) if owner != profile => {
                    return Err(Failure::Usage(format!("{flag} is for {owner} realms, and this one is {profile}")));
                }
                // A scope file may be the scope itself, or a payload that holds it beside its version.
                Some(Value::Object(payload)) if payload.contains_key("scope") => claims.extend(payload),
                value => claims.extend(value.map(|value| (claim.into(), value))),
            }
        }
        let mut order = Mint {
            lifetime: self.ttl.map(i64::from),
            room: self.room.clone(),
            tenant: self.tenant.clone(),
            user: self.user.clone(),
            name: self.name.clone(),
            email: self.email.clone(),
            moderator: self.moderator,
            features: self.feature.iter().map(|feature| read_feature(feature)).collect::<Result<_, _>>()?,
            claims,
        };
        for claim in &self.claim {
            let (name, value) =
                claim.split_once('=').ok_or_else(|| Failure::Usage("--claim takes NAME=VALUE".into()))?;
            let value = json::parse(value).unwrap_or_else(|_| value.into());
            // Other names with dots stay whole, since claims are often named by URLs.
            order = match name.strip_prefix("context.") {
                Some(path) => {
                    order.claim("context", path.rsplit('.').fold(value, |inner, field| json!({field: inner})))
                }
                None => order.claim(name, value),
            };
        }
        Ok(order)
    }

    /// The link, and the room that the client will join from it.
    fn meeting_link(&self, site: Option<&Url>, realm: &Realm, token: &str) -> Result<(String, Room), Failure> {
        let room = Room::from_parts(self.tenant.as_deref(), self.room.as_deref().unwrap_or_default());
        if room.name() == "*" || room.tenant() == Some("*") {
            return Err(Failure::Usage("a link leads to one room, so --link cannot go with '*'".into()));
        }
        let (path, below_site) = (room.path(), SitePath::default());
        let joined =
            below_site.room_in_link(&path).ok_or_else(|| Failure::Usage("--link needs a room's name".into()))?;
        below_site.surprises(&path).into_iter().for_each(|surprise| tell(format!("warning: {surprise}")));
        let own_path = realm.config.jitsi().map(|jitsi| jitsi.site_path.to_string()).unwrap_or_default();
        let site = match site {
            Some(site) if site.cannot_be_a_base() || site.query().or(site.fragment()).is_some() => {
                return Err(Failure::Usage(
                    "--link takes the site's address alone, such as https://meet.example.com".into(),
                ));
            }
            Some(site) if site.path().len() > 1 => {
                let path = site.path().trim_end_matches('/');
                if path != own_path {
                    tell(format!(
                        "note: for explain and forward auth to read this link, set site_path = {path:?}; if that is a tenant, give --tenant instead"
                    ));
                }
                site.as_str().trim_end_matches('/').into()
            }
            Some(site) => format!("{}{own_path}", site.as_str().trim_end_matches('/')),
            None => format!("https://{}{own_path}", realm.name()),
        };
        Ok((format!("{site}{path}?jwt={token}"), joined))
    }
}

fn read_object(path: &Path) -> Result<Object, Failure> {
    let bytes = read_input(path, limits::BODY_BYTES)?;
    let unusable = |why: String| Failure::Usage(format!("{} is {why}", path.display()));
    let text = text::decode(&bytes).map_err(|line| unusable(format!("not UTF-8 or UTF-16 at line {line}")))?;
    json::parse_object(&text).map_err(|error| unusable(error.to_string()))
}

fn read_feature(feature: &str) -> Result<(String, Value), Failure> {
    let (name, value) = feature.split_once('=').unwrap_or((feature, "true"));
    let granted: bool =
        value.parse().map_err(|_| Failure::Usage("--feature takes NAME, NAME=true or NAME=false".into()))?;
    Ok((name.into(), granted.into()))
}

fn acl(paths: &[String]) -> Value {
    let entry = |path: &String| match path.rsplit_once('=') {
        Some((pattern, methods)) => {
            (pattern.to_owned(), json!({"methods": methods.split_terminator(',').collect::<Vec<_>>()}))
        }
        None => (path.clone(), json!({})),
    };
    json!({"paths": paths.iter().map(entry).collect::<Object>()})
}
