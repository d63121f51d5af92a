-- A store as format version 1 wrote it. Every release must open it, so this file never changes.
PRAGMA application_id = 1380664665;
PRAGMA user_version = 1;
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
CREATE INDEX spent_to_drop ON spent (drop_at) WHERE drop_at IS NOT NULL;
INSERT INTO revocations VALUES
    (1, x'bb4dbf5871bca2e4b400e784e00a5782', 'r', 'jti', 'leaked', 1700000000, NULL, 0, 1700000000000, NULL),
    (3, x'b20dd60af3bfeb512f8d0d2425c1cc97', 'r', 'jti', 'pardoned', 1700000000, NULL, 1, 1700000005000, 1702592005);
INSERT INTO spent VALUES (x'40012a668c386fa78439243ed47ce192', 'first', NULL);
