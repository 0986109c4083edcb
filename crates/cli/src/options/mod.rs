//! Groups of options that several commands share.

mod estimation;
mod generator;
mod input;
mod receiver;

use std::{fmt, path::Path};

pub(crate) use estimation::{EstimationOptions, MethodName, MomentsName};
pub(crate) use generator::{ChannelName, Generator, GeneratorOptions};
pub(crate) use input::{ArrayOptions, InputOptions};
pub(crate) use receiver::ReceiverOptions;

/// Options that contradict each other, or that are missing. The exit status is 2.
#[derive(Debug)]
pub(crate) struct Usage(String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

pub(crate) fn usage(message: impl Into<String>) -> anyhow::Error {
    Usage(message.into()).into()
}

/// A value's name on the command line.
pub(crate) fn name_of(value: &impl clap::ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |value| value.get_name().into())
}

/// Checks, before any work, that `output` can be written and is none of the `inputs`.
pub(crate) fn check_output<'a>(
    output: &Path,
    inputs: impl IntoIterator<Item = &'a std::path::PathBuf>,
) -> anyhow::Result<()> {
    let own = output.canonicalize().ok();
    if own.is_some() && inputs.into_iter().any(|input| input.canonicalize().ok() == own) {
        return Err(usage(format!(
            "{} is both read and written; give the output another name",
            output.display()
        )));
    }
    Ok(qchest_io::check_writable(output)?)
}

/// Makes the folder for a command's outputs, and checks that it can be written to.
pub(crate) fn prepare_folder(folder: &Path, files: &[&str]) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder).map_err(|error| {
        anyhow::anyhow!(
            "{}: cannot make the folder: {error}; choose another --out",
            folder.display()
        )
    })?;
    files.iter().try_for_each(|file| Ok(qchest_io::check_writable(folder.join(file))?))
}
