//! The estimators that need no training run.

use qchest_core::{Estimator, Geometry, text_form};
use qchest_eval::{Gamp, LeastSquares};
use qchest_quant::{EstimatorConfig, Gaussian, Prepared, Receiver};

use crate::{Error, Model, Result};

/// The estimators that need no training run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Baseline {
    /// Bussgang least squares.
    Bls,
    /// One Gaussian with the training set's covariance.
    Scov,
    /// Compressed sensing by EM-GM-GAMP.
    Gamp,
    /// The estimator that knows each channel's own covariance.
    Genie,
}

text_form!(Baseline, "baseline", { Bls => "bls", Scov => "scov", Gamp => "gamp", Genie => "genie" });

impl Baseline {
    /// The name in tables and legends.
    pub fn label(self) -> &'static str {
        match self {
            Self::Bls => "BLS",
            Self::Scov => "Buss-Scov",
            Self::Gamp => "EM-GM-GAMP",
            Self::Genie => "Buss-genie",
        }
    }

    /// Whether it has covariances, to which moment models and EP apply.
    pub(crate) fn has_prior(self) -> bool {
        matches!(self, Self::Scov | Self::Genie)
    }

    /// For one user on this array, whose training set has the covariance of `gaussian`.
    pub(crate) fn prepare(
        self,
        (array, gaussian): (Geometry, &Gaussian),
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Prepared> {
        Ok(match self {
            Self::Bls => Prepared::new(LeastSquares::new(gaussian.covariance(), receiver)?),
            Self::Scov => gaussian.prepare(receiver, config)?,
            Self::Gamp => Prepared::new(Gamp::new(array, gaussian.power(), receiver)?),
            Self::Genie => return Err(no_truth()),
        })
    }
}

impl Model {
    /// A baseline for `receiver`, with what this model knows of its training set. The genie knows
    /// more than any model, and is refused.
    pub fn baseline(
        &self,
        baseline: Baseline,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Box<dyn Estimator>> {
        Ok(Box::new(baseline.prepare((self.geometry(), &self.to_gaussian()?), receiver, config)?))
    }
}

pub(crate) fn no_truth() -> Error {
    let reason =
        "the genie needs each channel's true covariance, which only generated 3gpp channels have";
    Error::invalid("estimator", reason)
}
