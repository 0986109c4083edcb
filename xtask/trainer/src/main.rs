//! The commands of `cargo xtask` that are to train a network. They are a program of their own, so that the others need no burn.

mod built_in;

use std::{path::Path, process::ExitCode};

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Train the built-in model anew, from qchest's own generators
    BuiltIn(built_in::Retrain),
}

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_none_or(|first| first != "built-in") {
        return qchest::run("cargo xtask", std::env::args_os().skip(1));
    }
    let Chore::BuiltIn(retrain) = Chore::parse();
    retrain.run().map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The repository's top folder.
fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}
