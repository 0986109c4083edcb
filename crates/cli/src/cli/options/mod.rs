//! Groups of options that several commands share.

mod band;
mod data;
mod estimation;
mod generator;
mod input;
mod per_slot;
mod receiver;
mod recording;
mod station;
mod told;

use std::{fmt, path::Path, str::FromStr};

pub(crate) use band::{BandOptions, SlotOptions, domain, modulation};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
pub(crate) use data::{DataOptions, Priors};
pub(crate) use estimation::{EstimationOptions, method};
pub(crate) use generator::GeneratorOptions;
pub(crate) use input::{ArrayOptions, InputOptions};
pub(crate) use receiver::ReceiverOptions;
pub(crate) use recording::{GridOptions, RecordingOptions};
pub(crate) use station::{Snr, StationOptions, VectorOptions};
pub(crate) use told::ToldOptions;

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

/// Parses one of the library's named values, and lists them with their help.
pub(crate) fn one_of<T>(
    values: impl IntoIterator<Item = (T, &'static str)>,
) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = qchest_core::Error> + fmt::Display + Clone + Send + Sync + 'static,
{
    let described = |(value, help): (T, _)| PossibleValue::new(value.to_string()).help(help);
    PossibleValuesParser::new(values.into_iter().map(described)).try_map(|name| name.parse::<T>())
}

/// Whether two outputs, which need not exist yet, would be one file.
pub(crate) fn are_one_file(first: &Path, second: &Path) -> bool {
    let resolved = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        path.canonicalize()
            .ok()
            .or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
    };
    resolved(first).is_some_and(|first| Some(first) == resolved(second))
}

/// Checks that no two outputs, each with its flag, would be one file.
pub(crate) fn check_distinct<'a>(
    outputs: impl Iterator<Item = (&'static str, &'a std::path::PathBuf)>,
) -> anyhow::Result<()> {
    let outputs: Vec<_> = outputs.collect();
    for (at, (flag, path)) in outputs.iter().enumerate() {
        if let Some((other, _)) = outputs[..at].iter().find(|(_, other)| are_one_file(other, path))
        {
            return Err(usage(format!("{other} and {flag} name the same file")));
        }
    }
    Ok(())
}

/// Checks, before any work, that `output` can be written and is none of the `inputs`.
pub(crate) fn check_output(
    output: &Path,
    inputs: impl IntoIterator<Item = impl AsRef<Path>>,
) -> anyhow::Result<()> {
    if output.exists() && inputs.into_iter().any(|input| are_one_file(output, input.as_ref())) {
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
