//! The prior of the Kronecker LMMSE on one window: the eigenvectors of a site's covariance over the subcarriers.

use std::{ops::Range, sync::Arc};

use qchest_core::{
    Complex32, Result,
    internal::{Table, linalg::Eigen, narrow},
};

use super::moments::Sample;
use crate::{Delays, WidebandPrior};

/// At most so many modes are kept. The cost of an estimate grows with their cube.
pub(super) const MOST_MODES: usize = 192;
/// Eigenvalues within this share of the mean of all smaller ones are a white floor. That costs under 0.03 dB.
const FLAT_WITHIN: f64 = 0.5;
/// An eigenvalue or a floor below this share of the channel's power is none.
const LEAST_EIGENVALUE: f64 = 1e-6;
/// The noise that was taken out is known to about this share, so a smaller floor is none either.
const NOISE_UNCERTAINTY: f64 = 0.05;

/// The shapes that channels take along a window, each with independent gains.
#[derive(Debug, Clone)]
pub struct Modes {
    /// The window's subcarriers.
    pub band: Range<usize>,
    /// (subcarriers, K), each column with a mean square of one.
    pub shapes: Table,
    /// Each one's share of the channel's power.
    pub shares: Vec<f32>,
    /// The share that is white along the band.
    pub floor: f32,
    /// The (N, N) eigenvectors over the antennas, and each one's share of the power.
    antennas: Arc<(Table, Vec<f32>)>,
}

impl Modes {
    /// From (subcarriers, K) `shapes`.
    pub(super) fn new(
        band: Range<usize>,
        shapes: &[Complex32],
        shares: Vec<f32>,
        floor: f32,
        antennas: Arc<(Table, Vec<f32>)>,
    ) -> Self {
        let shapes = Table::from_fn(band.len(), shares.len(), |f, k| shapes[f * shares.len() + k]);
        Self { band, shapes, shares, floor, antennas }
    }

    /// Those that stand out of a sample covariance.
    pub(super) fn of_sample(
        band: Range<usize>,
        sample: &Sample,
        antennas: Arc<(Table, Vec<f32>)>,
    ) -> Result<Self> {
        let Eigen { values, vectors } = Eigen::new(&sample.covariance)?;
        let (width, noise) = (band.len(), sample.noise);
        let used = (0..width).filter(|&f| sample.covariance[(f, f)].re != 0.0).count().max(1);
        let rest = |first: usize| {
            (values[first..].iter().sum::<f64>() / used.saturating_sub(first).max(1) as f64)
                .max(0.0)
        };
        // Marchenko and Pastur's edge: chance alone spreads the eigenvalues of white vectors so far.
        let ratio = used as f64 / sample.vectors.max(1.0);
        let chance = 2.0 * ratio.sqrt() + ratio;
        let stands_out = |&k: &usize| {
            values[k]
                > LEAST_EIGENVALUE
                    + rest(k)
                    + (FLAT_WITHIN * rest(k)).max(chance * (rest(k) + noise))
        };
        let count = (0..used.min(MOST_MODES)).take_while(stands_out).count().max(1);
        let floor = Some(rest(count))
            .filter(|&floor| floor > LEAST_EIGENVALUE.max(NOISE_UNCERTAINTY * noise))
            .unwrap_or(0.0);
        let shapes: Vec<Complex32> = (0..width * count)
            .map(|at| narrow(vectors[(at / count, at % count)] * (width as f64).sqrt()))
            .collect();
        let shares = values[..count]
            .iter()
            .map(|value| ((value - floor).max(LEAST_EIGENVALUE) / width as f64) as f32);
        Ok(Self::new(band, &shapes, shares.collect(), floor as f32, antennas))
    }
}

impl WidebandPrior for Modes {
    fn antennas(&self) -> usize {
        self.antennas.1.len()
    }

    fn delays(&self) -> Option<&Delays> {
        None
    }

    fn modes(&self) -> Option<&Modes> {
        Some(self)
    }

    fn directions(&self, _: &[&Table], whitening: Option<&Table>) -> Result<Table> {
        let directions = &self.antennas.0;
        // The shares are fixed, so a whitening must show in the responses' norms.
        Ok(whitening
            .map_or_else(|| directions.clone(), |whitening| whitening.times(&directions.factor())))
    }

    fn power(&self) -> f64 {
        1.0
    }

    fn spectrum(&self, _: &Table, _: &[f32], _: f32, usual: f32) -> Vec<f32> {
        let along = |&direction: &f32| self.shares.iter().map(move |mode| direction * mode * usual);
        self.antennas.1.iter().flat_map(along).collect()
    }

    fn adapts(&self) -> bool {
        false
    }

    fn variance_factor(&self, _: f32) -> f32 {
        1.0
    }

    fn outside(&self) -> f32 {
        0.0
    }
}
