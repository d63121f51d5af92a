//! `roomkey serve --dev`: a throwaway site in a temporary folder.

use std::net::SocketAddr;

use serde_json::json;
use tempfile::TempDir;

use super::{Failure, print, shell};
use crate::base::files;
use crate::base::text::Secret;
use crate::config::Source;
use crate::jws::{KeyKind, PrivateKey};
use crate::keys::{KeyFolder, KidHash, SetName};
use crate::profile::Mint;
use crate::realm::Realms;

const KID: &str = "dev";
const ROOM: &str = "demo";

pub(super) struct Playground {
    folder: TempDir,
    key: PrivateKey,
}

impl Playground {
    /// Points `source` at the new site, and away from anything that belongs to a real one.
    pub(super) fn prepare(source: &mut Source) -> Result<Self, Failure> {
        let failed = |error: std::io::Error| Failure::Trouble(format!("cannot write to a temporary folder: {error}"));
        let folder = tempfile::Builder::new().prefix("roomkey-dev-").tempdir().map_err(failed)?;
        let (key, pem) = PrivateKey::generate(KeyKind::Rsa).map_err(Failure::Trouble)?;
        let config = format!(
            "[realm.localhost]\napp_id = \"dev\"\napp_secret = \"{}\"\nlocal_keys = \".\"\nsignature_algorithm = [\"HS256\", \"RS256\"]\n",
            Secret::random().expose()
        );
        let file = folder.path().join("roomkey.toml");
        files::create_secret(&file, config.as_bytes()).map_err(failed)?;
        files::create_secret(&folder.path().join("dev.key"), pem.as_bytes()).map_err(failed)?;
        KeyFolder::open(&folder.path().join("keys")).map_err(Failure::Trouble)?.add(
            &SetName::default(),
            KID,
            key.public(),
            false,
        )?;
        source.file = Some(file);
        source
            .variables
            .retain(|name, _| matches!(name.as_str(), "ROOMKEY_LISTEN" | "ROOMKEY_LOG_LEVEL" | "ROOMKEY_LOG_FORMAT"));
        Ok(Self { folder, key })
    }

    pub(super) fn introduce(&self, source: &Source, address: SocketAddr) -> Result<(), Failure> {
        let realms = Realms::passing(source.load()?, None)?;
        let realm = realms.select(None)?;
        let order = Mint::new().room(ROOM).user("ada").lifetime(86_400);
        print(format!(
            "roomkey is running for a try, with the realm \"localhost\". Both tokens open the room \"{ROOM}\"."
        ))?;
        for (algorithm, token) in
            [("HS256", realm.mint(&order)?), ("RS256", realm.mint_with_key(&order, &self.key, Some(KID))?)]
        {
            let body = json!({"token": token, "room": ROOM});
            print(format!("\n{algorithm} token:\n{token}\n\ncurl -s http://{address}/v1/verify -d '{body}'"))?;
        }
        print(format!(
            "\nChange the room in either line to see a refusal.\n\
             Inspector:   http://{address}/\n\
             Public key:  http://{address}/asap/{}\n\
             More tokens: {} mint --config {} --room demo\n\
             Ctrl-C stops it and deletes the secret and the keys.\n",
            KidHash::of(KID).file_name(),
            shell::own_name(),
            shell::word(self.folder.path().join("roomkey.toml")),
        ))
    }
}
