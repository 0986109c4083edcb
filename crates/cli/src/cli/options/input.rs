//! How array files are read.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, builder::TypedValueParser};
use qchest_core::Geometry;
use qchest_io::Selection;
use qchest_quant::Bits;

use super::{one_of, usage};
use crate::{
    ChannelFiles, Normalize, ObservationFiles, ReceiverDesign,
    cli::console::{self, Bar},
};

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

fn normalize() -> impl TypedValueParser<Value = Normalize> {
    one_of([
        (Normalize::Global, "Keep the file's units; SNRs refer to the mean power of all channels"),
        (Normalize::PerSample, "Scale each channel to a power of one, which removes path loss"),
    ])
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
    #[arg(long, default_value = "global", value_parser = normalize())]
    normalize: Normalize,
}

impl InputOptions {
    pub(crate) fn selection(&self, array: Option<Geometry>) -> Selection {
        let mut selection = Selection::default();
        if let Some(name) = &self.variable {
            selection = selection.variable(name);
        }
        if let Some(array) = array {
            selection = selection.array(array);
        }
        for &axis in &self.sample_axis {
            selection = selection.sample_axis(axis);
        }
        if let Some(axis) = self.antenna_axis {
            selection = selection.antenna_axis(axis);
        }
        if let Some(axis) = self.parts_axis {
            selection = selection.parts_axis(axis);
        }
        selection
    }

    pub(crate) fn channels(
        &self,
        paths: &[PathBuf],
        array: Option<Geometry>,
    ) -> Result<ChannelFiles> {
        let channels = ChannelFiles::open(
            paths,
            &self.selection(array),
            self.normalize,
            &Bar::new("reading"),
        )?;
        console::advise(channels.advice());
        Ok(channels)
    }

    /// `sources` are files or folders with their SNRs, and `power` is the channels' if it is known.
    pub(crate) fn observations(
        &self,
        sources: &[(&Path, f64)],
        array: Option<Geometry>,
        receiver: (&ReceiverDesign, Bits),
        power: Option<f64>,
    ) -> Result<ObservationFiles> {
        if self.normalize == Normalize::PerSample {
            return Err(usage(
                "--normalize per-sample applies to channels: it would move observations off the quantizer's levels",
            ));
        }
        let observations = ObservationFiles::open(
            sources,
            &self.selection(array),
            receiver,
            power,
            &Bar::new("reading"),
        )?;
        console::advise(observations.advice());
        Ok(observations)
    }
}
