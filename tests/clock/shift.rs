//! A library for `LD_PRELOAD` that moves the wall clock by the seconds in the file that `CLOCK_SHIFT_FILE` names.
//! libfaketime does the same, but crashes a program that brings its own `malloc`.

use std::ffi::{c_int, c_long};

const CLOCK_REALTIME: c_int = 0;
#[cfg(target_arch = "x86_64")]
const SYS_CLOCK_GETTIME: c_long = 228;
#[cfg(target_arch = "aarch64")]
const SYS_CLOCK_GETTIME: c_long = 113;

unsafe extern "C" {
    fn syscall(number: c_long, ...) -> c_long;
}

/// # Safety
/// `time` points to a `timespec`, whose first field is its seconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn clock_gettime(clock: c_int, time: *mut i64) -> c_int {
    let outcome = unsafe { syscall(SYS_CLOCK_GETTIME, c_long::from(clock), time) };
    if outcome == 0 && clock == CLOCK_REALTIME {
        unsafe { *time += shift().unwrap_or(0) };
    }
    outcome as c_int
}

fn shift() -> Option<i64> {
    std::fs::read_to_string(std::env::var_os("CLOCK_SHIFT_FILE")?).ok()?.trim().parse().ok()
}
