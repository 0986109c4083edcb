//! Results go to standard output; notes, warnings and progress to standard error.

use std::{
    fmt::Display,
    io::{self, Write},
};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use qchest_core::Progress;

use super::interrupt;
use crate::Advice;

/// The library names a setting as `sample_axis=1`. These are the settings that have a flag.
const SETTINGS: [&str; 39] = [
    "axes",
    "pilot_variable",
    "data_variable",
    "observations",
    "snapshots",
    "data_symbols",
    "user_antennas",
    "antenna_axis",
    "antennas",
    "array",
    "bits",
    "data",
    "doppler",
    "fft_size",
    "first_sample",
    "kind",
    "max_iterations",
    "method",
    "modulation",
    "moments",
    "normalize",
    "on_bad_slot",
    "parts",
    "parts_axis",
    "pilots",
    "polarizations",
    "power",
    "prefix",
    "quantizer",
    "raw",
    "sample_axis",
    "skip_nan",
    "spacing",
    "step",
    "subcarrier_axis",
    "subcarriers",
    "train_channels",
    "users",
    "variable",
];

pub(crate) fn with_flags(text: impl Display) -> String {
    let mut text = text.to_string();
    for setting in SETTINGS {
        let flag = if setting == "kind" { "model".into() } else { setting.replace('_', "-") };
        text = text.replace(&format!(" {setting}=true"), &format!(" --{flag}"));
        text = text.replace(&format!(" {setting}="), &format!(" --{flag} "));
    }
    text
}

pub(crate) fn advise<'a>(advice: impl IntoIterator<Item = &'a Advice>) {
    for advice in advice {
        aside(if advice.is_warning() { "warning" } else { "note" }, advice);
    }
}

/// Prints a result. A reader that has gone away is no fault.
pub(crate) fn say(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{}", printable(text)) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

/// Prints a result beside a standard output that carries data.
pub(crate) fn say_aside(text: impl Display) {
    // There is nowhere to report a closed stream.
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub(crate) fn note(text: impl Display) {
    aside("note", text);
}

pub(crate) fn warn(text: impl Display) {
    aside("warning", text);
}

pub(crate) fn error(text: impl Display) {
    aside("error", text);
}

fn aside(kind: &str, text: impl Display) {
    // There is nowhere to report a closed stream.
    let _ = writeln!(io::stderr(), "{kind}: {}", printable(with_flags(text)));
}

/// Names from files must not steer the terminal.
fn printable(text: impl Display) -> String {
    text.to_string().replace(|c: char| c.is_control() && c != '\n', "?")
}

/// A progress bar, which cancels its job on a signal. It shows only on a terminal, and goes when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn new(job: &str) -> Self {
        let template = "{prefix} [{bar:24}] {pos}/{len} {elapsed} {wide_msg}";
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(
            ProgressBar::new(0).with_style(style.progress_chars("=> ")).with_prefix(job.to_owned()),
        )
    }
}

impl Progress for Bar {
    fn update(&self, done: usize, total: usize, status: &str) {
        self.0.set_length(total as u64);
        self.0.set_position(done as u64);
        self.0.set_message(status.to_owned());
    }

    fn cancelled(&self) -> bool {
        interrupt::requested()
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
