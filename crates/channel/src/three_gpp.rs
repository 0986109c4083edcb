//! The paper's conditionally Gaussian 3GPP model.

use std::{
    f64::consts::{FRAC_PI_2, FRAC_PI_6},
    ops::Range,
};

use qchest_core::{
    Complex32, Complex64, Geometry, Result, Samples, Seed, Toeplitz,
    internal::{check, narrow, random},
};
use rand::RngExt;

use crate::{
    ChannelModel,
    laplace::LaplaceSeries,
    model::{draw_rows, stream},
    schur::colour,
};

/// The share of white power that keeps every covariance positive definite.
const WHITE_SHARE: f64 = 1e-8;
const MAX_CLUSTERS: usize = 1000;

/// The paper's 3GPP model (`eq:3gpp_cov`): each channel is Gaussian, with a covariance of its own
/// made from a few clusters with Laplace power densities.
///
/// A cluster's angle is uniform on ±90°, and the clusters' powers are uniform and sum to one. The
/// paper has linear arrays only. On a planar array, each cluster also has an independent vertical
/// angle, uniform on ±30°, with the same spread, and its covariance is the Kronecker product of
/// the vertical and the horizontal one.
///
/// Every second antenna's sign is flipped against the paper's formula, as it is in channels from
/// the authors' generator: broadside lies at the DFT's middle bin. That lets a model trained here
/// serve their data, but costs about 1 dB on physical channels; for those see
/// [`with_physical_signs`](Self::with_physical_signs).
#[derive(Debug, Clone)]
pub struct ThreeGpp {
    geometry: Geometry,
    clusters: usize,
    horizontal: LaplaceSeries,
    vertical: LaplaceSeries,
    /// The factor on odd lags.
    odd_sign: f64,
}

/// A part of a covariance: the Kronecker product of two Toeplitz matrices, given by their lags.
pub(crate) struct Term {
    vertical: Vec<Complex64>,
    horizontal: Vec<Complex64>,
}

impl ThreeGpp {
    /// The authors' angular spread in degrees.
    pub const DEFAULT_SPREAD: f64 = 2.0;

    /// The model with the authors' angular spread.
    pub fn new(geometry: Geometry, clusters: usize) -> Result<Self> {
        Self::with_spread(geometry, clusters, Self::DEFAULT_SPREAD)
    }

    /// The model whose clusters have a standard deviation of `degrees`.
    pub fn with_spread(geometry: Geometry, clusters: usize, degrees: f64) -> Result<Self> {
        check::count("number of clusters", clusters, MAX_CLUSTERS)?;
        check::within("angular spread in degrees", degrees, 0.0, 360.0)?;
        check::memory("the channel model", 32.0 * (geometry.antennas() as f64).powi(2))?;
        let series = |antennas| LaplaceSeries::new(antennas, degrees.to_radians());
        let (horizontal, vertical) = (series(geometry.columns()), series(geometry.rows()));
        Ok(Self { geometry, clusters, horizontal, vertical, odd_sign: -1.0 })
    }

    /// This model with the steering vectors exp(jπn·sin θ) of the paper's formula and of real
    /// arrays: broadside lies at the DFT's first bin.
    pub fn with_physical_signs(self) -> Self {
        Self { odd_sign: 1.0, ..self }
    }

    /// The covariance that sample `index` of `seed` is drawn from: what a genie knows.
    pub fn covariance(&self, index: usize, seed: Seed) -> Toeplitz {
        let terms = self.draw_terms(&mut stream(seed, index));
        Toeplitz::from_fn(self.geometry, |rows, columns| {
            let entry = |term: &Term| {
                let along = term.horizontal[columns.unsigned_abs()];
                term.vertical[rows] * if columns < 0 { along.conj() } else { along }
            };
            terms.iter().map(entry).sum()
        })
    }

    /// Their powers and angles.
    pub(crate) fn draw_clusters(&self, rng: &mut random::Rng) -> Vec<(f64, f64)> {
        let mut clusters: Vec<(f64, f64)> = (0..self.clusters)
            .map(|_| (1.0 - rng.random::<f64>(), rng.random_range(-FRAC_PI_2..FRAC_PI_2)))
            .collect();
        let total: f64 = clusters.iter().map(|(power, _)| power).sum();
        clusters.iter_mut().for_each(|(power, _)| *power /= total);
        clusters
    }

    pub(crate) fn draw_terms(&self, rng: &mut random::Rng) -> Vec<Term> {
        let clusters = self.draw_clusters(rng);
        // On a line all clusters make one Toeplitz matrix; on a plane each is a term of its own.
        let together = if self.geometry.rows() == 1 { self.clusters } else { 1 };
        let term = |group: &[(f64, f64)]| {
            let elevation = rng.random_range(-FRAC_PI_6..FRAC_PI_6);
            Term {
                vertical: self.finished(self.vertical.lags([(1.0, elevation)].into_iter())),
                horizontal: self.finished(self.horizontal.lags(group.iter().copied())),
            }
        };
        clusters.chunks(together).map(term).collect()
    }

