//! Data that follows narrowband pilots.

use std::{ops::Range, path::Path};

use anyhow::Result;
use clap::Args;
use qchest_core::{Geometry, SampleSource};
use qchest_io::{Parts, Selection};

use super::{modulation, usage};
use crate::{ArrayFiles, Modulation, cli::console::Bar};

#[derive(Args)]
#[command(next_help_heading = "Data after the pilots")]
pub(crate) struct DataOptions {
    /// Modulation of the data, for all users or for each
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = modulation())]
    pub(crate) modulation: Vec<Modulation>,
    /// Number of its symbols [default: from (T, P + D, N) observations, or 96 in `evaluate`]
    #[arg(long, value_name = "D", requires = "modulation")]
    pub(crate) data_symbols: Option<usize>,
}

impl DataOptions {
    /// The most bits in any user's symbol, B.
    pub(crate) fn bits(&self) -> usize {
        Modulation::most_bits(&self.modulation)
    }
}

/// A decoder's (T, U, D, B) LLRs in a file. B is even, so they are read as pairs.
pub(crate) struct Priors {
    files: ArrayFiles,
    /// U·D.
    each: usize,
}

impl Priors {
    /// For LLRs of this `shape`, which ends in the bits.
    pub(crate) fn open(path: &Path, shape: &[usize]) -> Result<Self> {
        let last = shape.len() - 1;
        let selection = Selection::default()
            .parts(Parts::Interleaved)
            .array(Geometry::linear(shape[last] / 2)?);
        let selection = (0..last).fold(selection, Selection::sample_axis).antenna_axis(last);
        match ArrayFiles::open(&[path], &selection, &Bar::new("reading")) {
            Ok(files)
                if files.count() == shape[..last].iter().product::<usize>()
                    && files.group() == Some(shape[last - 1]) =>
            {
                Ok(Self { files, each: shape[1..last].iter().product() })
            }
            Err(error) if !path.exists() => Err(error.into()),
            _ => Err(usage(format!(
                "{}: the priors must be finite real numbers in the shape {shape:?}",
                path.display()
            ))),
        }
    }

    /// Those of these rows.
    pub(crate) fn read(&self, rows: Range<usize>) -> Result<Vec<f32>> {
        let pairs = self.files.read(rows.start * self.each..rows.end * self.each)?;
        Ok(pairs.as_slice().iter().flat_map(|pair| [pair.re, pair.im]).collect())
    }
}
