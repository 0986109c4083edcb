//! Data that follows narrowband pilots.

use std::{ops::Range, path::Path};

use anyhow::Result;
use clap::Args;
use qchest_core::{Geometry, SampleSource};
use qchest_io::{Parts, Selection, read_array};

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

/// A decoder's (T, U, D, B) LLRs in a file.
pub(crate) enum Priors {
    /// An even B is read as pairs, with so many U·D rows for each observation.
    InPairs(Box<ArrayFiles>, usize),
    /// An odd one is read whole, with so many U·D·B values for each.
    Whole(Vec<f32>, usize),
}

impl Priors {
    /// For LLRs of this `shape`, which ends in the bits.
    pub(crate) fn open(path: &Path, shape: &[usize]) -> Result<Self> {
        let last = shape.len() - 1;
        let refusal = || {
            usage(format!(
                "{}: the priors must be finite real numbers in the shape {shape:?}",
                path.display()
            ))
        };
        if shape[last] % 2 == 1 {
            let (own, values) = read_array(path, shape.len())?;
            let is_long = |length: &&usize| **length != 1;
            let fits = own.iter().filter(is_long).eq(shape.iter().filter(is_long))
                && values.iter().all(|x| x.im == 0.0);
            let whole =
                Self::Whole(values.iter().map(|x| x.re).collect(), shape[1..].iter().product());
            return if fits { Ok(whole) } else { Err(refusal()) };
        }
        let selection = Selection::default()
            .parts(Parts::Interleaved)
            .array(Geometry::linear(shape[last] / 2)?);
        let selection = (0..last).fold(selection, Selection::sample_axis).antenna_axis(last);
        match ArrayFiles::open(&[path], &selection, &Bar::new("reading")) {
            Ok(files)
                if files.count() == shape[..last].iter().product::<usize>()
                    && files.group() == Some(shape[last - 1]) =>
            {
                Ok(Self::InPairs(files.into(), shape[1..last].iter().product()))
            }
            Err(error) if !path.exists() => Err(error.into()),
            _ => Err(refusal()),
        }
    }

    /// Those of these rows.
    pub(crate) fn read(&self, rows: Range<usize>) -> Result<Vec<f32>> {
        Ok(match self {
            Self::InPairs(files, each) => {
                let pairs = files.read(rows.start * each..rows.end * each)?;
                pairs.as_slice().iter().flat_map(|pair| [pair.re, pair.im]).collect()
            }
            Self::Whole(values, each) => values[rows.start * each..rows.end * each].into(),
        })
    }
}
