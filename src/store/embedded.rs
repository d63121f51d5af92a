//! The embedded store: one SQLite file, which the daemon and the commands can use at the same time.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, Transaction, TransactionBehavior, params};

use super::record::{Id, Kind, Record, Revocation};
use super::{Spend, StoreError};
use crate::files;

pub(super) const FILE_NAME: &str = "roomkey.db";
const FORMAT_VERSION: i64 = 1;
/// "RKEY", which tells our file from any other SQLite file.
const APPLICATION_ID: i64 = 0x524b_4559;
const SCHEMA: &str = "
    CREATE TABLE revocations (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        id BLOB NOT NULL UNIQUE,
        realm TEXT NOT NULL,
        kind TEXT NOT NULL,
        value TEXT NOT NULL,
        revoked_at INTEGER NOT NULL,
        expires_at INTEGER,
        undone INTEGER NOT NULL,
        stamp INTEGER NOT NULL,
        drop_at INTEGER
    ) STRICT;
    CREATE INDEX revocations_to_drop ON revocations (drop_at) WHERE drop_at IS NOT NULL;
    CREATE TABLE spent (id BLOB PRIMARY KEY, session TEXT NOT NULL, drop_at INTEGER) STRICT, WITHOUT ROWID;
    CREATE INDEX spent_to_drop ON spent (drop_at) WHERE drop_at IS NOT NULL;";
const SELECT: &str = "SELECT seq, id, realm, kind, value, revoked_at, expires_at, undone, stamp FROM revocations";

pub(super) struct Embedded {
    connection: Connection,
    path: PathBuf,
}

/// A record with its place in the order of writing.
pub(super) struct Stored {
    pub(super) seq: i64,
    pub(super) id: Id,
    pub(super) record: Record,
}

