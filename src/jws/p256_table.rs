//! Keeps the crypto library's P-256 table in the processor's cache.
//!
//! A check reads 37 of the table's 2,368 entries, each after the last has arrived. So an entry rests for milliseconds,
//! and on a shared host it is gone from the cache by then: those waits are up to 8% of a request. Deriving a public key
//! reads the whole table in order, which is quick, and is the only way to it that the library offers.

use std::cell::Cell;

use aws_lc_rs::agreement::{ECDH_P256, PrivateKey};

const CHECKS_BETWEEN_READS: u32 = 32;
/// Any valid one will do. Nothing is signed or agreed with it.
const SCALAR: [u8; 32] = [1; 32];

thread_local! {
    static CHECKS: Cell<u32> = const { Cell::new(0) };
}

/// To be called with each P-256 check. It has no effect on any result.
pub(super) fn keep_warm() {
    CHECKS.set((CHECKS.get() + 1) % CHECKS_BETWEEN_READS);
    if CHECKS.get() == 0 {
        drop(PrivateKey::from_private_key(&ECDH_P256, &SCALAR));
    }
}
