use super::record::KEPT_AFTER_EXPIRY;
use super::{Id, Kind, Marks, Revocation, Store};

const NOW: i64 = 1_700_000_000;

async fn loaded(folder: &std::path::Path) -> Store {
    let store = Store::open(folder, None).unwrap();
    store.load().await.unwrap();
    store
}

fn revocation(kind: Kind, value: &str, expires_at: Option<i64>) -> Vec<Revocation> {
    vec![Revocation { realm: "r".into(), kind, value: value.into(), revoked_at: NOW, expires_at }]
}

fn jti(realm: &str, value: &str, now: i64) -> Marks {
    Marks::new(realm, [Some(value), None, None, None], None, now, now)
}

#[tokio::test]
async fn a_user_s_revocation_covers_tokens_not_known_to_be_newer() {
    let folder = tempfile::tempdir().unwrap();
    let store = loaded(folder.path()).await;
    store.revoke(revocation(Kind::User, "ada", None)).await.unwrap();
    let covered = |iat: Option<i64>| {
        let marks = Marks::new("r", [None, None, Some("ada"), None], iat.map(|iat| iat as f64), NOW + 10, NOW);
        assert_eq!(Marks::from_handle(&marks.to_handle()).as_ref(), Some(&marks));
        store.find(&marks).is_some()
    };
    assert_eq!(
        [Some(NOW - 1), Some(NOW), Some(NOW + 1), None, Some(NOW * 1000)].map(covered),
        [true, true, false, true, true]
    );
    assert_eq!(store.find(&jti("r", "ada", NOW)), None);
}

#[tokio::test]
async fn an_entry_goes_only_when_its_tokens_and_their_leeway_are_past() {
    let folder = tempfile::tempdir().unwrap();
    let store = loaded(folder.path()).await;
    store.set_leeway(50);
    store.revoke(revocation(Kind::Jti, "short", Some(NOW + 100))).await.unwrap();
    store.revoke(revocation(Kind::Jti, "endless", None)).await.unwrap();
    store.revoke(revocation(Kind::Jti, "endless", Some(NOW + 1))).await.unwrap();
    assert!(store.spend("r", "once", "first", Some(NOW + 100)).await.unwrap());
    assert!(store.find(&jti("r", "short", NOW + 99)).is_some());
    assert!(store.find(&jti("r", "short", NOW + 100)).is_none());
    assert!(store.find(&jti("other", "short", NOW)).is_none());
    assert_eq!(store.list("r", NOW + 100, 0).await.unwrap().0, revocation(Kind::Jti, "endless", None));

    store.purge_file(NOW + 149 + KEPT_AFTER_EXPIRY).await.unwrap();
    assert_eq!((store.len(), loaded(folder.path()).await.len()), (2, 2));
    assert!(!store.spend("r", "once", "second", None).await.unwrap());
    store.purge_file(NOW + 150 + KEPT_AFTER_EXPIRY).await.unwrap();
    assert_eq!((store.len(), loaded(folder.path()).await.len()), (1, 1));
    assert!(store.spend("r", "once", "second", None).await.unwrap());
}

#[tokio::test]
async fn the_first_format_version_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let connection = rusqlite::Connection::open(folder.path().join("roomkey.db")).unwrap();
    connection.execute_batch(include_str!("format-1.sql")).unwrap();
    let store = loaded(folder.path()).await;
    assert!(store.find(&jti("r", "leaked", NOW)).is_some());
    assert!(store.find(&jti("r", "pardoned", NOW)).is_none());
    assert!(!store.spend("r", "once", "second", None).await.unwrap());
    assert_eq!(
        store.undo("r", vec![Id::of("r", Kind::Jti, "leaked")]).await.unwrap(),
        revocation(Kind::Jti, "leaked", None)
    );
}
