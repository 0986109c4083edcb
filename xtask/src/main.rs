//! `cargo xtask`: every `qchest` command, and the repository's chores.

mod bench;
mod fuzz;
mod install;

use std::{
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Run the benchmarks
    Bench(bench::Bench),
    /// Feed the file readers with damaged files
    Fuzz(fuzz::Fuzz),
    /// Build and install the C library
    InstallC(install::InstallC),
    /// Run the tests: those in Rust, then those in Python on a newly built wheel
    Test,
    /// Run every check that continuous integration runs
    Ci,
}

const CHORES: &str = "
Repository chores:
  bench      Run the benchmarks, or time the Python peer beside qchest
  built-in   Train the built-in model anew
  fuzz       Feed the file readers with damaged files
  install-c  Build and install the C library
  test       Run the tests in Rust and in Python
  ci         Run every check that continuous integration runs";

fn main() -> ExitCode {
    let first = std::env::args_os().nth(1).unwrap_or_default();
    if first == "built-in" || qchest::trains_networks(std::env::args_os().skip(1)) {
        return with_trainer().unwrap_or_else(failure);
    }
    if !["bench", "fuzz", "install-c", "test", "ci"].iter().any(|chore| first == *chore) {
        let status = qchest::run("cargo xtask", std::env::args_os().skip(1));
        if ["", "-h", "--help"].iter().any(|help| first == *help) {
            // There is nowhere to report a closed stream.
            let _ =
                std::io::Write::write_all(&mut std::io::stdout(), format!("{CHORES}\n").as_bytes());
        }
        return status;
    }
    let outcome = match Chore::parse() {
        Chore::Bench(bench) => bench.run(),
        Chore::Fuzz(fuzz) => fuzz.run(),
        Chore::InstallC(install) => install.run(),
        Chore::Test => test(),
        Chore::Ci => execute(Command::new("bash").arg(".ci/run")),
    };
    outcome.map_or_else(failure, |()| ExitCode::SUCCESS)
}

fn failure(error: anyhow::Error) -> ExitCode {
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

/// Builds the trainer if need be, and hands it all arguments.
fn with_trainer() -> Result<ExitCode> {
    let mut command = cargo();
    command
        .args(["run", "--release", "--package", "xtask-trainer", "--manifest-path"])
        .arg(root().join("Cargo.toml"));
    command.arg("--").args(std::env::args_os().skip(1));
    // In this process's place, it gets the signals and can save a checkpoint.
    #[cfg(unix)]
    let status: std::io::Result<std::process::ExitStatus> =
        Err(std::os::unix::process::CommandExt::exec(&mut command));
    #[cfg(not(unix))]
    let status = command.status();
    Ok(status
        .context("cannot start cargo")?
        .code()
        .map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)))
}

fn test() -> Result<()> {
    execute(cargo().args(["test", "--release", "--workspace"]))?;
    // A machine with AVX-512 would leave the kernels of most laptops untried.
    execute(
        cargo().args(["test", "--release", "--workspace", "--lib"]).env("QCHEST_SIMD", "avx2"),
    )?;
    execute(python_with_wheel()?.args(["-m", "pytest", "-q", "crates/python"]))
}

fn cargo() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

/// Builds the wheel, and gives the interpreter that has it.
fn python_with_wheel() -> Result<Command> {
    execute(Command::new("bash").arg(".ci/wheel"))?;
    Ok(Command::new(target().join("python/venv/bin/python")))
}

/// Cargo's folder for what it builds.
fn target() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The repository's top folder.
fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

/// Runs a program in the top folder, and fails if it does.
fn execute(command: &mut Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let status =
        command.current_dir(root()).status().with_context(|| format!("cannot start {name}"))?;
    ensure!(status.success(), "{name} failed ({status})");
    Ok(())
}
