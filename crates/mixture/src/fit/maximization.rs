//! The M-step of each structure.
//!
//! Each fits the covariance of channel plus noise, with no eigenvalue below the noise plus the
//! floor, and then takes the noise away. Holding the floor as a constraint, rather than adding it,
//! keeps EM's likelihood from falling.

use qchest_core::{
    Error, Matrix, Result,
    internal::{
        Dft, check,
        linalg::{self, Eigen},
    },
};
use qchest_quant::{Inversion, internal::Link};
use rayon::prelude::*;

use super::{
    moments::{self, Noisy, Second},
    problem::Problem,
    shrinkage::shrink,
    statistics::{self, Components},
    toeplitz,
};
use crate::{Mixture, Structure, covariance::Covariance};

/// A component with less weight than this many samples has collapsed.
pub(super) const COLLAPSED_SAMPLES: f64 = 0.5;

pub(super) struct MStep<'a> {
    problem: &'a Problem,
    links: Vec<Link>,
    /// Whether an iterative fit goes on from the present covariance.
    resumes: bool,
    /// See [`moments::of_set`].
    rereads: bool,
}

impl<'a> MStep<'a> {
    pub(super) fn new(problem: &'a Problem) -> Result<Self> {
        let links = (0..problem.sets.len()).map(|set| problem.link(set)).collect::<Result<_>>()?;
        Ok(Self { problem, links, resumes: true, rereads: false })
    }

    pub(super) fn afresh(self) -> Self {
        Self { resumes: false, ..self }
    }

    pub(super) fn rereading(self) -> Self {
        Self { rereads: true, ..self }
    }

    /// The mixture that fits `sums`. A collapsed component keeps its covariance.
    pub(super) fn improve(&self, mixture: &Mixture, sums: &Components) -> Result<Mixture> {
        let noisy = self.noisy(sums, mixture.weights.len())?;
        let counts = statistics::counts(sums);
        let total: f64 = counts.iter().sum();
        let of_component =
            |((noisy, old), &count): ((Option<Noisy>, &Covariance), &f64)| match noisy {
                Some(noisy) if count >= COLLAPSED_SAMPLES => {
                    self.fit(&noisy, mixture.structure, self.resumes.then_some(old))
                }
                _ => Ok(old.clone()),
            };
        let components = noisy.into_par_iter().zip(&mixture.covariances).zip(&counts);
        let covariances = components.map(of_component).collect::<Result<_>>()?;
        let weights = counts.iter().map(|count| count / total).collect();
        Ok(Mixture::plain(
            (mixture.structure, mixture.geometry),
            mixture.power,
            weights,
            covariances,
        ))
    }

    /// The one covariance of this structure that fits [pooled](statistics::pooled) sums.
    pub(super) fn pooled(&self, sums: &Components, structure: Structure) -> Result<Covariance> {
        let noisy = self.noisy(sums, 1)?.remove(0).ok_or(Error::NoSignal)?;
        self.fit(&noisy, structure, None)
    }

    /// What all sets together say of each component.
    fn noisy(&self, sums: &Components, components: usize) -> Result<Vec<Option<Noisy>>> {
        let mut all: Vec<Option<Noisy>> = (0..components).map(|_| None).collect();
        for (&set, sums) in sums {
            check::count("number of the statistics' set", set.saturating_add(1), self.links.len())?;
            check::length("the statistics' number of components", components, sums.len())?;
            let of_set = moments::of_set(self.problem, &self.links[set], sums, self.rereads)?;
            for (joined, noisy) in all.iter_mut().zip(of_set) {
                *joined = joined.take().into_iter().chain(noisy).reduce(Noisy::join);
            }
        }
        if all.iter().all(Option::is_none) { Err(Error::NoSignal) } else { Ok(all) }
    }

    fn fit(
        &self,
        noisy: &Noisy,
        structure: Structure,
        previous: Option<&Covariance>,
    ) -> Result<Covariance> {
        let floor = self.problem.settings.floor;
        let covariance = match (&noisy.second, structure) {
            (Second::Dense(matrix), Structure::Full) => {
                let floored = self.channel_eigen(matrix, noisy)?.floored(floor);
                Covariance::Full(linalg::hermitian(floored.rows(), |i, j| floored[(i, j)]))
            }
            // Probabilistic PCA has a closed form (Tipping and Bishop, 1999).
            (Second::Dense(matrix), Structure::Factors { latent }) => {
                let eigen = self.channel_eigen(matrix, noisy)?;
                let rest = &eigen.values[latent..];
                let noise = (rest.iter().sum::<f64>() / rest.len() as f64).max(floor);
                Covariance::Factors { loading: eigen.factor(latent, noise), noise }
            }
            _ => self.spectrum(noisy, structure, previous.and_then(Covariance::spectrum))?,
        };
        // Signs say nothing of the power, so what the floor has added is taken back.
        if self.links.iter().all(|link| link.receiver.quantizer().keeps_only_signs()) {
            return Ok(covariance.scaled(covariance.power().recip()));
        }
        Ok(covariance)
    }

    fn spectrum(
        &self,
        noisy: &Noisy,
        structure: Structure,
        previous: Option<&[f64]>,
    ) -> Result<Covariance> {
        let array = self.problem.geometry;
        let grid = structure.grid(array);
        let least = self.problem.settings.floor + noisy.noise;
        let floored =
            |powers: &[f64]| powers.iter().map(|power| power.max(least)).collect::<Vec<_>>();
        let powers = match &noisy.second {
            Second::Periodogram(powers) => floored(powers),
            Second::Dense(matrix) => {
                let mut dft = Dft::new(grid);
                let (start, rounds) = match (structure, previous) {
                    (Structure::Toeplitz, Some(old)) => {
                        (old.iter().map(|c| c + noisy.noise).collect(), 3)
                    }
                    _ => (toeplitz::periodogram(array, grid, &mut dft, matrix), 10),
                };
                match structure {
                    Structure::Toeplitz => {
                        toeplitz::improve(array, &mut dft, matrix, floored(&start), least, rounds)?
                    }
                    _ => floored(&start),
                }
            }
        };
        Ok(Covariance::Spectrum {
            grid,
            powers: powers.iter().map(|power| power - noisy.noise).collect(),
        })
    }

    /// The eigendecomposition of the channel's part of `matrix`.
    fn channel_eigen(&self, matrix: &Matrix, noisy: &Noisy) -> Result<Eigen> {
        let mut eigen = Eigen::new(matrix)?;
        if self.problem.is_observed() && self.problem.settings.inversion != Inversion::Arcsine {
            // Sampling errors scale with all that the quantizer puts out, its distortion included.
            eigen.values.iter_mut().for_each(|value| *value += noisy.distortion);
            shrink(&mut eigen.values, noisy.samples);
            eigen.values.iter_mut().for_each(|value| *value -= noisy.distortion);
        }
        eigen.values.iter_mut().for_each(|value| *value -= noisy.noise);
        Ok(eigen)
    }
}
