//! Scoring baselines and models on the same channels and the same noise.

use qchest_channel::ThreeGpp;
use qchest_core::{
    Estimator, Geometry, Progress, SampleSource, Samples, Seed, internal::stream, text_form,
};
use qchest_eval::{Gamp, LeastSquares, Score, Scorer, genie_estimates};
use qchest_quant::{EstimatorConfig, Gaussian, Receiver};
use rayon::prelude::*;

use crate::{Error, Generator, Model, Result};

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
    pub(super) fn has_prior(self) -> bool {
        matches!(self, Self::Scov | Self::Genie)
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
        Knowledge::new(self.geometry(), self.to_gaussian()?, None)
            .estimator(baseline, receiver, config)
    }
}

/// Anything that can be scored.
#[derive(Clone, Copy)]
pub enum Contender<'a> {
    /// The true channels.
    Perfect,
    /// A baseline.
    Baseline(Baseline),
    /// A model.
    Model(&'a Model),
}

/// What the baselines know beside the observations.
pub struct Knowledge {
    array: Geometry,
    /// Of the training set.
    pub gaussian: Gaussian,
    /// The model and seed of the test channels, if they are generated 3GPP ones.
    truth: Option<(ThreeGpp, Seed)>,
}

/// A contender that is prepared for a receiver.
pub enum Ready<'a> {
    /// The true channels.
    Perfect,
    /// The genie.
    Genie(&'a (ThreeGpp, Seed), EstimatorConfig),
    /// Any other.
    Estimator(Box<dyn Estimator>),
}

impl Knowledge {
    /// `origin` is the generator and seed of the test channels, if they have one.
    pub fn new(array: Geometry, gaussian: Gaussian, origin: Option<(&Generator, Seed)>) -> Self {
        let truth = origin.and_then(|(generator, seed)| Some((generator.truth.clone()?, seed)));
        Self { array, gaussian, truth }
    }

    pub(super) fn truth(&self) -> Result<&(ThreeGpp, Seed)> {
        self.truth.as_ref().ok_or_else(no_truth)
    }

    /// Prepares a contender.
    pub fn prepare(
        &self,
        contender: Contender,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Ready<'_>> {
        Ok(match contender {
            Contender::Perfect => Ready::Perfect,
            Contender::Baseline(Baseline::Genie) => Ready::Genie(self.truth()?, config),
            Contender::Baseline(other) => {
                Ready::Estimator(self.estimator(other, receiver, config)?)
            }
            Contender::Model(model) => Ready::Estimator(Box::new(model.prepare(receiver, config)?)),
        })
    }

    fn estimator(
        &self,
        baseline: Baseline,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Box<dyn Estimator>> {
        let gaussian = &self.gaussian;
        Ok(match baseline {
            Baseline::Bls => Box::new(LeastSquares::new(gaussian.covariance(), receiver)?),
            Baseline::Scov => Box::new(gaussian.prepare(receiver, config)?),
            Baseline::Gamp => Box::new(Gamp::new(self.array, gaussian.power(), receiver)?),
            Baseline::Genie => return Err(no_truth()),
        })
    }

    /// Scores each contender in one pass over the test channels.
    pub fn scores(
        &self,
        contenders: &[Ready],
        test: &dyn SampleSource,
        (receiver, seed): (&Receiver, Seed),
        progress: &dyn Progress,
    ) -> Result<Vec<Score>> {
        let mut scorers =
            vec![Scorer::new(receiver, self.gaussian.covariance())?; contenders.len()];
        for block in stream::blocks(test, progress) {
            let (first, channels) = block?;
            let observations = receiver.observe_chunk(&channels, first, seed)?;
            let score = |(contender, scorer): (&Ready, &mut Scorer)| {
                progress.proceed()?;
                match contender.estimates(&observations, first, receiver)? {
                    Some(estimates) => scorer.add(&channels, &estimates.view()),
                    None => scorer.add(&channels, &channels),
                }
            };
            contenders.par_iter().zip(&mut scorers).try_for_each(score)?;
        }
        Ok(scorers.iter().map(Scorer::score).collect::<qchest_core::Result<_>>()?)
    }
}

fn no_truth() -> Error {
    let reason =
        "the genie needs each channel's true covariance, which only generated 3gpp channels have";
    Error::invalid("estimator", reason)
}

impl Ready<'_> {
    /// The estimates of the rows from `first` on; none stands for the true channels.
    fn estimates(
        &self,
        observations: &Samples,
        first: usize,
        receiver: &Receiver,
    ) -> qchest_core::Result<Option<Samples>> {
        Ok(match self {
            Self::Perfect => None,
            Self::Genie((model, seed), config) => {
                let covariance = |t: usize| model.covariance(first + t, *seed);
                Some(genie_estimates(observations, covariance, receiver, *config)?)
            }
            Self::Estimator(estimator) => Some(estimator.estimate(observations)?),
        })
    }
}
