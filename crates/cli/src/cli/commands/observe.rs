//! `observe`.

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::{Progress, SampleSource, Seed, internal::stream};
use qchest_io::ArrayWriter;
use qchest_quant::Bits;

use crate::{
    Model,
    cli::{
        console::{self, Bar},
        options::{ArrayOptions, InputOptions, ReceiverOptions, check_output},
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest observe --channels h.npy --bits 2 --snr 10 --out r.npy
  qchest observe --channels h.mat --bits 1 --snr -5 --pilots 4 --out r.mat")]
pub(crate) struct Observe {
    /// Files of channels, or a folder of them
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    channels: Vec<PathBuf>,
    /// Resolution: 1 to 16, or inf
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
        check_output(&self.out, self.model.iter().chain(&self.channels))?;
        ArrayWriter::check(&self.out)?;
        let model = self.model.as_deref().map(Model::load).transpose()?;
        let array = self.array.or_of_model(model.as_ref().map(Model::geometry))?;
        let bits = self.receiver.bits(self.bits)?;
        let design = self.receiver.design(model.as_ref())?;
        let channels = self.input.channels(&self.channels, array)?.with_zero_rows();
        check_output(&self.out, channels.paths())?;
        let power = self.power.or(model.as_ref().map(Model::power)).unwrap_or(channels.power());
        let receiver = design.receiver(bits, self.snr, power)?;
        let (count, antennas, pilots) = (channels.count(), channels.width(), design.pilots.count());
        let mut writer = ArrayWriter::complex(&self.out, "r", count, antennas * pilots)?
            .column_major(self.input.output_order(array));
        let bar = Bar::new("observing");
        let block = stream::block_rows(antennas * pilots);
        let mut last = None;
        // One block is written while the next is made.
        for first in (0..count + block).step_by(block) {
            bar.proceed()?;
            bar.update(first.min(count), count, "");
            let observe = || {
                receiver.observe_chunk(
                    &channels.read(first..first + block)?,
                    first,
                    Seed::new(self.seed),
                )
            };
            let (next, written) =
                rayon::join(observe, || last.iter().try_for_each(|rows| writer.write(rows)));
            written?;
            last = Some(next?);
        }
        writer.finish()?;
        drop(bar);
        console::say(format!(
            "wrote {count} observations ({antennas} antennas, {pilots} pilot(s), {bits} bit(s), {} dB at a channel power of {power:.4e}) to {}",
            self.snr,
            self.out.display()
        ))
    }
}
