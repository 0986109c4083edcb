//! The M-step of each structure.
//!
//! Each fits the covariance of channel plus noise, with no eigenvalue below the noise plus the
//! floor, and then takes the noise away. Holding the floor as a constraint, rather than adding it,
//! keeps EM's likelihood from falling.

use qchest_core::{
    Complex64, Matrix, Result,
    internal::{
        Dft,
        linalg::{self, Eigen},
    },
};
use qchest_quant::Inversion;

use super::{Data, MixtureTrainer, expectation::Statistics, shrinkage::shrink, toeplitz};
use crate::{Structure, covariance::Covariance};

pub(super) struct MStep<'a> {
    data: &'a Data<'a>,
    structure: Structure,
    floor: f64,
    /// The noise variance that is left once the pilots are combined.
    noise: f64,
    dft: Dft<f64>,
}

impl<'a> MStep<'a> {
    pub(super) fn new(trainer: &MixtureTrainer, data: &'a Data) -> Self {
        let receiver = &data.link.receiver;
        Self {
            data,
            structure: trainer.structure,
            floor: trainer.floor,
            noise: receiver.noise_variance() / receiver.pilots().energy(),
            dft: Dft::new(trainer.structure.grid(data.geometry)),
        }
    }

    /// The covariance that fits `statistics`; an iterative fit goes on from `previous`.
    pub(super) fn run(
        &self,
        statistics: &Statistics,
        previous: Option<&Covariance>,
    ) -> Result<Covariance> {
        let samples = statistics.effective_samples();
        let noisy = self.combine_pilots(statistics.sums.recover(samples).covariance);
        let (array, least) = (self.data.geometry, self.floor + self.noise);
        Ok(match self.structure {
            Structure::Full => {
                let floored = self.channel_eigen(&noisy, samples)?.floored(self.floor);
                Covariance::Full(linalg::hermitian(array.antennas(), |i, j| floored[(i, j)]))
            }
            // Probabilistic PCA has a closed form (Tipping and Bishop, 1999).
            Structure::Factors { latent } => {
                let eigen = self.channel_eigen(&noisy, samples)?;
                let rest = &eigen.values[latent..];
                let noise = (rest.iter().sum::<f64>() / rest.len() as f64).max(self.floor);
                Covariance::Factors { loading: eigen.factor(latent, noise), noise }
            }
            Structure::Circulant | Structure::Toeplitz => {
                let (grid, mut dft) = (self.structure.grid(array), self.dft.clone());
                let mut powers = match previous.and_then(Covariance::spectrum) {
                    Some(old) if self.structure == Structure::Toeplitz => {
                        old.iter().map(|c| c + self.noise).collect()
                    }
                    _ => toeplitz::periodogram(array, grid, &mut dft, &noisy),
                };
                powers.iter_mut().for_each(|power| *power = power.max(least));
                if self.structure == Structure::Toeplitz {
                    let rounds = if previous.is_some() { 3 } else { 10 };
                    powers = toeplitz::improve(array, &mut dft, &noisy, powers, least, rounds)?;
                }
                Covariance::Spectrum {
                    grid,
                    powers: powers.iter().map(|power| power - self.noise).collect(),
                }
            }
        })
    }

    /// A⁺ C_y A⁺ᴴ.
    fn combine_pilots(&self, input: Matrix) -> Matrix {
        let (pilots, n) = (self.data.link.receiver.pilots(), self.data.geometry.antennas());
        let weights: Vec<_> = pilots.symbols().iter().map(|a| a.conj() / pilots.energy()).collect();
        linalg::hermitian(n, |i, j| {
            let row = |(p, left): (usize, &Complex64)| -> Complex64 {
                weights
                    .iter()
                    .enumerate()
                    .map(|(q, right)| left * right.conj() * input[(p * n + i, q * n + j)])
                    .sum()
            };
            weights.iter().enumerate().map(row).sum()
        })
    }

    /// The eigendecomposition of the channel's part of `noisy`.
    fn channel_eigen(&self, noisy: &Matrix, samples: f64) -> Result<Eigen> {
        let mut eigen = Eigen::new(noisy)?;
        let shrunk = self.data.noisy && self.data.recovery.inversion != Inversion::Arcsine;
        // Sampling errors scale with all that the quantizer puts out, its distortion included.
        let distortion = if shrunk { self.data.link.effective_noise() - self.noise } else { 0.0 };
        eigen.values.iter_mut().for_each(|value| *value += distortion);
        if shrunk {
            shrink(&mut eigen.values, samples);
        }
        eigen.values.iter_mut().for_each(|value| *value -= distortion + self.noise);
        Ok(eigen)
    }
}
