//! How a channel may change along a user's vectors.

use std::f64::consts::TAU;

use qchest_core::{
    Matrix, Result,
    internal::linalg::{self, Eigen},
};

use crate::Vectors;

/// The slowest Doppler shift but zero turns by this much from the first vector to the last.
const LEAST_TURN: f64 = 0.01;
/// Each next one is larger by this factor. With 1.4, predictions lose 0.1 dB.
const DOPPLER_RATIO: f64 = 1.2;
/// From this shift on, in turns a vector, neighbours have next to nothing in common.
const MOST_DOPPLER: f64 = 0.35;
/// A shift that is told has these odds against each other one, so that clear evidence still overrules it.
const ODDS_OF_TOLD: f64 = 1e6;
/// A mode with less than this share of the power is left out.
const LEAST_POWER_SHARE: f64 = 1e-7;

/// One correlation along the vectors. They are a sum of *modes*: its eigenvectors, each times an independent draw of the user's prior.
pub(super) struct Motion {
    pub(super) log_prior: f32,
    /// The eigenvalues, from the largest down.
    pub(super) powers: Vec<f32>,
    /// (modes, seen), from the vectors to the draws.
    pub(super) analysis: Vec<f32>,
    /// (all, modes), from the draws to the vectors.
    pub(super) synthesis: Vec<f32>,
}

impl Motion {
    /// Clarke's for each Doppler shift that these vectors can tell apart, and one under which they are independent.
    pub(super) fn all(vectors: Vectors) -> Result<Vec<Self>> {
        let [seen, all] = vectors.counts();
        let shifts = std::iter::successors(Some(LEAST_TURN / all as f64), |shift| {
            // Slow ones differ in next to nothing.
            Some((shift * DOPPLER_RATIO).max(shift + 2.0 * LEAST_TURN / all as f64))
        });
        let shifts = [0.0].into_iter().chain(shifts.take_while(|&shift| shift < MOST_DOPPLER));
        let mut motions = vec![Self::new([seen, all], |lag| f64::from(lag == 0))?];
        for shift in shifts {
            motions.push(Self::clarke([seen, all], shift)?);
        }
        if let Vectors::Snapshots { doppler: Some(shift), .. } = vectors {
            let log_prior = ODDS_OF_TOLD.ln() as f32;
            motions.push(Self { log_prior, ..Self::clarke([seen, all], shift)? });
        }
        Ok(motions)
    }

    /// For a largest Doppler `shift` in turns a vector.
    pub(super) fn clarke(counts: [usize; 2], shift: f64) -> Result<Self> {
        Self::new(counts, |lag| libm::j0(TAU * shift * lag as f64))
    }

    fn new([seen, all]: [usize; 2], at_lag: impl Fn(usize) -> f64) -> Result<Self> {
        let lags = Vec::from_iter((0..all).map(at_lag));
        let correlation = |rows| Matrix::from_fn(rows, seen, |s, t| lags[s.abs_diff(t)].into());
        let Eigen { mut values, vectors } = Eigen::new(&correlation(seen))?;
        values.retain(|&value| value > LEAST_POWER_SHARE * seen as f64);
        // The eigenvectors of a real matrix come out real.
        let analysis =
            Matrix::from_fn(seen, values.len(), |s, i| vectors[(s, i)] / values[i].sqrt());
        let real = |matrix: Matrix| matrix.as_slice().iter().map(|x| x.re as f32).collect();
        Ok(Self {
            log_prior: 0.0,
            powers: values.iter().map(|&value| value as f32).collect(),
            synthesis: real(linalg::product(&correlation(all), &analysis)),
            analysis: real(linalg::adjoint(&analysis)),
        })
    }

    /// The factors of the modes in vector `s`.
    pub(super) fn factors(&self, s: usize) -> &[f32] {
        &self.synthesis[s * self.powers.len()..][..self.powers.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_modes_add_up_to_clarkes_correlation() {
        for (seen, shift) in [(1, 0.1), (2, 0.05), (8, 0.0), (8, 0.1), (64, 0.3)] {
            let motion = Motion::clarke([seen, seen + 2], shift).unwrap();
            for (s, t) in (0..seen + 2).flat_map(|s| (0..seen).map(move |t| (s, t))) {
                let sum: f32 =
                    motion.factors(s).iter().zip(motion.factors(t)).map(|(a, b)| a * b).sum();
                let expected = libm::j0(TAU * shift * s.abs_diff(t) as f64);
                assert!((f64::from(sum) - expected).abs() < 1e-3, "{seen}, {shift}: {s}, {t}");
            }
        }
    }
}
