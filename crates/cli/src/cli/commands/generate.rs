//! `generate`.

use std::{num::NonZeroUsize, path::PathBuf};

use anyhow::Result;
use qchest_core::{Progress, Seed, internal::stream};
use qchest_io::ArrayWriter;

use crate::cli::{
    console::{self, Bar},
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
        let count = self.samples.get();
        let width = generator.model().geometry().antennas();
        let block = stream::block_rows(width);
        let bar = Bar::new("generating");
        let mut writer = ArrayWriter::complex(&self.out, "h", count, width)?;
        for first in (0..count).step_by(block) {
            bar.proceed()?;
            bar.update(first, count, "");
            let rows = first..count.min(first + block);
            writer.write(&generator.model().generate_range(rows, Seed::new(self.seed))?)?;
        }
        writer.finish()?;
        drop(bar);
        console::say(format!("wrote {count} {generator} to {}", self.out.display()))
    }
}
