//! `roomkey explain`.

mod rules;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::sync::Arc;

use serde_json::Value;

use super::{Failure, Outcome, print, print_json, read_argument, tell};
use crate::base::text;
use crate::config::{Config, ServerConfig};
use crate::json;
use crate::profile::Request;
use crate::realm::{Explanation, Pasted, Realms};
use crate::refusal::Check;
use crate::store::{Store, StoreError};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  roomkey explain 'https://meet.example.com/standup?jwt=eyJ...'
  roomkey explain --realm meet.example.com --room standup < token.txt
  roomkey explain --room standup --claims '{\"groups\": [\"hosts\"]}'")]
pub(super) struct Args {
    /// A token, a meeting link or a Bearer line [default: standard input]
    #[arg(value_name = "TOKEN")]
    words: Vec<String>,
    /// The realm; not needed if there is only one, or if a link's host is its name
    #[arg(long)]
    realm: Option<String>,
    /// The room to join [default: the link's]
    #[arg(long)]
    room: Option<String>,
    /// The room's tenant [default: the link's]
    #[arg(long)]
    tenant: Option<String>,
    /// For other profiles: the request, as JSON
    #[arg(long, value_name = "JSON", conflicts_with_all = ["room", "tenant"])]
    request: Option<String>,
    /// In place of a token, try the rules of sign_in on a provider's claims: JSON, an ID token, or a file with either
    #[arg(long, value_name = "JSON", requires = "room", conflicts_with_all = ["words", "request"])]
    claims: Option<String>,
    /// Also print the header, the claims and the checks that passed
    #[arg(long, short = 'v', visible_alias = "verbose")]
    all: bool,
    /// Print all of that as JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args, config: Config) -> Outcome {
    if let Some(claims) = &args.claims {
        return rules::run(claims, &args, config);
    }
    if args.words.is_empty() && std::io::stdin().is_terminal() {
        tell("Paste a token or a meeting link, then press Enter and Ctrl-D.");
    }
    let pasted = Pasted::read(&read_argument(&if args.words.is_empty() { "-".into() } else { args.words.join(" ") })?);
    let store = open_store(&config.server).await.unwrap_or_else(|error| {
        tell(format!("warning: revocations were not checked: {error}"));
        None
    });
    let realms = Realms::passing(config, store)?;
    let realm = pasted.realm(&realms, args.realm.as_deref())?;
    let request = match &args.request {
        Some(request) => {
            Some(Request::Json(json::parse(request).map_err(|error| Failure::Usage(format!("--request is {error}")))?))
        }
        None => pasted.room(realm, args.room.as_deref(), args.tenant.as_deref()).map(Request::Room),
    };
    if request.is_none() && args.tenant.is_some() {
        return Err(Failure::Usage("--tenant needs --room".into()));
    }
    let mut explanation = pasted.explain(realm, request.as_ref()).await;
    realm.add_guesses(pasted.token.as_deref().unwrap_or_default(), &mut explanation).await;
    match args.json {
        true => print_json(&explanation)?,
        false => print(render(&explanation, request.is_some(), args.all))?,
    }
    Ok(ExitCode::from(u8::from(!explanation.allowed)))
}

/// Makes no store where there is none, unless Redis may hold revocations.
async fn open_store(server: &ServerConfig) -> Result<Option<Arc<Store>>, StoreError> {
    if server.redis.is_none() && !Store::exists(&server.state_dir).unwrap_or(true) {
        return Ok(None);
    }
    let store = Store::open(&server.state_dir, server.redis.as_ref())?;
    store.load().await?;
    if let Err(error) = store.pull().await {
        tell(format!("warning: only the revocations known here were checked: {error}"));
    }
    Ok(Some(store.into()))
}

fn render(explanation: &Explanation, has_request: bool, all: bool) -> String {
    let mut lines = vec![match (&explanation.reason, explanation.code) {
        (Some(reason), Some(code)) => format!("Refused: {reason} [{code}]"),
        _ if has_request => "Allowed.".into(),
        _ => "Allowed. Only the token was checked; add --room or --request to check what it opens.".into(),
    }];
    lines.push(format!("Realm    {}", explanation.realm));
    if let Some(room) = &explanation.room {
        let tenant = explanation.tenant.as_ref().map(|tenant| format!(" in the tenant {}", text::quote(tenant)));
        lines.push(format!("Room     {}{}", text::quote(room), tenant.unwrap_or_default()));
    }
    for (title, part) in [("Header", &explanation.header), ("Claims", &explanation.claims)].into_iter().filter(|_| all)
    {
        lines.extend(part.clone().map(|part| format!("{title}   {}", text::one_line(&Value::from(part).to_string()))));
    }
    let checks = &explanation.checks;
    let is_shown = |(index, check): &(usize, &Check)| {
        // A claim's form is checked first and its value later. The later line says it all.
        let comes_again =
            checks[index + 1..].iter().any(|later| (later.name, &later.held) == (check.name, &check.held));
        !check.passed || !check.advice.is_empty() || (all && !comes_again)
    };
    let evidence: Vec<String> =
        checks.iter().enumerate().filter(is_shown).map(|(_, check)| render_check(check)).collect();
    if !evidence.is_empty() {
        lines.push(format!("\n{}", evidence.join("\n")));
    }
    if !all && explanation.claims.is_some() {
        lines.push("\n--all shows the claims and the checks that passed.".into());
    }
    lines.join("\n")
}

fn render_check(check: &Check) -> String {
    let mark = match (check.passed, check.advice.is_empty()) {
        (false, _) => "FAIL",
        (true, false) => "note",
        (true, true) => "ok",
    };
    let detail =
        |label: &str, text: &str| if text.is_empty() { String::new() } else { format!("\n{:19}{label}{text}", "") };
    let setting = if check.setting.is_empty() { String::new() } else { format!(" (setting: {})", check.setting) };
    let expected = detail("expected ", &format!("{}{setting}", check.expected));
    format!("{mark:6}{:12} {}{expected}{}", check.name, check.held, detail("> ", &check.advice))
}
