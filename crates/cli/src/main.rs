//! The `qchest` command.

fn main() -> std::process::ExitCode {
    qchest::run("qchest", std::env::args_os().skip(1))
}
