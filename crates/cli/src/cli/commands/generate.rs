//! `generate`.

use std::{num::NonZeroUsize, path::PathBuf};

use anyhow::Result;
use qchest_channel::Impairments;
use qchest_core::Seed;
use qchest_io::ArrayWriter;

use crate::cli::{
    blocks::in_blocks,
    console,
    options::{ArrayOptions, GeneratorOptions, SlotOptions, VectorOptions},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest generate --channel 3gpp --clusters 3 --samples 100000 --out h.npy
  qchest generate --channel uma-los --array 8x8 --samples 10000 --seed 1 --out test.mat
  qchest generate --channel uma-mixed --subcarriers 64 --spacing 120e3 --samples 6000 --out wide.npy")]
pub(crate) struct Generate {
    /// Number of channels
    #[arg(long, value_name = "T")]
    samples: NonZeroUsize,
    /// Seed; give training and test sets different ones
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// File to write: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Symbols during which moving users are followed [default: 14]
    #[arg(long, value_name = "S", requires = "doppler")]
    symbols: Option<usize>,
    #[command(flatten)]
    vectors: VectorOptions,
    #[command(flatten)]
    slot: SlotOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    hardware: HardwareOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Errors of the hardware, drawn anew for each wideband channel")]
struct HardwareOptions {
    /// Relative power of a floor that is white over subcarriers and antennas
    #[arg(long, value_name = "DB", allow_hyphen_values = true)]
    floor_db: Option<f64>,
    /// Deviation of the filters' ripple
    #[arg(long, value_name = "DB", default_value_t = 0.0)]
    ripple_db: f64,
    /// Deviation of each antenna's gain
    #[arg(long, value_name = "DB", default_value_t = 0.0)]
    gain_error_db: f64,
    /// Deviation of each antenna's phase
    #[arg(long, value_name = "DEGREES", default_value_t = 0.0)]
    phase_error: f64,
    /// Largest timing offset, either way
    #[arg(long, value_name = "SAMPLES", default_value_t = 0.0)]
    timing: f64,
    /// Largest frequency offset, either way
    #[arg(long, value_name = "HZ", requires = "doppler")]
    frequency_offset: Option<f64>,
}

impl Generate {
    pub(super) fn run(self) -> Result<()> {
        let (mut band, VectorOptions { snapshots, user_antennas }) =
            (self.slot.band(), self.vectors);
        let generator = self.generator.build(self.array.given()?)?.with_vectors(
            snapshots,
            user_antennas,
            &mut band,
        )?;
        let generator = generator.on_band(self.slot.band.subcarriers, band, self.symbols)?;
        let HardwareOptions {
            floor_db,
            ripple_db,
            gain_error_db,
            phase_error,
            timing,
            frequency_offset,
        } = self.hardware;
        let mut impairments = Impairments::default();
        (impairments.floor_db, impairments.ripple_db, impairments.timing) =
            (floor_db, ripple_db, timing);
        (impairments.gain_error_db, impairments.phase_error) = (gain_error_db, phase_error);
        impairments.frequency_offset =
            self.slot.band().offset_in_turns(frequency_offset, self.slot.band.subcarriers)?;
        let generator = generator.impaired(impairments)?;
        let count = self.samples.get();
        let shape = [vec![count], generator.shape()].concat();
        let mut writer = ArrayWriter::with_shape(&self.out, "h", &shape, true)?;
        in_blocks(
            "generating",
            [count, shape[1..].iter().product()],
            |rows, progress| Ok(generator.generate_range(rows, Seed::new(self.seed), progress)?),
            |rows| Ok(writer.write(rows)?),
        )?;
        writer.finish()?;
        console::say(format!("wrote {count} {generator} to {}", self.out.display()))
    }
}
