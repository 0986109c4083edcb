//! How array files are read.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, builder::TypedValueParser};
use qchest_core::Geometry;
use qchest_io::{ErrorKind, Framing, Parts, Selection};
use qchest_quant::Bits;

use super::{one_of, usage};
use crate::{
    ArrayFiles, ChannelFiles, Error, Normalize, ObservationFiles, PilotGrid, ReceiverDesign,
    StationDesign,
    cli::console::{self, Bar},
};

#[derive(Args)]
#[command(next_help_heading = "Array")]
pub(crate) struct ArrayOptions {
    /// Antennas in a line [default: from the data or the model, else 64]
    #[arg(long, value_name = "N", conflicts_with = "array")]
    antennas: Option<usize>,
    /// A planar array such as 8x8: rows by columns, numbered row by row unless --column-major is given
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

fn parts() -> impl TypedValueParser<Value = Parts> {
    one_of([
        (Parts::Interleaved, "Each antenna's real part, then its imaginary part"),
        (Parts::Halves, "All real parts, then all imaginary parts"),
        (Parts::Polar, "Magnitude and phase in radians, on an axis of length 2"),
    ])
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
    /// Variable or data set to read, where several could be meant; a pattern such as 'ue*/H' stacks all that match
    #[arg(long, value_name = "NAME")]
    variable: Option<String>,
    /// Axis or axes that count samples
    #[arg(long, value_name = "I", value_delimiter = ',')]
    sample_axis: Vec<usize>,
    /// Axis that counts antennas
    #[arg(long, value_name = "I")]
    antenna_axis: Option<usize>,
    /// Axis that counts subcarriers, or the samples of an OFDM symbol
    #[arg(long, value_name = "I")]
    subcarrier_axis: Option<usize>,
    /// Axis of a real array that holds real and imaginary parts [default: the last]
    #[arg(long, value_name = "I")]
    parts_axis: Option<usize>,
    /// How a real array holds complex numbers, if not as real and imaginary parts on an axis
    #[arg(long, value_parser = parts())]
    parts: Option<Parts>,
    /// Q is stored before I
    #[arg(long)]
    q_first: bool,
    /// Files number a planar array column by column, as Sionna and MATLAB do; so will the output
    #[arg(long)]
    pub(crate) column_major: bool,
    /// The file is bare I and Q of this type, such as ci16_le, cu8 or cf32_le
    #[arg(long, value_name = "TYPE")]
    raw: Option<String>,
    /// Count and leave out rows that hold NaN or infinity
    #[arg(long)]
    pub(crate) skip_nan: bool,
    /// How channels are scaled
    #[arg(long, default_value = "global", value_parser = normalize())]
    normalize: Normalize,
}

impl InputOptions {
    pub(crate) fn selection(&self, array: Option<Geometry>) -> Selection {
        let mut selection = Selection::default()
            .q_first(self.q_first)
            .column_major(self.column_major)
            .skip_nan(self.skip_nan);
        if let Some(parts) = self.parts {
            selection = selection.parts(parts);
        }
        if let Some(datatype) = &self.raw {
            selection = selection.raw(datatype);
        }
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

    /// The array, if outputs are to be written column by column.
    pub(crate) fn output_order(
        &self,
        array: Option<Geometry>,
        station: &StationDesign,
    ) -> Result<Option<Geometry>> {
        if self.column_major
            && (station.observation_matrix.is_some() || station.noise_covariance.is_some())
        {
            return Err(usage(
                "an observation matrix and a noise covariance number antennas row by row; leave out --column-major",
            ));
        }
        Ok(array.filter(|_| self.column_major))
    }

    pub(crate) fn channels(
        &self,
        paths: &[PathBuf],
        array: Option<Geometry>,
    ) -> Result<ChannelFiles> {
        self.channels_of_users(paths, array, false)
    }

    fn wideband(&self, array: Option<Geometry>, subcarriers: Option<usize>) -> Selection {
        let selection = self.selection(array).wideband(subcarriers);
        self.subcarrier_axis.into_iter().fold(selection, Selection::subcarrier_axis)
    }

    /// Wideband channels, with their number of subcarriers if it is known.
    pub(crate) fn wideband_channels(
        &self,
        paths: &[PathBuf],
        array: Option<Geometry>,
        subcarriers: Option<usize>,
    ) -> Result<ChannelFiles> {
        let selection = self.wideband(array, subcarriers);
        let channels = ChannelFiles::open(paths, &selection, self.normalize, &Bar::new("reading"))?;
        console::advise(channels.advice());
        Ok(channels)
    }

    /// That of a `grid`'s OFDM symbols as they are stored: one a row.
    pub(crate) fn of_symbols(
        &self,
        array: Option<Geometry>,
        grid: &PilotGrid,
        framing: Option<Framing>,
    ) -> Result<Selection> {
        self.check_not_normalised()?;
        let selection =
            self.wideband(array, Some(grid.subcarriers())).skipping_groups_of(grid.symbols());
        Ok(framing.into_iter().fold(selection, Selection::framing))
    }

    pub(crate) fn is_raw(&self) -> bool {
        self.raw.is_some()
    }

    /// Those symbols, which make whole slots.
    pub(crate) fn stored_symbols(
        paths: &[PathBuf],
        selection: &Selection,
        grid: &PilotGrid,
    ) -> Result<ArrayFiles> {
        let files = ArrayFiles::open(paths, selection, &Bar::new("reading"))?;
        files.check_symbols(grid.symbols())?;
        console::advise(files.advice());
        Ok(files)
    }

    /// With several users, an array of three axes is (T, U, N) unless it must be something else.
    pub(crate) fn channels_of_users(
        &self,
        paths: &[PathBuf],
        array: Option<Geometry>,
        several: bool,
    ) -> Result<ChannelFiles> {
        if self.subcarrier_axis.is_some() {
            return Err(usage("--subcarrier-axis is for wideband channels"));
        }
        let open = |selection: &Selection| {
            ChannelFiles::open(paths, selection, self.normalize, &Bar::new("reading"))
        };
        let selection = self.selection(array);
        let channels = if several { or_antennas_last(selection, open)? } else { open(&selection)? };
        console::advise(channels.advice());
        Ok(channels)
    }

    /// Observations as they are stored. An array of three axes is (T, P, N) unless it must be something else.
    pub(crate) fn stored_observations(
        &self,
        paths: &[PathBuf],
        array: Geometry,
        pilots: usize,
    ) -> Result<ArrayFiles> {
        self.check_not_normalised()?;
        let selection = self.selection(Some(array)).pilots(pilots);
        let files = or_antennas_last(selection, |selection| {
            ArrayFiles::open(paths, selection, &Bar::new("reading"))
        })?;
        console::advise(files.advice());
        Ok(files)
    }

    /// Rows of so many `pilots` on this array, with the antennas on the last axis and all others counting rows.
    pub(crate) fn stored_vectors(
        &self,
        paths: &[PathBuf],
        array: Geometry,
        pilots: usize,
    ) -> Result<ArrayFiles> {
        self.check_not_normalised()?;
        let files = all_but_last(self.selection(Some(array)).pilots(pilots), |selection| {
            ArrayFiles::open(paths, selection, &Bar::new("reading"))
        })?;
        console::advise(files.advice());
        Ok(files)
    }

    fn check_not_normalised(&self) -> Result<()> {
        if self.normalize == Normalize::PerSample {
            return Err(usage(
                "--normalize per-sample applies to channels: it would move observations off the quantizer's levels",
            ));
        }
        Ok(())
    }

    /// `sources` are files or folders with their SNRs, and `power` is the channels' if it is known.
    pub(crate) fn observations(
        &self,
        sources: &[(&Path, f64)],
        array: Option<Geometry>,
        receiver: (&ReceiverDesign, Bits),
        power: Option<f64>,
    ) -> Result<ObservationFiles> {
        self.check_not_normalised()?;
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

/// Opens files, and settles a doubt about their axes for samples first and antennas last.
fn or_antennas_last<T>(
    selection: Selection,
    open: impl Fn(&Selection) -> crate::Result<T>,
) -> crate::Result<T> {
    open(&selection).or_else(|error| match &error {
        Error::File(cause) if matches!(cause.kind(), ErrorKind::Ambiguous(_)) => {
            let settled = selection.sample_axis(0);
            open(&settled.clone().antenna_axis(2))
                .or_else(|_| open(&settled.antenna_axis(1)))
                .or(Err(error))
        }
        _ => Err(error),
    })
}

/// Opens files, and settles a doubt about their axes for rows on all but the last.
fn all_but_last<T>(
    selection: Selection,
    open: impl Fn(&Selection) -> crate::Result<T>,
) -> crate::Result<T> {
    open(&selection).or_else(|error| {
        let with_axes = |last: usize| {
            (0..last).fold(selection.clone(), Selection::sample_axis).antenna_axis(last)
        };
        [3, 2].into_iter().find_map(|last| open(&with_axes(last)).ok()).ok_or(error)
    })
}
