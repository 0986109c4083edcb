//! Scores from test channels that come in chunks.

use qchest_core::{Matrix, Result, SampleSource, SampleView, internal::check};
use qchest_quant::Receiver;

use crate::{Nmse, nmse::ErrorSums, rate::RateBound};

/// How well an estimator did.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// Its error.
    pub nmse: Nmse,
    /// The use-and-then-forget bound with maximum-ratio combining (`eq:rate`), in bit/s/Hz. For
    /// several users it is the sum rate of [`UsersScorer`](crate::UsersScorer).
    pub rate: f64,
    /// The same with zero forcing, which for one user is no different.
    pub zero_forcing_rate: f64,
}

/// Sums up one estimator's [`Score`] in constant memory.
#[derive(Debug, Clone)]
pub struct Scorer {
    antennas: usize,
    errors: ErrorSums,
    rate: RateBound,
}

impl Scorer {
    /// The (N, N) `training_covariance` linearises the data link of the rate bound.
    pub fn new(receiver: &Receiver, training_covariance: &Matrix) -> Result<Self> {
        let rate = RateBound::new(training_covariance, receiver)?;
        Ok(Self { antennas: training_covariance.rows(), errors: ErrorSums::default(), rate })
    }

    /// Adds (T, N) channels and their estimates.
    pub fn add(&mut self, channels: &SampleView, estimates: &SampleView) -> Result<()> {
        check::length("the test channels' number of antennas", self.antennas, channels.width())?;
        self.errors.add(channels, estimates)?;
        self.rate.add(channels, estimates);
        Ok(())
    }

    /// The score of all rows so far.
    pub fn score(&self) -> Result<Score> {
        let rate = self.rate.rate();
        Ok(Score { nmse: self.errors.nmse()?, rate, zero_forcing_rate: rate })
    }
}
