//! `roomkey revoke`. It writes to the store itself, which a running daemon follows.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::{Failure, Outcome, parse_seconds, print, print_json, read_argument, tell};
use crate::base::{clock, text};
use crate::config::Config;
use crate::realm::{Pasted, Realm, Realms, Targets};
use crate::store::Store;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true).args(["jti", "token", "user", "kid", "id", "list"]))]
#[command(after_help = "Examples:
  roomkey revoke --token 'https://meet.example.com/standup?jwt=eyJ...'
  roomkey revoke --realm meet.example.com --user ada
  roomkey revoke --undo --user ada")]
pub(super) struct Args {
    /// The realm; not needed if there is only one
    #[arg(long)]
    realm: Option<String>,
    /// Every token with this jti
    #[arg(long, allow_hyphen_values = true)]
    jti: Vec<String>,
    /// This token, with any signature. A meeting link works too, and - reads standard input
    #[arg(long)]
    token: Vec<String>,
    /// This user's tokens issued until now. One without iat cannot show that it is newer, so it stays refused until --undo
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    user: Vec<String>,
    /// Every token that names this key
    #[arg(long, allow_hyphen_values = true)]
    kid: Vec<String>,
    /// Let the revocation go after this long, when its last token has expired [default: a token's own exp, else never]
    #[arg(long, value_parser = parse_seconds, value_name = "TIME", conflicts_with_all = ["undo", "token"])]
    expires_in: Option<u32>,
    /// Take a revocation back
    #[arg(long)]
    undo: bool,
    /// With --undo: a revocation's id, as --list shows it
    #[arg(long, requires = "undo")]
    id: Vec<String>,
    /// List the revocations in force
    #[arg(long, conflicts_with_all = ["jti", "token", "user", "kid", "undo", "expires_in"])]
    list: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args, config: Config) -> Outcome {
    let state_dir = &config.server.state_dir;
    if config.server.redis.is_none() && !Store::exists(state_dir).unwrap_or(true) {
        let place = std::path::absolute(state_dir).unwrap_or_else(|_| state_dir.clone());
        tell(format!("warning: no daemon has used {} yet; is that its state_dir?", place.display()));
    }
    let store = std::sync::Arc::new(Store::open(&config.server.state_dir, config.server.redis.as_ref())?);
    let realms = Realms::passing(config, Some(store.clone()))?;
    if args.list {
        if let Err(error) = store.pull().await {
            tell(format!("warning: this is only what is known here: {error}"));
        }
        let realms = if args.realm.is_some() { vec![realms.select(args.realm.as_deref())?] } else { realms.sorted() };
        return show(&list(&realms).await?, args.json);
    }
    let realm = realms.select(args.realm.as_deref())?;
    let token = |argument: &String| {
        Pasted::read(&read_argument(argument)?).token.ok_or_else(|| Failure::Usage("--token holds no token".into()))
    };
    let targets = Targets {
        realm: None,
        token: args.token.iter().map(token).collect::<Result<_, _>>()?,
        expires_at: args.expires_in.map(|seconds| clock::now() + i64::from(seconds)),
        jti: args.jti,
        user: args.user,
        kid: args.kid,
        id: args.id,
    };
    let done = if args.undo { realm.undo(&targets).await? } else { realm.revoke(&targets).await? };
    tell(match (args.undo, targets.user.is_empty()) {
        (true, _) => "Undone:",
        (false, true) => "Revoked:",
        (false, false) => {
            "Revoked. The user's later tokens pass only if they have an iat; those without stay refused until --undo."
        }
    });
    show(&done, args.json)
}

async fn list(realms: &[&Realm]) -> Result<Vec<Value>, Failure> {
    let mut all = Vec::new();
    for realm in realms {
        let mut next = Some(0);
        while let Some(after) = next {
            let page;
            (page, next) = realm.revocations(after).await?;
            all.extend(page);
        }
    }
    if all.is_empty() {
        tell("Nothing is revoked.");
    }
    Ok(all)
}

fn show(revocations: &[Value], json: bool) -> Outcome {
    if json {
        return print_json(&json!({"revocations": revocations})).map(|()| ExitCode::SUCCESS);
    }
    for revocation in revocations {
        let [id, realm, kind, value] = ["id", "realm", "kind", "value"]
            .map(|field| text::one_line(revocation[field].as_str().unwrap_or_default()));
        let [since, until] =
            ["revoked_at", "expires_at"].map(|field| revocation[field].as_f64().map_or("undone".into(), clock::date));
        print(format!("{id}  {realm}  {kind} {value}  since {since}, until {until}"))?;
    }
    Ok(ExitCode::SUCCESS)
}
