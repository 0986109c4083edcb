//! `inspect`.

use std::{collections::HashSet, fmt::Display, path::PathBuf};

use anyhow::Result;
use qchest_io::{ArrayFile, ErrorKind, ModelFile, SampleReader};
use qchest_mixture::Structure;
use qchest_neural::{Architecture, EncoderInput};

use crate::{
    advice::Powers,
    console,
    kind::Design,
    model::Model,
    options::{ArrayOptions, InputOptions},
};

const MOST_VARIABLES: usize = 50;
const MOST_VALUES: usize = 4;
/// More distinct values than this are not the output of an ADC.
const MOST_LEVELS: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest inspect model.qch
  qchest inspect channels.mat --variable H --antennas 64")]
pub(crate) struct Inspect {
    /// A model, or a .npy, .npz, .mat, HDF5 or text file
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
        let file = ArrayFile::open(&self.file)?;
        fact("format", file.format())?;
        for variable in file.variables().iter().take(MOST_VARIABLES) {
            // A fault in the variable that matters shows below.
            let values = file.first_values(variable.name(), MOST_VALUES).unwrap_or_default();
            let shown: Vec<_> = values.iter().map(|x| format!(" {:?}{:+?}j", x.re, x.im)).collect();
            let lead = if shown.is_empty() { "" } else { ", starting" };
            fact("variable", format!("{variable}{lead}{}", shown.concat()))?;
        }
        if let Some(more @ 1..) = file.variables().len().checked_sub(MOST_VARIABLES) {
            fact("variable", format!("{more} more"))?;
        }
        match file.samples(&self.input.selection(self.array.given()?, self.pilots)) {
            Ok(reader) => describe_samples(&reader),
            Err(error)
                if matches!(error.kind(), ErrorKind::Ambiguous(_) | ErrorKind::Mismatch(_)) =>
            {
                fact("not read", error.kind())
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn describe_samples(reader: &SampleReader) -> Result<()> {
    reader.assumptions().iter().try_for_each(|assumption| fact("assumed", assumption))?;
    fact("samples", format!("{} of {} entries", reader.count(), reader.width()))?;
    let (mut row_powers, mut levels, block) =
        (Vec::new(), HashSet::new(), super::block_rows(reader.width()));
    for first in (0..reader.count()).step_by(block) {
        let samples = reader.read(first..first + block)?;
        row_powers.extend(samples.row_powers());
        for part in samples.as_slice().iter().flat_map(|x| [x.re, x.im]) {
            if levels.insert((part + 0.0).to_bits()) && levels.len() > MOST_LEVELS {
                break;
            }
        }
    }
    let powers = Powers::new(row_powers.into_iter())?;
    fact("all-zero rows", powers.zero_rows)?;
    fact("mean power", format!("{:.4e}", powers.mean))?;
    fact(
        "power spread",
        format!("{:.1} dB from the 5th to the 95th percentile", powers.spread_db),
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
    powers.hint().map_or(Ok(()), |hint| fact("hint", hint))
}

fn describe_model(file: &ModelFile) -> Result<()> {
    let model = Model::from_file(file)?;
    fact("format", format!("qchest model, version {}", file.version()))?;
    fact("kind", model.design().kind())?;
    fact("antennas", model.geometry())?;
    match model.design() {
        Design::Mixture(Structure::Factors { latent }) => fact("latent size", latent)?,
        Design::Network(Architecture::Vae { latent, input }) => {
            fact("latent size", latent)?;
            fact(
                "encoder input",
                if input == EncoderInput::Parts { "parts" } else { "magnitudes" },
            )?;
        }
        Design::Network(Architecture::Dnn { width }) => fact("width", width)?,
        _ => {}
    }
    match &model {
        Model::Mixture(mixture) => fact("components", mixture.weights().len())?,
        Model::Network(network) => {
            fact("bits", network.quantizer().bits())?;
            fact("pilots", network.pilots().count())?;
            fact(
                "SNRs",
                format!("{:.1} to {:.1} dB", network.snr_db().start(), network.snr_db().end()),
            )?;
        }
    }
    fact("parameters", model.parameters())?;
    fact("channel power", format!("{:.4e}", model.power()))?;
    fact("probe channels", model.probes())?;
    file.provenance().iter().try_for_each(|(topic, text)| fact(topic, text))
}
