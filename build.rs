//! The binary carries the shim, so a change to the shim must rebuild it.

fn main() {
    println!("cargo::rerun-if-changed=lua");
}
