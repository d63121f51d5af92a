//! The `roomkey` command.

fn main() -> std::process::ExitCode {
    roomkey::run_command_line()
}
