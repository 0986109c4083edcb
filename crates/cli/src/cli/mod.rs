//! The command line. It translates flags for the library, and the library's answers into text.

mod blocks;
mod commands;
mod console;
mod decoded;
mod interrupt;
mod options;

use std::{ffi::OsString, num::NonZeroU16, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser};

/// Estimates wireless channels from pilots seen through coarse ADCs.
#[derive(Parser)]
#[command(
    name = "qchest",
    version,
    after_help = "Start with `evaluate`, which needs no files, or with `receive` if you have OFDM slots."
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    /// Threads to use; results do not depend on it [default: all cores]
    #[arg(long, global = true, value_name = "COUNT", display_order = 900)]
    threads: Option<NonZeroU16>,
}

/// Runs one command. `program` is the name shown in help, and `arguments` follow it.
///
/// The status is 0 on success, 2 for a usage error and 1 otherwise.
pub fn run(program: &str, arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let parser = Cli::command().bin_name(program).no_binary_name(true);
    let cli = match parser
        .try_get_matches_from(arguments)
        .and_then(|found| Cli::from_arg_matches(&found))
    {
        Ok(cli) => cli,
        Err(error) => {
            // There is nowhere to report a closed stream.
            let _ = error.print();
            return ExitCode::from(error.exit_code() as u8);
        }
    };
    let _signals = interrupt::Signals::catch();
    let threads = cli.threads.map_or(0, |threads| threads.get().into());
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    match pool.map_err(anyhow::Error::from).and_then(|pool| pool.install(|| cli.command.run())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            console::error(format!("{error:#}"));
            ExitCode::from(if is_usage(&error) { 2 } else { 1 })
        }
    }
}

/// Whether the command with these `arguments` may train a network.
pub fn trains_networks(arguments: impl IntoIterator<Item = OsString>) -> bool {
    let found = Cli::command().no_binary_name(true).try_get_matches_from(arguments);
    found
        .and_then(|found| Cli::from_arg_matches(&found))
        .is_ok_and(|cli| cli.command.trains_networks())
}

fn is_usage(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(crate::Error::Compute(cause)) => Some(cause),
        _ => error.downcast_ref(),
    };
    matches!(cause, Some(qchest_core::Error::Invalid { .. })) || error.is::<options::Usage>()
}
