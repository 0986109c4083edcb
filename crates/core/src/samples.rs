//! A batch of complex vectors.

use std::slice::ChunksExact;

use crate::{
    Complex32, Error, Matrix, Result,
    internal::{Scatter, check, row_power},
};

/// A batch of channels or observations, one per row. Every value is finite.
///
/// An observation row is `vec(R)`: all antennas of the first pilot, then all of the second.
/// [`SampleView`](crate::SampleView) is the borrowed form.
///
/// ```
/// use qchest_core::{Complex32, Samples};
///
/// let channels = Samples::new(vec![Complex32::new(0.0, 2.0); 12], 4)?;
/// assert_eq!((channels.len(), channels.width(), channels.power()?), (3, 4, 4.0));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Samples {
    pub(crate) values: Vec<Complex32>,
    pub(crate) width: usize,
}

impl Samples {
    /// Takes `values` as consecutive rows of `width` entries.
    pub fn new(values: Vec<Complex32>, width: usize) -> Result<Self> {
        check::rows(&values, width)?;
        Ok(Self { values, width })
    }

    /// The same for whole rows that the caller has found to be finite.
    #[doc(hidden)]
    pub fn of_checked(values: Vec<Complex32>, width: usize) -> Self {
        Self { values, width }
    }

    /// The number of rows, T.
    pub fn len(&self) -> usize {
        self.values.len() / self.width
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The number of entries in a row.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The rows, in order.
    pub fn rows(&self) -> ChunksExact<'_, Complex32> {
        self.values.chunks_exact(self.width)
    }

    /// All values, row after row.
    pub fn as_slice(&self) -> &[Complex32] {
        &self.values
    }

    /// Gives back the values, row after row.
    pub fn into_vec(self) -> Vec<Complex32> {
        self.values
    }

    /// The mean power of an entry. Fails on empty or all-zero data.
    pub fn power(&self) -> Result<f64> {
        let total: f64 = self.row_powers().sum();
        if total > 0.0 { Ok(total / self.len() as f64) } else { Err(Error::NoSignal) }
    }

    /// The mean power of an entry in each row.
    pub fn row_powers(&self) -> impl Iterator<Item = f64> {
        self.rows().map(row_power)
    }

    /// The (width, width) sample covariance about zero. Fails on empty or all-zero data.
    pub fn covariance(&self) -> Result<Matrix> {
        let power = self.power()?;
        let mut scatter = Scatter::new(self.width);
        scatter.add(self.rows().map(|row| (row, 1.0)), power.sqrt().recip() as f32);
        Ok(scatter.mean().scaled(power))
    }

    /// The rows whose index `keep` accepts.
    pub fn select(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let rows = self.rows().enumerate().filter(|(index, _)| keep(*index));
        Self { values: rows.flat_map(|(_, row)| row).copied().collect(), width: self.width }
    }

    /// Multiplies every value by `factor`. Fails if one overflows.
    pub fn scaled(mut self, factor: f64) -> Result<Self> {
        scale(&mut self.values, factor);
        Self::new(self.values, self.width)
    }

    /// Scales each row to a mean power of one. All-zero rows stay zero.
    pub fn normalized_per_sample(mut self) -> Self {
        for row in self.values.chunks_exact_mut(self.width) {
            let power = row_power(row);
            if power > 0.0 {
                scale(row, power.sqrt().recip());
            }
        }
        self
    }
}

fn scale(values: &mut [Complex32], factor: f64) {
    for x in bytemuck::cast_slice_mut::<_, f32>(values) {
        *x = (f64::from(*x) * factor) as f32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Complex64;

    #[test]
    fn bad_data_is_named() {
        let one = Complex32::ONE;
        assert!(Samples::new(vec![one; 5], 2).is_err());
        assert!(Samples::new(vec![], 0).is_err());
        let nan = Samples::new(vec![one, one, one, Complex32::new(0.0, f32::NAN)], 2);
        assert_eq!(nan, Err(Error::NotFinite { sample: 1, entry: 1 }));
        assert_eq!(
            Samples::new(vec![Complex32::ZERO; 4], 2).unwrap().power(),
            Err(Error::NoSignal)
        );
    }

    #[test]
    fn covariance_holds_where_f32_squares_would_underflow() {
        let x = Samples::new(vec![Complex32::new(1e-25, 0.0), Complex32::new(0.0, 2e-25)], 2);
        let c = x.unwrap().covariance().unwrap().scaled(1e50);
        assert!((c[(1, 0)] - Complex64::new(0.0, 2.0)).norm() < 1e-5);
        assert!((c[(1, 1)].re - 4.0).abs() < 1e-5);
    }
}
