//! The shape of the antenna array.

use std::{fmt, str::FromStr};

use crate::{Error, Result, internal::check, limits::MAX_ANTENNAS};

/// A uniform linear or planar array.
///
/// Antennas are numbered row by row: the one in row `r` and column `c` has index
/// `r * columns + c`. A linear array is a single row. The text form is `64` or `8x8`
/// (rows first).
///
/// ```
/// let panel: qchest_core::Geometry = "4x16".parse()?;
/// assert_eq!((panel.rows(), panel.antennas()), (4, 64));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "(usize, usize)", into = "(usize, usize)")]
pub struct Geometry {
    rows: usize,
    columns: usize,
}

impl Geometry {
    /// A line of antennas.
    pub fn linear(antennas: usize) -> Result<Self> {
        Self::planar(1, antennas)
    }

    /// A grid of antennas.
    pub fn planar(rows: usize, columns: usize) -> Result<Self> {
        check::count("number of antennas", rows.saturating_mul(columns), MAX_ANTENNAS)?;
        Ok(Self { rows, columns })
    }

    /// The number of antennas, N.
    pub fn antennas(self) -> usize {
        self.rows * self.columns
    }

    /// The number of rows.
    pub fn rows(self) -> usize {
        self.rows
    }

    /// The number of antennas in a row.
    pub fn columns(self) -> usize {
        self.columns
    }

    /// Whether all antennas lie on one line.
    pub fn is_linear(self) -> bool {
        self.rows == 1 || self.columns == 1
    }

    /// The index, row by row, of the antenna that has this index column by column.
    pub fn row_major_index(self, index: usize) -> usize {
        index % self.rows * self.columns + index / self.rows
    }

    /// A line of any positive length, for a DFT that is not over antennas.
    #[doc(hidden)]
    pub fn signal(length: usize) -> Self {
        Self { rows: 1, columns: length }
    }

    /// The grid of twice the extent, on which every lag of this array has a place of its own.
    #[doc(hidden)]
    pub fn doubled(self) -> Self {
        let double = |n| if n == 1 { 1 } else { 2 * n };
        Self { rows: double(self.rows), columns: double(self.columns) }
    }

    /// The place on the periodic `grid` of the lag from antenna `j` to antenna `i`.
    #[doc(hidden)]
    #[inline]
    pub fn lag(self, grid: Self, i: usize, j: usize) -> usize {
        let wrap = |a: usize, b: usize, period: usize| if a >= b { a - b } else { a + period - b };
        if self.rows == 1 {
            return wrap(i, j, grid.columns);
        }
        let row = wrap(i / self.columns, j / self.columns, grid.rows);
        row * grid.columns + wrap(i % self.columns, j % self.columns, grid.columns)
    }
}

/// From rows and columns.
impl TryFrom<(usize, usize)> for Geometry {
    type Error = Error;

    fn try_from((rows, columns): (usize, usize)) -> Result<Self> {
        Self::planar(rows, columns)
    }
}

impl From<Geometry> for (usize, usize) {
    fn from(array: Geometry) -> Self {
        (array.rows, array.columns)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rows {
            1 => write!(f, "{}", self.columns),
            rows => write!(f, "{rows}x{}", self.columns),
        }
    }
}

impl FromStr for Geometry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (rows, columns) = text.split_once(['x', 'X', '×']).unwrap_or(("1", text));
        match (rows.trim().parse(), columns.trim().parse()) {
            (Ok(rows), Ok(columns)) => Self::planar(rows, columns),
            _ => Err(Error::invalid("array", format!("`{text}` is not of the form 64 or 8x8"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_form_round_trips_and_bad_sizes_are_refused() {
        for text in ["64", "4x8"] {
            assert_eq!(text.parse::<Geometry>().unwrap().to_string(), text);
        }
        for text in ["", "0", "8x", "x8", "-1", "100x100", "99999999999x99999999999"] {
            assert!(text.parse::<Geometry>().is_err(), "{text}");
        }
    }
}
