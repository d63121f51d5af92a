//! The `roomkey` command.

/// A verdict makes dozens of small allocations, here and in the crypto library, and the system allocator is slower.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    roomkey::run_command_line()
}
