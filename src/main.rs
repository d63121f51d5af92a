//! The `roomkey` command.

/// A verdict makes some sixty small allocations, which take the system's allocator twice as long.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    roomkey::run_command_line()
}
