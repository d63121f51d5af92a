#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| roomkey::fuzzing::sign_in(bytes));
