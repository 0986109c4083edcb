//! What the parts of the loop tell each other.

use qchest_core::Complex32;

use super::planes::Planes;

/// For each pilot or user, a mean for every antenna and one variance for all.
pub struct Message {
    /// A row for each.
    pub means: Planes,
    /// One for each row.
    pub variances: Vec<f32>,
}

impl Message {
    /// With means of zero and variances of one.
    pub(crate) fn new(rows: usize, antennas: usize) -> Self {
        Self { means: Planes::zeros(rows, antennas), variances: vec![1.0; rows] }
    }

    /// Nothing of the row before may reach the next one, not even by rounding.
    pub(crate) fn reset(&mut self) {
        self.means.values.fill(0.0);
        self.variances.fill(1.0);
    }

    /// Replaces a row.
    pub(crate) fn set(
        &mut self,
        row: usize,
        means: impl IntoIterator<Item = Complex32>,
        variance: f64,
    ) {
        self.means.set(row, means.into_iter());
        self.variances[row] = (variance as f32).clamp(1e-12, 1e12);
    }

    /// Moves a row's means and its deviation by `share` towards new ones.
    #[inline(always)]
    pub fn move_towards(
        &mut self,
        row: usize,
        share: f32,
        means: impl Iterator<Item = f32>,
        variance: f32,
    ) {
        for (old, new) in self.means.row_mut(row).iter_mut().zip(means) {
            *old += share * (new - *old);
        }
        let deviation = (1.0 - share) * self.variances[row].sqrt() + share * variance.sqrt();
        self.variances[row] = (deviation * deviation).clamp(1e-12, 1e12);
    }
}
