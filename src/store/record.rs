//! A revocation, and the marks by which a token is looked up among them.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Sessions outlive their tokens, so a lapsed revocation is kept this long for any Prosody that was cut off.
pub(super) const KEPT_AFTER_EXPIRY: i64 = 86_400;
/// An undo is kept this long, so that a node which was away does not bring the revocation back.
const UNDO_KEPT: i64 = 30 * 86_400;
/// An `iat` further ahead than this, such as one in milliseconds, says nothing about when the token was made.
const BELIEVABLE_SKEW: f64 = 30.0;
/// Records are compared in buckets, by the first three hex digits of their id.
pub(super) const BUCKETS: usize = 4096;
/// Fingerprints and their sums stay below this, so that one fits beside its bucket in a score of Redis.
pub(super) const FINGERPRINT_SPAN: u64 = 1 << 40;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Jti,
    Token,
    User,
    Kid,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Jti, Self::Token, Self::User, Self::Kid];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Jti => "jti",
            Self::Token => "token",
            Self::User => "user",
            Self::Kid => "kid",
        }
    }
}

/// Names what is revoked. It is stored, so the way it is made never changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Id(pub(super) [u8; 16]);

impl Id {
    pub(crate) fn of(realm: &str, kind: Kind, value: &str) -> Self {
        let mut hash = Sha256::new();
        for part in [realm, kind.name(), value] {
            hash.update((part.len() as u32).to_be_bytes());
            hash.update(part);
        }
        let mut id = Self::default();
        id.0.copy_from_slice(&hash.finalize()[..16]);
        id
    }

    pub(super) fn bucket(self) -> usize {
        usize::from(u16::from_be_bytes([self.0[0], self.0[1]]) >> 4)
    }

    pub(crate) fn to_hex(self) -> String {
        hex::encode(self.0)
    }

    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        let mut id = Self::default();
        hex::decode_to_slice(text, &mut id.0).ok().map(|()| id)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) realm: String,
    pub(crate) kind: Kind,
    /// For a token, its fingerprint.
    pub(crate) value: String,
    pub(crate) revoked_at: i64,
    /// When the last token that it covers expires, if that is known.
    pub(crate) expires_at: Option<i64>,
}

impl Revocation {
    pub(crate) fn id(&self) -> Id {
        Id::of(&self.realm, self.kind, &self.value)
    }
}

/// The latest word on one revocation. Copies are merged with [`Record::joined`], wherever they meet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    pub(super) revocation: Revocation,
    pub(super) undone: bool,
    /// Milliseconds, and always above that of the record which it replaces.
    pub(super) stamp: i64,
}

impl Record {
    pub(super) fn revoking(revocation: Revocation, earlier: Option<&Self>, now_ms: i64) -> Self {
        let stamp = earlier.map_or(now_ms, |earlier| now_ms.max(earlier.stamp + 1));
        Self { revocation, undone: false, stamp }.joined(earlier)
    }

    /// Two revocations give one that covers both, so that writers who race lose nothing. Against an undo the later
    /// one wins. The script that merges in Redis does the same.
    pub(super) fn joined(mut self, held: Option<&Self>) -> Self {
        match held {
            Some(held) if !held.undone && !self.undone => {
                let (own, other) = (&mut self.revocation, &held.revocation);
                own.revoked_at = own.revoked_at.max(other.revoked_at);
                own.expires_at = own.expires_at.zip(other.expires_at).map(|(own, other)| own.max(other));
                Self { stamp: self.stamp.max(held.stamp), ..self }
            }
            Some(held) if (held.stamp, !held.undone) >= (self.stamp, !self.undone) => held.clone(),
            _ => self,
        }
    }

    /// Whether `other` would add nothing to this.
    pub(super) fn covers(&self, other: &Self) -> bool {
        other.clone().joined(Some(self)) == *self
    }

    pub(super) fn undoing(self, now_ms: i64) -> Option<Self> {
        (!self.undone).then(|| Self { undone: true, stamp: now_ms.max(self.stamp + 1), ..self })
    }

