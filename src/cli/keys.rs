//! `roomkey keys`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use super::{Failure, Outcome, print, print_json, read_input, tell};
use crate::base::{clock, files, limits, text};
use crate::config::Source;
use crate::jws::{Curve, KeyKind, PrivateKey};
use crate::keys::{HostedKey, Key, KeyFolder, KidHash, SetName, jwk};
use crate::refusal::Code;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a key pair: host the public half, and write the private one to a file that only you can read
    New {
        /// Where to write the private key, outside the key folder; never overwritten [default: <kid>.key]
        file: Option<PathBuf>,
        /// The key's id, which tokens name in their header [default: today's date and random digits]
        #[arg(long)]
        kid: Option<String>,
        /// The kind of key
        #[arg(long = "type", value_enum, default_value = "rsa")]
        kind: Kind,
        #[command(flatten)]
        place: Place,
    },
    /// Host a key from PEM, DER, a certificate or a JWK. Of a private key only the public half is kept
    Add {
        /// The key's file, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
        /// The key's id [default: a JWK's own]
        #[arg(long)]
        kid: Option<String>,
        /// Replace a different key that has this kid
        #[arg(long, visible_alias = "force")]
        replace: bool,
        #[command(flatten)]
        place: Place,
    },
    /// List the hosted keys
    List {
        /// Only this set; "." is the top one
        #[arg(long, value_parser = SetName::new)]
        set: Option<SetName>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Stop hosting a key
    Remove {
        /// The key's id
        #[arg(long, required_unless_present = "file", conflicts_with = "file")]
        kid: Option<String>,
        /// The key's hash or file name, for one whose id is not known
        file: Option<String>,
        #[command(flatten)]
        place: Place,
    },
    /// Print the SHA-256 of a kid, which names its key's file
    Hash {
        /// The key's id
        #[arg(long, required_unless_present = "plain", conflicts_with = "plain")]
        kid: Option<String>,
        /// The same, without the flag
        #[arg(value_name = "KID")]
        plain: Option<String>,
    },
}

#[derive(clap::Args)]
pub(super) struct Place {
    /// The set, which is a subfolder of the key folder; "." is the top one
    #[arg(long, value_parser = SetName::new, default_value = ".")]
    set: SetName,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Kind {
    /// RSA, for RS256 and its kin; the only kind that stock Jitsi takes
    Rsa,
    /// P-256, for ES256
    #[value(alias = "p256")]
    Ec,
    /// P-384, for ES384
    P384,
    /// P-521, for ES512
    P521,
    /// Ed25519, for EdDSA
    Ed25519,
}

pub(super) fn run(command: Command, source: &Source) -> Outcome {
    let folder =
        || -> Result<Arc<KeyFolder>, Failure> { KeyFolder::open(&source.load()?.keys_dir).map_err(Failure::Trouble) };
    match command {
        Command::New { file, kid, kind, place } => {
            new(&*folder()?, file, &kid.unwrap_or_else(fresh_kid), kind, &place)?
        }
        Command::Add { file, kid, replace, place } => add(&*folder()?, &file, kid, replace, &place)?,
        Command::List { set, json } => list(&*folder()?, set, json)?,
        Command::Remove { kid, file, place } => {
            let from_file = || Path::new(file.as_deref()?).file_stem()?.to_str().and_then(KidHash::from_hex);
            let hash = kid.as_deref().map(KidHash::of).or_else(from_file);
            let hash = hash
                .ok_or_else(|| Failure::Usage("that is not a key's hash or file name; for an id, use --kid".into()))?;
            folder()?.remove(&place.set, hash)?;
            match place.json {
                true => print_json(&serde_json::json!({"deleted": hash.to_string()}))?,
                false => tell(format!(
                    "Removed {}. Sessions that it opened stay; `roomkey revoke --kid` ends them.",
                    hash.file_name()
                )),
            }
        }
        Command::Hash { kid, plain } => print(KidHash::of(&kid.or(plain).unwrap_or_default()))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn new(folder: &KeyFolder, file: Option<PathBuf>, kid: &str, kind: Kind, place: &Place) -> Result<(), Failure> {
    let plain = |letter: char| letter.is_alphanumeric() || letter == '-';
    let file = file.unwrap_or_else(|| format!("{}.key", kid.replace(|letter| !plain(letter), "_")).into());
    let real_path =
        |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into());
    if real_path(files::folder_of(&file)).starts_with(real_path(folder.root())) {
        return Err(Failure::Usage(format!(
            "{} is inside the key folder, which is public; name a file outside it",
            file.display()
        )));
    }
    let (key, pem) = PrivateKey::generate(match kind {
        Kind::Rsa => KeyKind::Rsa,
        Kind::Ec => KeyKind::Ec(Curve::P256),
        Kind::P384 => KeyKind::Ec(Curve::P384),
        Kind::P521 => KeyKind::Ec(Curve::P521),
        Kind::Ed25519 => KeyKind::Ed25519,
    })
    .map_err(Failure::Trouble)?;
    files::create_secret(&file, pem.as_bytes()).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            Failure::Trouble(format!("{} exists, and is never overwritten; name another file", file.display()))
        }
        _ => Failure::Trouble(format!("cannot write {}: {error}", file.display())),
    })?;
    // The file was made a moment ago, and a private key whose public half is not hosted would only mislead.
    folder.add(&place.set, kid, key.public(), false).inspect_err(|_| drop(std::fs::remove_file(&file)))?;
    tell(format!(
        "The private key is in {}. Give it to the issuer, who signs with {}.",
        file.display(),
        key.public().kind().usual_algorithm()
    ));
    show(folder, kid, place)
}

