//! What the parts of the loop tell each other.

use super::planes::Planes;

/// For each pilot or user, a mean for every antenna and one variance for all.
pub(crate) struct Message {
    pub(crate) means: Planes,
    pub(crate) variances: Vec<f32>,
}

impl Message {
    /// With means of zero and variances of one.
    pub(crate) fn new(rows: usize, antennas: usize) -> Self {
        Self { means: Planes::zeros(rows, antennas), variances: vec![1.0; rows] }
    }

    /// Moves a row's means and its deviation by `share` towards new ones.
    #[inline(always)]
    pub(crate) fn move_towards(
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
