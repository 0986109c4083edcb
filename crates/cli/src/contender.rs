//! Anything that can be scored in a trial: a baseline or a model.

use qchest_channel::ThreeGpp;
use qchest_core::{Geometry, Result, Seed};
use qchest_eval::{Gamp, LeastSquares, Score, Trial, genie_estimates};
use qchest_quant::{EstimatorConfig, Gaussian, Receiver};

use crate::model::Model;

/// The estimators that need no training run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Baseline {
    Bls,
    Scov,
    Gamp,
    Genie,
}

impl Baseline {
    pub(crate) fn label(self) -> &'static str {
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
}

/// What the baselines know beside the observations.
pub(crate) struct Knowledge {
    pub(crate) array: Geometry,
    /// Of the training set.
    pub(crate) gaussian: Gaussian,
    /// The model and seed of the test channels, if they are generated 3GPP ones.
    pub(crate) truth: Option<(ThreeGpp, Seed)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Contender<'a> {
    Baseline(Baseline),
    Model(&'a Model),
}

impl Contender<'_> {
    pub(crate) fn score(
        self,
        trial: &Trial,
        receiver: &Receiver,
        knowledge: &Knowledge,
        config: EstimatorConfig,
    ) -> Result<Score> {
        let gaussian = &knowledge.gaussian;
        match self {
            Self::Model(model) => trial.run(&model.prepare(receiver, config)?),
            Self::Baseline(Baseline::Bls) => {
                trial.run(&LeastSquares::new(gaussian.covariance(), receiver)?)
            }
            Self::Baseline(Baseline::Scov) => trial.run(&gaussian.prepare(receiver, config)?),
            Self::Baseline(Baseline::Gamp) => {
                trial.run(&Gamp::new(knowledge.array, gaussian.power(), receiver)?)
            }
            Self::Baseline(Baseline::Genie) => {
                let (model, seed) = knowledge.truth.as_ref().ok_or_else(no_genie)?;
                trial.score(&genie_estimates(
                    trial.observations(),
                    |t| model.covariance(t, *seed),
                    receiver,
                    config,
                )?)
            }
        }
    }
}

pub(crate) fn no_genie() -> qchest_core::Error {
    let reason =
        "the genie needs each channel's true covariance, which only generated 3gpp channels have";
    qchest_core::Error::invalid("estimator", reason)
}
