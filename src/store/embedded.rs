//! The embedded store: one SQLite file, which the daemon and the commands can use at the same time.
//!
//! It is opened for each use. A connection that was kept would go on with a file that has been replaced, or with
//! cached pages of one that has been copied over.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, Transaction, TransactionBehavior, params};

use super::StoreError;
use super::record::{Id, Kind, Record, Revocation};
use super::single_use::Spend;
use crate::base::files;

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
/// About what the journal of a small write takes.
const PROBE_BYTES: usize = 32 * 1024;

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
    /// `None` if there is no file.
    pub(super) fn open(state_dir: &Path) -> Result<Option<Self>, StoreError> {
        let path = state_dir.join(FILE_NAME);
        match path.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            _ => Self::at(path).map(Some),
        }
    }

    pub(super) fn open_or_create(state_dir: &Path) -> Result<Self, StoreError> {
        let path = state_dir.join(FILE_NAME);
        create_if_missing(&path).map_err(|error| cannot_make(&path, &error))?;
        Self::at(path)
    }

    /// Like [`open_or_create`](Self::open_or_create), but does without a file where the disk is full or read-only.
    pub(super) fn prepare(state_dir: &Path) -> Result<(), StoreError> {
        let path = state_dir.join(FILE_NAME);
        match create_if_missing(&path) {
            Err(error) if !is_disk_s_fault(&error, state_dir) => Err(cannot_make(&path, &error)),
            _ => Self::read_once(state_dir, |_| Ok(())),
        }
    }

    /// Reads the file, if there is one. A disk that turns read-only in the middle of a write leaves a journal that
    /// cannot be rolled back in place, so then a copy is read.
    pub(super) fn read_once(
        state_dir: &Path,
        work: impl FnOnce(&Self) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let error = match Self::open(state_dir) {
            Ok(file) => return file.as_ref().map_or(Ok(()), work),
            Err(error) => error,
        };
        let copy = || {
            let folder = tempfile::tempdir().ok().filter(|_| probe(state_dir).is_err())?;
            for name in [format!("{FILE_NAME}-journal"), FILE_NAME.into()] {
                io::copy(
                    &mut File::open(state_dir.join(&name)).ok()?,
                    &mut File::create(folder.path().join(name)).ok()?,
                )
                .ok()?;
            }
            Some((Self::open(folder.path()).ok()??, folder))
        };
        copy().map_or(Err(error), |(file, _folder)| work(&file))
    }

    fn at(path: PathBuf) -> Result<Self, StoreError> {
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
        if verdict == "ok" { Ok(()) } else { Err(damaged(&self.path, &crate::base::text::clip(&verdict))) }
    }

    /// The next records written after `seq`.
    pub(super) fn since(&self, seq: i64, most: usize) -> Result<Vec<Stored>, StoreError> {
        self.select("WHERE seq > ? ORDER BY seq LIMIT ?", params![seq, most as i64])
    }

    /// The next records in the order of their ids.
    pub(super) fn by_id(&self, after: Option<Id>, most: usize) -> Result<Vec<Stored>, StoreError> {
        self.select("WHERE id > ? ORDER BY id LIMIT ?", params![lower_bound(&after), most as i64])
    }

    pub(super) fn has_row(&self, seq: i64, id: Id, stamp: i64) -> Result<bool, StoreError> {
        Ok(!self.select("WHERE seq = ? AND id = ? AND stamp = ?", params![seq, id.0, stamp])?.is_empty())
    }

    pub(super) fn last_seq(&self) -> Result<i64, StoreError> {
        Ok(self.last_row()?.map_or(0, |stored| stored.seq))
    }

    /// The earlier of the last row's time and the file's, since a wrong clock may have set either.
    pub(super) fn last_write(&self) -> Result<Option<i64>, StoreError> {
        let modified = self.path.metadata().and_then(|metadata| metadata.modified()).ok();
        let modified = modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|age| age.as_secs() as i64);
        Ok(self.last_row()?.map(|stored| stored.record.stamp / 1000).into_iter().chain(modified).min())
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
        self.in_transaction(|| {
            for record in records {
                let id = record.revocation.id();
                let held = self.get(id)?;
                let joined = record.clone().joined(held.as_ref());
                if held.as_ref() != Some(&joined) {
                    self.replace(id, &joined)?;
                }
            }
            Ok(())
        })
    }

    /// Gives the `jti` to the session if it is free, and returns the session that has it. After `deadline` nobody
    /// waits for the answer any more, so the `jti` stays free.
    pub(super) fn spend(&self, spend: &Spend, deadline: Instant) -> Result<String, StoreError> {
        // Asked first, since a file that takes no writes still knows the earlier ones.
        if let Some(holder) = self.holder_of(spend.id)? {
            return Ok(holder);
        }
        self.in_transaction(|| {
            if Instant::now() > deadline {
                return Err(StoreError(format!("the store {} is too slow or too busy", self.path.display())));
            }
            self.insert(spend)?;
            Ok(self.holder_of(spend.id)?.unwrap_or_default())
        })
    }

    /// Makes sure that the file has these uses, and returns how many it lacked.
    pub(super) fn respend(&self, spends: &[Spend]) -> Result<usize, StoreError> {
        self.in_transaction(|| spends.iter().map(|spend| self.insert(spend)).sum())
    }

    pub(super) fn has_all(&self, spends: &[Spend]) -> Result<bool, StoreError> {
        spends.iter().try_fold(true, |all, spend| Ok(all && self.holder_of(spend.id)?.is_some()))
    }

    /// The next uses in the order of their ids.
    pub(super) fn spends(&self, after: Option<Id>, most: usize) -> Result<Vec<Spend>, StoreError> {
        let read = |row: &Row<'_>| Ok(Spend { id: Id(row.get(0)?), session: row.get(1)?, drop_at: row.get(2)? });
        self.run(|connection| {
            let mut select =
                connection.prepare("SELECT id, session, drop_at FROM spent WHERE id > ? ORDER BY id LIMIT ?")?;
            select.query_map(params![lower_bound(&after), most as i64], read)?.collect()
        })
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

    fn last_row(&self) -> Result<Option<Stored>, StoreError> {
        Ok(self.select("ORDER BY seq DESC LIMIT 1", [])?.pop())
    }

    fn in_transaction<T>(&self, work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
        let transaction = self.run(|_| Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate))?;
        let outcome = work()?;
        self.run(|_| transaction.commit()).map(|()| outcome)
    }

    fn insert(&self, spend: &Spend) -> Result<usize, StoreError> {
        self.run(|connection| {
            let mut insert =
                connection.prepare_cached("INSERT OR IGNORE INTO spent (id, session, drop_at) VALUES (?, ?, ?)")?;
            insert.execute(params![spend.id.0, spend.session, spend.drop_at])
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

/// Fails as a write would, without one: makes the file if there is none, and tries the room beside it.
pub(super) fn probe(state_dir: &Path) -> Result<(), StoreError> {
    let path = state_dir.join(FILE_NAME);
    create_if_missing(&path).map_err(|error| cannot_make(&path, &error))?;
    // Only asked: closing a descriptor of the file would drop the locks that SQLite holds on it.
    rustix::fs::access(&path, rustix::fs::Access::WRITE_OK)
        .map_err(io::Error::from)
        .and_then(|()| tempfile::tempfile_in(state_dir)?.write_all(&[1; PROBE_BYTES]))
        .map_err(|error| StoreError(format!("cannot write to the store {}: {error}", path.display())))
}

/// The empty text sorts before every id.
fn lower_bound(after: &Option<Id>) -> &[u8] {
    after.as_ref().map_or(&[], |id| &id.0)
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
fn create_if_missing(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_ok() {
        return Ok(());
    }
    files::create_folder(files::folder_of(path), 0o700)?;
    let draft = tempfile::NamedTempFile::new_in(files::folder_of(path))?;
    let setup = format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
         PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA}"
    );
    Connection::open(draft.path()).and_then(|connection| connection.execute_batch(&setup)).map_err(|error| {
        let is_disk = matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure));
        io::Error::new(if is_disk { ErrorKind::StorageFull } else { ErrorKind::Other }, error)
    })?;
    match files::create(path, &std::fs::read(draft.path())?, files::PRIVATE) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

/// A folder that cannot be made for want of access is more likely a wrong `state_dir`, and stops the start.
fn is_disk_s_fault(error: &io::Error, state_dir: &Path) -> bool {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge | ErrorKind::ReadOnlyFilesystem => {
            true
        }
        ErrorKind::PermissionDenied => state_dir.is_dir(),
        _ => false,
    }
}

fn cannot_make(path: &Path, error: &io::Error) -> StoreError {
    StoreError(format!("cannot make the store {}: {error}", path.display()))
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