impl Embedded {
    pub(super) fn open(state_dir: &Path) -> Result<Self, StoreError> {
        let path = state_dir.join(FILE_NAME);
        create_if_missing(&path)
            .map_err(|error| StoreError(format!("cannot make the store {}: {error}", path.display())))?;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&path, flags).map_err(|error| describe(&path, &error))?;
        let store = Self { connection, path };
        let (application, version) = store.run(|connection| {
            connection.busy_timeout(Duration::from_secs(3))?;
            // A rollback journal, and no write-ahead log: SQLite passes over a damaged log in silence.
            connection.execute_batch("PRAGMA synchronous = EXTRA")?;
            let read = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
            Ok((read("application_id")?, read("user_version")?))
        })?;
        match (application, version) {
            (APPLICATION_ID, FORMAT_VERSION) => Ok(store),
            (APPLICATION_ID, newer) if newer > FORMAT_VERSION => Err(StoreError(format!(
                "the store {} has format version {newer}, and this roomkey knows up to {FORMAT_VERSION}: install a newer roomkey",
                store.path.display()
            ))),
            _ => Err(damaged(&store.path, "it is empty, or not roomkey's")),
        }
    }

    /// Reads the whole file.
    pub(super) fn check_integrity(&self) -> Result<(), StoreError> {
        let verdict: String =
            self.run(|connection| connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)))?;
        if verdict == "ok" { Ok(()) } else { Err(damaged(&self.path, &crate::text::clip(&verdict))) }
    }

    /// The next records written after `seq`.
    pub(super) fn since(&self, seq: i64, most: usize) -> Result<Vec<Stored>, StoreError> {
        self.select("WHERE seq > ? ORDER BY seq LIMIT ?", params![seq, most as i64])
    }

    /// The next revocations of a realm that are in force.
    pub(super) fn in_force(
        &self,
        realm: &str,
        lapsed_by: i64,
        seq: i64,
        most: usize,
    ) -> Result<Vec<Stored>, StoreError> {
        let filter = "WHERE seq > ? AND realm = ? AND NOT undone AND ifnull(expires_at > ?, 1) ORDER BY seq LIMIT ?";
        self.select(filter, params![seq, realm, lapsed_by, most as i64])
    }

    pub(super) fn get(&self, id: Id) -> Result<Option<Record>, StoreError> {
        Ok(self.select("WHERE id = ?", [id.0])?.pop().map(|stored| stored.record))
    }

    /// Joins each record with the one held. All are on disk when this returns.
    pub(super) fn merge(&self, records: &[Record]) -> Result<(), StoreError> {
        let failed = |error| describe(&self.path, &error);
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate).map_err(failed)?;
        for record in records {
            let id = record.revocation.id();
            let held = self.get(id)?;
            let joined = record.clone().joined(held.as_ref());
            if held.as_ref() != Some(&joined) {
                self.replace(id, &joined)?;
            }
        }
        transaction.commit().map_err(failed)
    }

    /// Gives the `jti` to the session if it is free, and returns the session that has it.
    pub(super) fn spend(&self, spend: &Spend) -> Result<String, StoreError> {
        self.run(|connection| {
            let mut insert =
                connection.prepare_cached("INSERT OR IGNORE INTO spent (id, session, drop_at) VALUES (?, ?, ?)")?;
            insert.execute(params![spend.id.0, spend.session, spend.drop_at])
        })?;
        Ok(self.holder_of(spend.id)?.unwrap_or_default())
    }

    pub(super) fn holder_of(&self, id: Id) -> Result<Option<String>, StoreError> {
        self.run(|connection| {
            connection.query_row("SELECT session FROM spent WHERE id = ?", [id.0], |row| row.get(0)).optional()
        })
    }

    pub(super) fn purge(&self, cutoff: i64) -> Result<(), StoreError> {
        self.run(|connection| {
            connection.execute("DELETE FROM revocations WHERE drop_at <= ?", [cutoff])?;
            connection.execute("DELETE FROM spent WHERE drop_at <= ?", [cutoff]).map(drop)
        })
    }

    fn replace(&self, id: Id, record: &Record) -> Result<usize, StoreError> {
        let Record { revocation: Revocation { realm, kind, value, revoked_at, expires_at }, undone, stamp } = record;
        self.run(|connection| {
            let mut replace = connection.prepare_cached(
                "REPLACE INTO revocations (id, realm, kind, value, revoked_at, expires_at, undone, stamp, drop_at)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            )?;
            replace.execute(params![
                id.0,
                realm,
                kind.name(),
                value,
                revoked_at,
                expires_at,
                undone,
                stamp,
                record.drop_at()
            ])
        })
    }

    fn select(&self, filter: &str, values: impl rusqlite::Params) -> Result<Vec<Stored>, StoreError> {
        let rows: Option<Vec<Stored>> = self.run(|connection| {
            connection.prepare_cached(&format!("{SELECT} {filter}"))?.query_map(values, read_row)?.collect()
        })?;
        rows.ok_or_else(|| damaged(&self.path, "a revocation does not match its own checksum"))
    }

    fn run<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T, StoreError> {
        work(&self.connection).map_err(|error| describe(&self.path, &error))
    }
}

/// `None` if the row's text is not what its id was made from.
fn read_row(row: &Row<'_>) -> rusqlite::Result<Option<Stored>> {
    let kind_name = row.get_ref(3)?.as_str()?;
    let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.name() == kind_name) else {
        return Ok(None);
    };
    let revocation =
        Revocation { realm: row.get(2)?, kind, value: row.get(4)?, revoked_at: row.get(5)?, expires_at: row.get(6)? };
    let record = Record { revocation, undone: row.get(7)?, stamp: row.get(8)? };
    let stored = Stored { seq: row.get(0)?, id: Id(row.get(1)?), record };
    Ok((stored.record.revocation.id() == stored.id).then_some(stored))
}

/// The file appears whole or not at all. So an empty one, which SQLite would take for a new store, is damage.
fn create_if_missing(path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    if path.symlink_metadata().is_ok() {
        return Ok(());
    }
    files::create_folder(files::folder_of(path), 0o700)?;
    let draft = tempfile::NamedTempFile::new_in(files::folder_of(path))?;
    Connection::open(draft.path())?.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
         PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA}"
    ))?;
    match files::create(path, &std::fs::read(draft.path())?, files::PRIVATE) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
        _ => Ok(()),
    }
}

fn describe(path: &Path, error: &rusqlite::Error) -> StoreError {
    match error.sqlite_error_code() {
        None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) => {
            damaged(path, &error.to_string())
        }
        Some(_) => StoreError(format!("cannot use the store {}: {error}", path.display())),
    }
}

fn damaged(path: &Path, how: &str) -> StoreError {
    StoreError(format!(
        "the store {} is damaged ({how}): restore it from a backup, or move it away to start with no revocations",
        path.display()
    ))
}
