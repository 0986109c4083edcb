//! A plain dense matrix.

use std::ops::{Index, IndexMut};

use crate::{Complex64, Result, internal::check};

/// A dense complex matrix in row-major order, indexed by `(row, column)`.
///
/// Indexing out of range panics, as it does for a slice.
///
/// ```
/// use qchest_core::{Complex64, Matrix};
///
/// // The covariance of a plane wave on four antennas, with a little white power.
/// let covariance = Matrix::from_fn(4, 4, |i, j| Complex64::cis(0.5 * (i as f64 - j as f64))).shifted(0.25);
/// assert_eq!((covariance.trace(), covariance[(1, 1)].re), (5.0, 1.25));
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    values: Vec<Complex64>,
}

impl Matrix {
    /// Takes `values` row after row.
    pub fn new(rows: usize, columns: usize, values: Vec<Complex64>) -> Result<Self> {
        check::length("the number of matrix entries", rows.saturating_mul(columns), values.len())?;
        Ok(Self { rows, columns, values })
    }

    /// The matrix with the entries `entry(row, column)`.
    pub fn from_fn(
        rows: usize,
        columns: usize,
        mut entry: impl FnMut(usize, usize) -> Complex64,
    ) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        for i in 0..rows {
            values.extend((0..columns).map(|j| entry(i, j)));
        }
        Self { rows, columns, values }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The entries, row after row.
    pub fn as_slice(&self) -> &[Complex64] {
        &self.values
    }

    /// The entries, row after row.
    pub fn as_mut_slice(&mut self) -> &mut [Complex64] {
        &mut self.values
    }

    /// The real part of the sum of the diagonal.
    pub fn trace(&self) -> f64 {
        (0..self.rows.min(self.columns)).map(|i| self[(i, i)].re).sum()
    }

    /// This matrix times `factor`.
    pub fn scaled(mut self, factor: f64) -> Self {
        self.values.iter_mut().for_each(|x| *x *= factor);
        self
    }

    /// This matrix plus `shift` times the identity.
    pub fn shifted(mut self, shift: f64) -> Self {
        for i in 0..self.rows.min(self.columns) {
            self[(i, i)] += shift;
        }
        self
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = Complex64;

    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &Complex64 {
        &self.values[row * self.columns..][..self.columns][column]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut Complex64 {
        &mut self.values[row * self.columns..][..self.columns][column]
    }
}
