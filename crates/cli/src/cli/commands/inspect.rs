//! `inspect`.

use std::{collections::HashSet, fmt::Display, path::PathBuf};

use anyhow::Result;
use qchest_core::{
    Progress, SampleSource,
    internal::{Powers, stream},
};
use qchest_io::{ArrayFile, ErrorKind, ModelFile, SampleReader};

use crate::{
    Advice, Model,
    cli::{
        console::{self, Bar},
        options::{ArrayOptions, InputOptions},
    },
};

const MOST_VARIABLES: usize = 50;
/// Among several variables, a larger one might have to be unpacked just to show its start.
const MOST_SHOWN: usize = 1 << 21;
const MOST_VALUES: usize = 4;
/// More distinct values than this are not the output of an ADC.
const MOST_LEVELS: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest inspect model.qch
  qchest inspect channels.mat --variable H --antennas 64")]
pub(crate) struct Inspect {
    /// A model, an array file or a folder of them
    file: PathBuf,
    /// Pilots in a sample, if the file holds observations
    #[arg(long, value_name = "P", default_value_t = 1)]
    pilots: usize,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
}

fn fact(topic: &str, text: impl Display) -> Result<()> {
    console::say(format!("{:<16}{text}", format!("{topic}: ")))
}

impl Inspect {
    pub(super) fn run(self) -> Result<()> {
        if ModelFile::is_model(&self.file)
            || self.file.extension().is_some_and(|extension| extension == "qch")
        {
            return describe_model(&ModelFile::open(&self.file)?);
        }
        if self.file.is_dir() {
            let channels =
                self.input.channels(std::slice::from_ref(&self.file), self.array.given()?)?;
            fact("format", format!("a folder of {} array files", channels.paths().count()))?;
            fact("samples", format!("{} of {} entries", channels.count(), channels.width()))?;
            return fact("mean power", format!("{:.4e}", channels.power()));
        }
        let selection = self.input.selection(self.array.given()?).pilots(self.pilots);
        let file = ArrayFile::open_with(&self.file, &selection)?;
        fact("format", file.format())?;
        for variable in file.variables().iter().take(MOST_VARIABLES) {
            // A fault in the variable that matters shows below.
            let is_small = variable.shape().iter().product::<usize>() <= MOST_SHOWN;
            let values = (is_small || file.variables().len() == 1)
                .then(|| file.first_values(variable.name(), MOST_VALUES));
            let values = values.and_then(Result::ok).unwrap_or_default();
            let shown: Vec<_> = values.iter().map(|x| format!(" {:?}{:+?}j", x.re, x.im)).collect();
            let lead = if shown.is_empty() { "" } else { ", starting" };
            fact("variable", format!("{variable}{lead}{}", shown.concat()))?;
        }
        if let Some(more @ 1..) = file.variables().len().checked_sub(MOST_VARIABLES) {
            fact("variable", format!("{more} more"))?;
        }
        match file.samples(&selection) {
            Ok(reader) => describe_samples(&reader),
            Err(error)
                if matches!(error.kind(), ErrorKind::Ambiguous(_) | ErrorKind::Mismatch(_)) =>
            {
                fact("not read", console::with_flags(error.kind()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn describe_samples(reader: &SampleReader) -> Result<()> {
    reader
        .assumptions()
        .iter()
        .try_for_each(|assumption| fact("assumed", console::with_flags(assumption)))?;
    fact("samples", format!("{} of {} entries", reader.count(), reader.width()))?;
    let mut powers = Powers::default();
    let mut levels = HashSet::new();
    let block = stream::block_rows(reader.width());
    let bar = Bar::new("reading");
    for first in (0..reader.count()).step_by(block) {
        bar.proceed()?;
        let samples = reader.read(first..first + block)?;
        samples.row_powers().for_each(|power| powers.add(power));
        for part in samples.as_slice().iter().flat_map(|x| [x.re, x.im]) {
            if levels.insert((part + 0.0).to_bits()) && levels.len() > MOST_LEVELS {
                break;
            }
        }
    }
    drop(bar);
    fact("all-zero rows", powers.zero_rows())?;
    fact("mean power", format!("{:.4e}", powers.mean()?))?;
    fact(
        "power spread",
        format!("{:.1} dB from the 5th to the 95th percentile", powers.spread_db()),
    )?;
    if levels.len() <= MOST_LEVELS && reader.count() * reader.width() > 4 * levels.len() {
        fact(
            "levels",
            format!(
                "{} distinct values, as from {} bit(s)",
                levels.len(),
                levels.len().next_power_of_two().ilog2().max(1)
            ),
        )?;
    }
    Advice::on_powers(&powers).iter().try_for_each(|hint| fact("hint", console::with_flags(hint)))
}

fn describe_model(file: &ModelFile) -> Result<()> {
    let model = Model::from_file(file)?;
    fact("format", format!("qchest model, version {}", file.version()))?;
    model.describe().iter().try_for_each(|(topic, text)| fact(topic, text))
}
