//! Covariances that depend only on the lag between two antennas.

use crate::{Complex64, Geometry, Matrix};

/// A Hermitian (block-)Toeplitz covariance: that of a stationary field on a uniform array.
#[derive(Debug, Clone, PartialEq)]
pub struct Toeplitz {
    geometry: Geometry,
    lags: Vec<Complex64>,
}

impl Toeplitz {
    /// The covariance in which `correlation(rows, columns)` is E[h_i h_j*] for an antenna `i` that
    /// lies so many rows and columns after `j`. Only one of each pair of opposite lags is asked
    /// for: `rows` is never negative.
    pub fn from_fn(
        geometry: Geometry,
        mut correlation: impl FnMut(usize, isize) -> Complex64,
    ) -> Self {
        let grid = geometry.doubled();
        let place = |row: isize, column: isize| {
            row.rem_euclid(grid.rows() as isize) as usize * grid.columns()
                + column.rem_euclid(grid.columns() as isize) as usize
        };
        let mut lags = vec![Complex64::ZERO; grid.antennas()];
        let columns = geometry.columns() as isize;
        for row in 0..geometry.rows() as isize {
            for column in if row == 0 { 0 } else { 1 - columns }..columns {
                let value = correlation(row as usize, column);
                lags[place(-row, -column)] = value.conj();
                lags[place(row, column)] = value;
            }
        }
        lags[0].im = 0.0;
        Self { geometry, lags }
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The lags on the periodic grid `geometry.doubled()`.
    #[doc(hidden)]
    pub fn lags(&self) -> &[Complex64] {
        &self.lags
    }

    /// The covariance as a dense matrix.
    pub fn to_matrix(&self) -> Matrix {
        crate::internal::linalg::from_lags(self.geometry, self.geometry.doubled(), &self.lags)
    }
}
