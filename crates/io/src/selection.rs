//! What the caller knows of a file's contents.

use std::path::PathBuf;

use qchest_core::{Geometry, text_form};

use crate::Framing;

/// How a real array holds complex numbers, other than as real and imaginary parts on an axis of
/// length two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Parts {
    /// Each antenna's real part, then its imaginary part.
    Interleaved,
    /// All antennas' real parts, then their imaginary parts.
    Halves,
    /// Magnitude and phase in radians, on an axis of length two.
    Polar,
}

text_form!(Parts, "parts", { Interleaved => "interleaved", Halves => "halves", Polar => "polar" });

/// Which variable to read, and what its axes mean. What is left open is inferred where only one
/// reading is possible.
///
/// Axes count from 0, in the order that NumPy or MATLAB shows.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Selection {
    pub(crate) variable: Option<String>,
    pub(crate) array: Option<Geometry>,
    pub(crate) pilots: Option<usize>,
    /// If samples are wideband, their number of subcarriers where it is known.
    pub(crate) subcarriers: Option<Option<usize>>,
    pub(crate) sample_axes: Vec<usize>,
    pub(crate) antenna_axis: Option<usize>,
    pub(crate) subcarrier_axis: Option<usize>,
    pub(crate) framing: Option<Framing>,
    pub(crate) parts_axis: Option<usize>,
    pub(crate) parts: Option<Parts>,
    pub(crate) q_first: bool,
    pub(crate) column_major: bool,
    pub(crate) skip_nan: bool,
    /// So many rows are left out together, if more than one.
    pub(crate) skipped_together: usize,
    pub(crate) raw: Option<String>,
    /// Raw files of further antennas.
    pub(crate) beside: Vec<PathBuf>,
    pub(crate) in_matlab_order: bool,
}

impl Selection {
    /// The variable's name, or the last part of it. With `*` or `?` it is a pattern, and all
    /// that match are stacked in natural order.
    pub fn variable(self, name: impl Into<String>) -> Self {
        Self { variable: Some(name.into()), ..self }
    }

    /// The array that the samples come from. A planar one may take up two neighbouring axes.
    pub fn array(self, array: Geometry) -> Self {
        Self { array: Some(array), ..self }
    }

    /// The array, if it is given.
    pub fn given_array(&self) -> Option<Geometry> {
        self.array
    }

    /// The number of pilots in a sample. They may have an axis of their own.
    pub fn pilots(self, pilots: usize) -> Self {
        Self { pilots: Some(pilots), ..self }
    }

    /// The number of pilots; one unless it is given.
    pub fn given_pilots(&self) -> usize {
        self.pilots.unwrap_or(1)
    }

    /// Samples are (F, N), in place of pilots and antennas. Unless their lengths say otherwise, the antennas are
    /// the last axis and the subcarriers the one before. If F is given, both may also share one axis.
    pub fn wideband(self, subcarriers: Option<usize>) -> Self {
        Self { subcarriers: Some(subcarriers), ..self }
    }

    /// Whether samples are wideband.
    pub fn is_wideband(&self) -> bool {
        self.subcarriers.is_some()
    }

    /// An axis that counts samples. It may be given for several axes.
    pub fn sample_axis(mut self, axis: usize) -> Self {
        self.sample_axes.push(axis);
        self
    }

    /// The axis that counts antennas.
    pub fn antenna_axis(self, axis: usize) -> Self {
        Self { antenna_axis: Some(axis), ..self }
    }

    /// The axis that counts the subcarriers of wideband samples.
    pub fn subcarrier_axis(self, axis: usize) -> Self {
        Self { subcarrier_axis: Some(axis), subcarriers: Some(self.subcarriers.flatten()), ..self }
    }

    /// A recording or a (samples, antennas) waveform is cut into whole slots, whose symbols lose their prefixes. The FFT's size is the number of
    /// [subcarriers](Self::wideband).
    pub fn framing(self, framing: Framing) -> Self {
        Self { framing: Some(framing), ..self }
    }

    /// The first of several sample axes is the fastest, and wideband samples lie as (F, S, N, T).
    #[doc(hidden)]
    pub fn in_matlab_order(self, in_matlab_order: bool) -> Self {
        Self { in_matlab_order, ..self }
    }

    /// A raw file is one antenna, and these are the others.
    #[doc(hidden)]
    pub fn beside(self, others: &[PathBuf]) -> Self {
        Self { beside: others.into(), ..self }
    }

    /// That for a waveform's (samples, antennas).
    pub(crate) fn of_waveform(self) -> Self {
        Self {
            subcarriers: None,
            subcarrier_axis: None,
            pilots: None,
            framing: None,
            in_matlab_order: false,
            ..self
        }
    }

    /// In a real array, the axis of length two that holds real and imaginary parts. By default it
    /// is the last.
    pub fn parts_axis(self, axis: usize) -> Self {
        Self { parts_axis: Some(axis), ..self }
    }

    /// How a real array holds complex numbers.
    pub fn parts(self, parts: Parts) -> Self {
        Self { parts: Some(parts), ..self }
    }

    /// Whether the imaginary part (Q) is stored before the real part (I).
    pub fn q_first(self, q_first: bool) -> Self {
        Self { q_first, ..self }
    }

    /// Whether the file numbers a planar array column by column, as Sionna and MATLAB do. Samples
    /// are handed out row by row all the same.
    pub fn column_major(self, column_major: bool) -> Self {
        Self { column_major, ..self }
    }

    /// Whether rows with NaN or infinity are counted and left out, rather than refused.
    pub fn skip_nan(self, skip_nan: bool) -> Self {
        Self { skip_nan, ..self }
    }

    /// Rows with a NaN then take their whole group of so many with them.
    #[doc(hidden)]
    pub fn skipping_groups_of(self, rows: usize) -> Self {
        Self { skipped_together: rows, ..self }
    }

    /// The file has no header, and holds I and Q in turn, antenna after antenna. `datatype` is
    /// SigMF's name for them, such as `ci16_le`, `cu8` or `cf32_le`. It takes effect in
    /// [`ArrayFile::open_with`](crate::ArrayFile::open_with).
    pub fn raw(self, datatype: impl Into<String>) -> Self {
        Self { raw: Some(datatype.into()), ..self }
    }
}
