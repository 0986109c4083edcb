//! `observe`.

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::Seed;
use qchest_io::write_samples;
use qchest_quant::Bits;

use crate::{
    console,
    model::Model,
    options::{ArrayOptions, InputOptions, ReceiverOptions, check_output},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest observe --channels h.npy --bits 2 --snr 10 --out r.npy
  qchest observe --channels h.mat --bits 1 --snr -5 --pilots 4 --out r.mat")]
pub(crate) struct Observe {
    /// File of channels
    #[arg(long, value_name = "FILE")]
    channels: PathBuf,
    /// Resolution: 1 to 8, or inf
    #[arg(long, value_name = "B", required_unless_present = "labels")]
    bits: Option<Bits>,
    /// Signal-to-noise ratio
    #[arg(long, value_name = "DB", allow_hyphen_values = true)]
    snr: f64,
    /// Channel power per antenna that the SNR refers to [default: the file's mean]
    #[arg(long)]
    power: Option<f64>,
    /// Take that power, and the number of antennas, from this model
    #[arg(long, value_name = "FILE", conflicts_with = "power")]
    model: Option<PathBuf>,
    /// Seed of the noise
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// File to write: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Observe {
    pub(super) fn run(self) -> Result<()> {
        check_output(&self.out, self.model.iter().chain([&self.channels]))?;
        let model = self.model.as_deref().map(Model::load).transpose()?;
        let array = self.array.or_of_model(model.as_ref().map(Model::geometry))?;
        let (bits, pilots) = (
            self.receiver.bits(self.bits)?,
            self.receiver.pilots(model.as_ref().and_then(Model::network))?,
        );
        let channels = self.input.all_channels(&self.channels, array)?;
        let power = self.power.or(model.as_ref().map(Model::power)).unwrap_or(channels.powers.mean);
        let receiver = self.receiver.build(bits, self.snr, &pilots, power)?;
        let (count, antennas) = (channels.samples.len(), channels.samples.width());
        let observations = receiver.observe(&channels.samples, Seed::new(self.seed))?;
        write_samples(&self.out, "r", &observations)?;
        console::say(format!(
            "wrote {count} observations ({antennas} antennas, {} pilot(s), {bits} bit(s), {} dB at a channel power of {power:.4e}) to {}",
            pilots.count(),
            self.snr,
            self.out.display()
        ))
    }
}
