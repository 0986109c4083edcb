//! One point of a sweep.

use qchest_core::{Estimator, Matrix, Result, Samples, Seed, internal::check};
use qchest_quant::Receiver;

use crate::{Nmse, rate::RateBound};

/// Test channels observed once through one receiver, so that every estimator meets the same
/// channels and the same noise. A sweep is a trial per receiver, with one seed.
pub struct Trial<'a> {
    channels: &'a Samples,
    observations: Samples,
    rate: RateBound,
}

/// How well an estimator did.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// Its error.
    pub nmse: Nmse,
    /// The use-and-then-forget bound with maximum-ratio combining (`eq:rate`), in bit/s/Hz.
    pub rate: f64,
}

impl<'a> Trial<'a> {
    /// Observes `channels`. `training_covariance` linearises the data link of the rate bound.
    pub fn new(
        channels: &'a Samples,
        receiver: &Receiver,
        training_covariance: &Matrix,
        seed: Seed,
    ) -> Result<Self> {
        channels.power()?;
        check::length(
            "the test channels' number of antennas",
            training_covariance.rows(),
            channels.width(),
        )?;
        let rate = RateBound::new(training_covariance, receiver)?;
        Ok(Self { channels, observations: receiver.observe(channels, seed)?, rate })
    }

    /// The observations.
    pub fn observations(&self) -> &Samples {
        &self.observations
    }

    /// Runs an estimator and scores it.
    pub fn run(&self, estimator: &dyn Estimator) -> Result<Score> {
        self.score(&estimator.estimate(&self.observations)?)
    }

    /// Scores estimates made from [`observations`](Self::observations).
    pub fn score(&self, estimates: &Samples) -> Result<Score> {
        Ok(Score {
            nmse: Nmse::new(self.channels, estimates)?,
            rate: self.rate.rate(self.channels, estimates),
        })
    }

    /// The rate bound with perfect channel knowledge.
    pub fn perfect_rate(&self) -> f64 {
        self.rate.rate(self.channels, self.channels)
    }
}
