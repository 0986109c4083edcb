//! The trained prior.

use qchest_core::{
    Error, Geometry, Matrix, Result, Samples,
    internal::{check, linalg},
    limits::MAX_COMPONENTS,
};
use qchest_quant::{EstimatorConfig, Gaussian, Prepared, Receiver, internal::Probes};
use serde::{Deserialize, Serialize};

use crate::{Structure, covariance::Covariance, estimator::MixtureEstimator, stored::Stored};

/// A zero-mean Gaussian mixture of channels. It knows no receiver, so one mixture serves every
/// SNR, pilot sequence and quantizer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub struct Mixture {
    pub(crate) structure: Structure,
    pub(crate) geometry: Geometry,
    pub(crate) power: f64,
    pub(crate) weights: Vec<f64>,
    /// In units of `power`.
    pub(crate) covariances: Vec<Covariance>,
    pub(crate) probes: Probes,
}

impl Mixture {
    /// The mixture of the given full covariances. The weights are scaled to sum to one.
    pub fn from_covariances(weights: &[f64], covariances: &[Matrix]) -> Result<Self> {
        check::length("the number of covariances", weights.len(), covariances.len())?;
        let total = check_weights(weights)?;
        let weights: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
        let geometry = Geometry::linear(covariances[0].rows())?;
        let mut power = 0.0;
        for (weight, covariance) in weights.iter().zip(covariances) {
            check::length("the size of a covariance", geometry.antennas(), covariance.rows())?;
            power += weight * check::covariance(covariance)?;
        }
        let normalise =
            |c: &Matrix| Covariance::Full(linalg::hermitian(c.rows(), |i, j| c[(i, j)] / power));
        let covariances = covariances.iter().map(normalise).collect();
        Ok(Self {
            structure: Structure::Full,
            geometry,
            power,
            weights,
            covariances,
            probes: Probes::default(),
        })
    }

    /// Prepares the estimator for `receiver`: the paper's componentwise Bussgang estimator
    /// (`eq:BGMM`), or its refinement by EP. Its workers allocate only when they are made.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        Prepared::new(receiver, config, (&self.probes, self.power), |config| {
            MixtureEstimator::new(self, receiver, config)
        })
    }

    /// For each observation, the responsibilities p(k | r) under the Gaussian approximation
    /// (`eq:resp_r`).
    pub fn responsibilities(
        &self,
        observations: &Samples,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Vec<Vec<f32>>> {
        MixtureEstimator::new(self, receiver, config)?.responsibilities(observations)
    }

    /// The number of training channels kept to guard EP: up to 256, and none if the mixture was
    /// not fitted to channels.
    pub fn probes(&self) -> usize {
        self.probes.count()
    }

    /// This mixture without those channels or the training set's covariance. EP then runs unguarded.
    pub fn without_probes(self) -> Self {
        Self { probes: Probes::default(), ..self }
    }

    /// The form of the covariances.
    pub fn structure(&self) -> Structure {
        self.structure
    }

    /// The array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The training set's mean power per antenna, to which SNRs refer.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// The components' weights π.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The components' covariances as dense matrices, in the training set's units.
    pub fn covariances(&self) -> impl ExactSizeIterator<Item = Matrix> {
        self.covariances.iter().map(|c| c.to_matrix(self.geometry).scaled(self.power))
    }

    /// Buss-Scov's prior: the one Gaussian with the training set's covariance if the mixture keeps
    /// it, and otherwise with that of the whole mixture, Σ πₖCₖ.
    pub fn to_gaussian(&self) -> Result<Gaussian> {
        self.probes.gaussian(self.power).unwrap_or_else(|| {
            Gaussian::with_probes(self.overall_covariance(), self.probes.clone())
        })
    }

    pub(crate) fn overall_covariance(&self) -> Matrix {
        let mut sum = linalg::zeros(self.geometry.antennas(), self.geometry.antennas());
        for (covariance, &weight) in self.covariances().zip(&self.weights) {
            linalg::add_scaled(&mut sum, weight, &covariance);
        }
        sum
    }

    /// The number of free real parameters, counted as in the paper's Table I.
    pub fn parameters(&self) -> usize {
        self.weights.len() * (self.structure.parameters(self.geometry) + 1) - 1
    }
}

/// Returns the weights' sum.
pub(crate) fn check_weights(weights: &[f64]) -> Result<f64> {
    check::count("number of components", weights.len(), MAX_COMPONENTS)?;
    let total: f64 = weights.iter().sum();
    if total > 0.0 && total.is_finite() && weights.iter().all(|&weight| weight >= 0.0) {
        return Ok(total);
    }
    Err(Error::invalid("mixture weights", "they must be finite, non-negative and not all zero"))
}
