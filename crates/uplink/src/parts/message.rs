//! What the parts of the loop tell each other.

use qchest_core::Complex32;

use super::planes::Planes;

/// A posterior's variance counts as at most this share of its input's, so that the prior adds something. It keeps the
/// odds finite.
pub(crate) const MOST_SLOPE: f32 = 0.95;
/// On a grid it counts as at least this share, which keeps the variances of messages above rounding.
pub(crate) const LEAST_SLOPE: f32 = 1e-6;

/// For a posterior whose variance is `slope` times that of its input x, what the prior has added to x has the mean
/// m + odds·(m − x), and odds times the variance of x.
#[inline(always)]
pub(crate) fn odds(slope: f32) -> f32 {
    let slope = slope.min(MOST_SLOPE);
    slope / (1.0 - slope)
}

/// For each pilot or user, a mean for every antenna and one variance for all.
pub struct Message {
    pub(crate) means: Planes,
    pub(crate) variances: Vec<f32>,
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