fn add(folder: &KeyFolder, file: &Path, kid: Option<String>, replace: bool, place: &Place) -> Result<(), Failure> {
    let bytes = read_input(file, limits::KEY_FILE_BYTES)?;
    let key = Key::read(&bytes).map_err(|why| Failure::Usage(format!("{} cannot be used: {why}", file.display())))?;
    let kid =
        kid.or_else(|| jwk::own_kid(&bytes)).ok_or_else(|| Failure::Usage("give the key's id with --kid".into()))?;
    if key.is_private() {
        tell("That is a private key; only its public half is kept.");
    }
    folder.add(&place.set, &kid, &key.into_public(), replace).map_err(|refusal| match refusal.code() {
        Code::KeyExists => Failure::Trouble(format!("{} with --replace", refusal.hint())),
        _ => refusal.into(),
    })?;
    show(folder, &kid, place)
}

fn list(folder: &KeyFolder, set: Option<SetName>, json: bool) -> Result<(), Failure> {
    let mut keys = folder.all();
    keys.retain(|hosted| set.as_ref().is_none_or(|set| set.as_str() == hosted.set));
    for (file, problem) in folder.problems() {
        tell(format!("warning: {}: {problem}", text::one_line(&file.to_string_lossy())));
    }
    if json {
        return print_json(
            &serde_json::json!({"keys": keys.iter().map(|hosted| hosted.describe()).collect::<Vec<_>>()}),
        );
    }
    if keys.is_empty() {
        tell(format!("No keys in {}.", folder.root().display()));
    }
    keys.iter().try_for_each(|hosted| print(line(hosted)))
}

fn show(folder: &KeyFolder, kid: &str, place: &Place) -> Result<(), Failure> {
    match folder.get(place.set.as_str(), KidHash::of(kid)) {
        Some(hosted) if place.json => print_json(&hosted.describe()),
        Some(hosted) => print(line(&hosted)),
        None => Err(Failure::Trouble("the key was removed again at once".into())),
    }
}

fn line(hosted: &HostedKey) -> String {
    let kid = hosted.kid.as_deref().map_or_else(|| "(kid not known)".into(), text::one_line);
    format!("{}  {:9} {kid}", hosted.url_path(), hosted.key.to_string())
}

fn fresh_kid() -> String {
    format!("{}-{}", &clock::date(clock::now() as f64)[..10], &text::Secret::random().expose()[..6])
}
