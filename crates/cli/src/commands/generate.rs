//! `generate`.

use std::{num::NonZeroUsize, path::PathBuf};

use anyhow::Result;
use qchest_core::{Progress, Seed};
use qchest_io::ArrayWriter;

use crate::{
    console::{self, Bar},
    interrupt::Watch,
    options::{ArrayOptions, GeneratorOptions},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest generate --channel 3gpp --clusters 3 --samples 100000 --out h.npy
  qchest generate --channel uma-los --array 8x8 --samples 10000 --seed 1 --out test.mat")]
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
    #[command(flatten)]
    generator: GeneratorOptions,
    #[command(flatten)]
    array: ArrayOptions,
}

impl Generate {
    pub(super) fn run(self) -> Result<()> {
        let generator = self.generator.build(self.array.given()?)?;
        let (count, width) = (self.samples.get(), generator.model.geometry().antennas());
        let (watch, bar, block) = (Watch::new(), Bar::new("generating"), super::block_rows(width));
        let mut writer = ArrayWriter::complex(&self.out, "h", count, width)?;
        for first in (0..count).step_by(block) {
            watch.check()?;
            bar.update(first, count, "");
            writer.write(
                &generator
                    .model
                    .generate_range(first..count.min(first + block), Seed::new(self.seed))?,
            )?;
        }
        writer.finish()?;
        drop(bar);
        console::say(format!("wrote {count} {} to {}", generator.description, self.out.display()))
    }
}
