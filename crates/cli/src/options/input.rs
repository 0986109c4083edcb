//! How array files are read.

use std::path::Path;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use qchest_core::{Geometry, Samples};
use qchest_io::{ArrayFile, SampleReader, Selection};

use super::usage;
use crate::{advice::Powers, console};

#[derive(Args)]
#[command(next_help_heading = "Array")]
pub(crate) struct ArrayOptions {
    /// Antennas in a line [default: from the data or the model, else 64]
    #[arg(long, value_name = "N", conflicts_with = "array")]
    antennas: Option<usize>,
    /// A planar array such as 8x8: rows by columns, numbered row by row
    #[arg(long, value_name = "ROWSxCOLUMNS")]
    array: Option<Geometry>,
}

impl ArrayOptions {
    pub(crate) fn given(&self) -> Result<Option<Geometry>> {
        Ok(self.antennas.map(Geometry::linear).transpose()?.or(self.array))
    }

    /// The given array, or else a model's, with which it must agree.
    pub(crate) fn or_of_model(&self, model: Option<Geometry>) -> Result<Option<Geometry>> {
        match (self.given()?, model) {
            (Some(given), Some(model)) if given.antennas() != model.antennas() => {
                Err(usage(format!(
                    "the model has {model} antennas, not {given}; leave out --antennas and --array"
                )))
            }
            (given, model) => Ok(self.array.or(model).or(given)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Normalize {
    /// Keep the file's units; SNRs refer to the mean power of all channels
    Global,
    /// Scale each channel to a power of one, which removes path loss
    PerSample,
}

#[derive(Args)]
#[command(next_help_heading = "Reading files (axes count from 0)")]
pub(crate) struct InputOptions {
    /// Variable or data set to read, where several could be meant
    #[arg(long, value_name = "NAME")]
    variable: Option<String>,
    /// Axis or axes that count samples
    #[arg(long, value_name = "I", value_delimiter = ',')]
    sample_axis: Vec<usize>,
    /// Axis that counts antennas
    #[arg(long, value_name = "I")]
    antenna_axis: Option<usize>,
    /// Axis of a real array that holds real and imaginary parts [default: the last]
    #[arg(long, value_name = "I")]
    parts_axis: Option<usize>,
    /// How channels are scaled
    #[arg(long, default_value = "global")]
    pub(crate) normalize: Normalize,
}

/// Channels from a file.
pub(crate) struct Channels {
    pub(crate) samples: Samples,
    pub(crate) powers: Powers,
}

impl InputOptions {
    pub(crate) fn selection(&self, array: Option<Geometry>, pilots: usize) -> Selection {
        let mut selection = Selection::default().pilots(pilots);
        selection = self.variable.iter().fold(selection, Selection::variable);
        selection = array.into_iter().fold(selection, Selection::array);
        selection = self.sample_axis.iter().copied().fold(selection, Selection::sample_axis);
        selection = self.antenna_axis.into_iter().fold(selection, Selection::antenna_axis);
        self.parts_axis.into_iter().fold(selection, Selection::parts_axis)
    }

    fn open(&self, path: &Path, array: Option<Geometry>, pilots: usize) -> Result<SampleReader> {
        let reader = ArrayFile::open(path)?.samples(&self.selection(array, pilots))?;
        for assumption in reader.assumptions() {
            console::note(format!("{}: {assumption}", path.display()));
        }
        Geometry::linear(reader.width() / pilots)
            .map_err(|error| anyhow::anyhow!("{}: {error}; check --sample-axis", path.display()))?;
        Ok(reader)
    }

    pub(crate) fn observations(
        &self,
        path: &Path,
        array: Option<Geometry>,
        pilots: usize,
    ) -> Result<SampleReader> {
        if self.normalize == Normalize::PerSample {
            return Err(usage(
                "--normalize per-sample applies to channels: it would move observations off the quantizer's levels",
            ));
        }
        self.open(path, array, pilots)
    }

    /// Reads channels, with any all-zero rows in their places.
    pub(crate) fn all_channels(&self, path: &Path, array: Option<Geometry>) -> Result<Channels> {
        let mut samples = self.open(path, array, 1)?.read_all()?;
        if self.normalize == Normalize::PerSample {
            samples = samples.normalized_per_sample();
        }
        let powers =
            Powers::new(samples.row_powers()).with_context(|| path.display().to_string())?;
        if powers.zero_rows > 0 {
            console::warn(format!(
                "{}: {} of {} samples are all zero; they count in no fit, score or mean power",
                path.display(),
                powers.zero_rows,
                samples.len()
            ));
        }
        if let Some(hint) = powers.hint() {
            console::warn(format!("{}: {hint}", path.display()));
        }
        Ok(Channels { samples, powers })
    }

    /// Reads the channels that are not all zero.
    pub(crate) fn channels(&self, path: &Path, array: Option<Geometry>) -> Result<Samples> {
        let Channels { samples, powers } = self.all_channels(path, array)?;
        if powers.zero_rows == 0 {
            return Ok(samples);
        }
        let live: Vec<bool> = samples.row_powers().map(|power| power > 0.0).collect();
        Ok(samples.select(|row| live[row]))
    }
}