    /// When the record may be deleted, not counting any `exp_leeway`.
    pub(super) fn drop_at(&self) -> Option<i64> {
        drop_at(self.undone.then_some(self.stamp), self.revocation.revoked_at, self.revocation.expires_at)
    }
}

pub(super) fn drop_at(undone_at_ms: Option<i64>, revoked_at: i64, expires_at: Option<i64>) -> Option<i64> {
    match undone_at_ms {
        Some(stamp) => Some(stamp / 1000 + UNDO_KEPT),
        None => expires_at.map(|expires_at| expires_at.max(revoked_at).saturating_add(KEPT_AFTER_EXPIRY)),
    }
}

/// A time in 32 bits, as memory holds it. It saturates in 2106, which reads as "never".
pub(super) fn narrow(time: Option<i64>) -> u32 {
    time.map_or(u32::MAX, |time| time.clamp(0, u32::MAX.into()) as u32)
}

/// Tells one state of a record from another. `times` are those of its revocation, unless that is undone.
/// Redis stores it, so the way it is made never changes. SHA-1 is the one hash that its scripts have.
pub(super) fn fingerprint(id: Id, stamp: i64, times: Option<[u32; 2]>) -> u64 {
    let text = match times {
        Some([revoked_at, expires_at]) => format!("{} {stamp} {revoked_at} {expires_at}", id.to_hex()),
        None => format!("{} {stamp} undone", id.to_hex()),
    };
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes());
    hash.as_ref()[..5].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Everything by which one token can be revoked.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Marks {
    /// In the order of [`Kind::ALL`]; all zeros where the token has no such mark.
    pub(super) ids: [Id; 4],
    /// More ids of [`Kind::User`], under which a logout at the identity provider is kept.
    pub(super) logouts: Vec<Id>,
    /// Zero, and so before any revocation, where the token does not say.
    pub(super) issued_at: i64,
    /// Revocations that had expired by this time do not count. For a session it stays that of its login.
    pub(crate) lapsed_by: i64,
}

impl Marks {
    pub(crate) fn new(
        realm: &str,
        values: [Option<&str>; 4],
        issued_at: Option<f64>,
        now: i64,
        lapsed_by: i64,
    ) -> Self {
        Self {
            lapsed_by,
            logouts: Vec::new(),
            ids: std::array::from_fn(|at| {
                values[at].map(|value| Id::of(realm, Kind::ALL[at], value)).unwrap_or_default()
            }),
            issued_at: issued_at.filter(|iat| *iat <= now as f64 + BELIEVABLE_SKEW).map_or(0, |iat| iat as i64),
        }
    }

    pub(crate) fn with_logouts<'a>(self, realm: &str, names: impl Iterator<Item = &'a str>) -> Self {
        Self { logouts: names.map(|name| Id::of(realm, Kind::User, name)).collect(), ..self }
    }

    /// A text that the shim keeps with a session and hands back to ask whether it was revoked.
    pub(crate) fn to_handle(&self) -> String {
        let mut bytes =
            [self.ids.map(|id| id.0).as_flattened(), &self.issued_at.to_be_bytes(), &self.lapsed_by.to_be_bytes()]
                .concat();
        bytes.extend(self.logouts.iter().flat_map(|id| id.0));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub(crate) fn from_handle(handle: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(handle).ok()?;
        let (ids, rest) = bytes.split_at_checked(size_of::<[Id; 4]>())?;
        let (times, logouts) = rest.split_at_checked(size_of::<[i64; 2]>())?;
        let (([issued_at, lapsed_by], []), (logouts, [])) = (times.as_chunks(), logouts.as_chunks()) else {
            return None;
        };
        let ids: [[u8; 16]; 4] = ids.as_chunks().0.try_into().ok()?;
        Some(Self {
            ids: ids.map(Id),
            logouts: logouts.iter().copied().map(Id).collect(),
            issued_at: i64::from_be_bytes(*issued_at),
            lapsed_by: i64::from_be_bytes(*lapsed_by),
        })
    }
}