    /// Adds a channel that has these terms.
    pub(crate) fn add_draw(
        &self,
        terms: &[Term],
        rng: &mut random::Rng,
        channel: &mut [Complex32],
    ) {
        let (rows, columns) = (self.geometry.rows(), self.geometry.columns());
        for term in terms {
            let mut field: Vec<_> = channel.iter().map(|_| random::complex_normal(rng)).collect();
            field.chunks_exact_mut(columns).for_each(|row| colour(&term.horizontal, row));
            if rows > 1 {
                for c in 0..columns {
                    let mut column: Vec<_> = (0..rows).map(|r| field[r * columns + c]).collect();
                    colour(&term.vertical, &mut column);
                    (0..rows).for_each(|r| field[r * columns + c] = column[r]);
                }
            }
            channel.iter_mut().zip(field).for_each(|(h, part)| *h += narrow(part));
        }
    }

    /// Adds the white share, and gives odd lags their sign.
    pub(crate) fn finished(&self, mut lags: Vec<Complex64>) -> Vec<Complex64> {
        for (distance, lag) in lags.iter_mut().enumerate().skip(1) {
            *lag *= (1.0 - WHITE_SHARE) * if distance % 2 == 0 { 1.0 } else { self.odd_sign };
        }
        lags
    }
}

impl ChannelModel for ThreeGpp {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        draw_rows(self.geometry.antennas(), indices, seed, |rng, row| {
            self.add_draw(&self.draw_terms(rng), rng, row)
        })
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::{
        Matrix,
        internal::{linalg, widen},
    };

    use super::*;

    /// If h is drawn from C, then hᴴ(C + εI)⁻¹h has the mean tr((C + εI)⁻¹C).
    #[test]
    fn each_sample_is_drawn_from_the_genie_covariance() {
        for (array, clusters, spread) in
            [("24", 1, 2.0), ("9", 3, 10.0), ("3x4", 2, 5.0), ("8", 1, 0.0)]
        {
            let model = ThreeGpp::with_spread(array.parse().unwrap(), clusters, spread).unwrap();
            let channels = model.generate(3000, Seed::new(4)).unwrap();
            let (mut measured, mut expected) = (0.0, 0.0);
            for (index, h) in channels.rows().enumerate() {
                let c = model.covariance(index, Seed::new(4)).to_matrix();
                assert!((c[(0, 0)].re - 1.0).abs() < 1e-9);
                let inverse = linalg::Cholesky::new(&c.clone().shifted(1e-4)).unwrap().inverse();
                let outer =
                    Matrix::from_fn(h.len(), h.len(), |i, j| widen(h[i]) * widen(h[j]).conj());
                measured += linalg::inner(&inverse, &outer);
                expected += linalg::inner(&inverse, &c);
            }
            assert!((measured / expected - 1.0).abs() < 0.04, "{array}: {measured} vs {expected}");
        }
    }

    #[test]
    fn the_mean_correlation_is_bessels_with_the_authors_sign() {
        let model = ThreeGpp::new(Geometry::linear(3).unwrap(), 1).unwrap();
        let covariance = model.generate(100_000, Seed::new(0)).unwrap().covariance().unwrap();
        // −J₀(π) and J₀(2π).
        for (lag, expected) in [(1, 0.3042), (2, 0.2203)] {
            assert!((covariance[(lag, 0)] - expected).norm() < 0.015);
        }
    }

    #[test]
    fn a_sample_does_not_depend_on_its_batch() {
        let model = ThreeGpp::new(Geometry::linear(8).unwrap(), 2).unwrap();
        let all = model.generate(50, Seed::new(1)).unwrap();
        assert_eq!(model.generate_range(20..50, Seed::new(1)).unwrap(), all.select(|t| t >= 20));
        assert_ne!(model.generate(50, Seed::new(2)).unwrap(), all);
    }

    /// Over angles that are uniform on ±90°, the mean of exp(jπ·sin θ) is J₀(π).
    #[test]
    fn physical_signs_give_the_bessel_correlation() {
        let model = ThreeGpp::with_spread(Geometry::linear(4).unwrap(), 1, 0.0).unwrap();
        for (model, expected) in [(model.clone().with_physical_signs(), -0.3042), (model, 0.3042)] {
            let covariance = model.generate(40_000, Seed::new(0)).unwrap().covariance().unwrap();
            assert!((covariance[(1, 0)] - expected).norm() < 0.02);
        }
    }
}
