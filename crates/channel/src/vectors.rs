//! Several vectors of one user: the snapshots of its fading, or the antennas of its array.

use std::{
    f64::consts::{FRAC_PI_2, PI, TAU},
    ops::Range,
};

use qchest_core::{
    Complex32, Complex64, Geometry, Result, Samples, Seed,
    internal::{check, narrow, random, simd, widen},
    limits::{MAX_SYMBOLS, MAX_USERS},
};
use rand::RngExt;

use crate::{ChannelModel, ThreeGpp, Uma, laplace::LaplaceSeries, model::draw_rows, schur::colour};

/// Unless one is given, each user's Doppler shift is uniform up to so many turns a snapshot.
const MOST_USUAL_DOPPLER: f64 = 0.1;
/// The deviation of a cluster's angles at the user, in degrees, as in Fesl et al.'s work on diffusion models.
const SPREAD_AT_THE_USER: f64 = 35.0;

/// A model whose users fade while they keep their place. A row is (S, N). Not part of the public interface.
#[derive(Debug, Clone)]
pub struct Tracks<M> {
    /// The model of one snapshot. A sample of a seed has the same covariance under both.
    pub model: M,
    snapshots: usize,
    doppler: Option<f64>,
}

impl<M> Tracks<M> {
    /// For so many `snapshots`, and all users' largest `doppler` shift in turns a snapshot.
    pub fn new(model: M, snapshots: usize, doppler: Option<f64>) -> Result<Self> {
        check::count("number of snapshots", snapshots, MAX_SYMBOLS)?;
        check::within("Doppler shift in turns a snapshot", doppler.unwrap_or(0.0), 0.0, 0.5)?;
        Ok(Self { model, snapshots, doppler })
    }

    /// That of the user whose stream this is. The stream stays as it is.
    fn doppler(&self, rng: &random::Rng) -> f64 {
        let mut own = random::rng(Seed::new(rng.clone().random()));
        self.doppler.unwrap_or_else(|| MOST_USUAL_DOPPLER * own.random::<f64>())
    }
}

impl ChannelModel for Tracks<ThreeGpp> {
    fn geometry(&self) -> Geometry {
        self.model.geometry()
    }

    /// Independent draws at the nodes of Gauss–Chebyshev quadrature add up to Clarke's correlation, J₀(2π·shift·lag).
    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        let antennas = self.geometry().antennas();
        draw_rows(self.snapshots * antennas, indices, seed, |rng, track| {
            let (step, terms) = (TAU * self.doppler(rng), self.model.draw_terms(rng));
            // The quadrature's error is 2·J₂ₙ(x), which dies out within a few x^⅓ of 2n = x.
            let reach = step * (self.snapshots - 1) as f64;
            let nodes = (0.5 * reach + 3.0 * reach.cbrt()) as usize + 1;
            for node in 0..nodes {
                let mut draw = vec![Complex32::ZERO; antennas];
                self.model.add_draw(&terms, rng, &mut draw);
                let turn = step * (PI * (node as f64 + 0.5) / nodes as f64).cos();
                for (s, snapshot) in track.chunks_exact_mut(antennas).enumerate() {
                    let factor =
                        Complex64::from_polar((nodes as f64).sqrt().recip(), turn * s as f64);
                    simd::add_turned(snapshot, narrow(factor), &draw);
                }
            }
        })
    }
}

impl ChannelModel for Tracks<Uma> {
    fn geometry(&self) -> Geometry {
        self.model.geometry()
    }

    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        draw_rows(self.snapshots * self.geometry().antennas(), indices, seed, |rng, track| {
            self.model.at_the_carrier(self.snapshots, self.doppler(rng)).draw(rng, track);
        })
    }
}

/// The paper's model for users with a line of antennas. A row is (M, N), and its covariance the Kronecker product of both sides',
/// whose clusters have the same powers. Not part of the public interface.
#[derive(Debug, Clone)]
pub struct Arrays {
    /// The station's side. A sample of a seed has the same covariance there as under this model.
    pub model: ThreeGpp,
    antennas: usize,
    series: LaplaceSeries,
}

impl Arrays {
    /// For users with so many `antennas`.
    pub fn new(model: ThreeGpp, antennas: usize) -> Result<Self> {
        check::count("number of a user's antennas", antennas, MAX_USERS)?;
        Ok(Self {
            model,
            antennas,
            series: LaplaceSeries::new(antennas, SPREAD_AT_THE_USER.to_radians()),
        })
    }
}

impl ChannelModel for Arrays {
    fn geometry(&self) -> Geometry {
        self.model.geometry()
    }

    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        let antennas = self.geometry().antennas();
        draw_rows(self.antennas * antennas, indices, seed, |rng, channel| {
            let (clusters, terms) =
                (self.model.draw_clusters(&mut rng.clone()), self.model.draw_terms(rng));
            let at_the_user =
                clusters.iter().map(|&(power, _)| (power, rng.random_range(-FRAC_PI_2..FRAC_PI_2)));
            let lags = self.model.finished(self.series.lags(at_the_user));
            channel
                .chunks_exact_mut(antennas)
                .for_each(|own| self.model.add_draw(&terms, rng, own));
            for n in 0..antennas {
                let mut column =
                    Vec::from_iter(channel[n..].iter().step_by(antennas).copied().map(widen));
                colour(&lags, &mut column);
                channel[n..]
                    .iter_mut()
                    .step_by(antennas)
                    .zip(column)
                    .for_each(|(to, h)| *to = narrow(h));
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The correlation of each vector with the first.
    fn correlations(model: &dyn ChannelModel, vectors: usize) -> Vec<Complex32> {
        let rows = model.generate(6000, Seed::new(0)).unwrap();
        let antennas = rows.width() / vectors;
        let of_lag = |lag: usize| {
            let terms = rows.rows().flat_map(|h| h[lag * antennas..].iter().zip(&h[..antennas]));
            terms.map(|(later, first)| later * first.conj()).sum::<Complex32>()
                / (6000 * antennas) as f32
        };
        (0..vectors).map(of_lag).collect()
    }

    #[test]
    fn tracks_fade_as_clarke_says_and_arrays_have_a_power_of_one() {
        let cell = ThreeGpp::new(Geometry::linear(8).unwrap(), 3).unwrap();
        let found = correlations(&Tracks::new(cell.clone(), 11, Some(1.0 / TAU)).unwrap(), 11);
        // J₀ at 0, 1, 4 and 10.
        for (lag, expected) in [(0, 1.0), (1, 0.7652), (4, -0.3971), (10, -0.2459)] {
            assert!((found[lag] - expected).norm() < 0.03, "{lag}: {}", found[lag]);
        }
        let found = correlations(&Arrays::new(cell.with_physical_signs(), 4).unwrap(), 4);
        // Angles that are nearly uniform leave about J₀(π) between neighbours.
        assert!((found[0] - 1.0).norm() < 0.03 && (found[1] + 0.3042).norm() < 0.03, "{found:?}");
    }
}
