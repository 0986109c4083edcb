//! One point of a sweep.

use qchest_core::{Estimator, Matrix, Result, Samples, Seed, internal::check};
use qchest_quant::Receiver;

use crate::{Score, Scorer};

/// Test channels observed once through one receiver, so that every estimator meets the same
/// channels and the same noise. A sweep is a trial per receiver, with one seed.
///
/// ```
/// use qchest_channel::{ChannelModel, ThreeGpp};
/// use qchest_core::{Geometry, Seed};
/// use qchest_eval::{Gamp, LeastSquares, Trial};
/// use qchest_quant::{Bits, Pilots, Receiver};
///
/// let array = Geometry::linear(16)?;
/// let channels = ThreeGpp::new(array, 1)?.generate(500, Seed::new(0))?;
/// let (covariance, receiver) = (channels.covariance()?, Receiver::at_snr(Bits::new(2)?, 0.0, Pilots::default(), 1.0)?);
/// let trial = Trial::new(&channels, &receiver, &covariance, Seed::new(1))?;
/// let plain = trial.run(&LeastSquares::new(&covariance, &receiver)?)?;
/// let sparse = trial.run(&Gamp::new(array, 1.0, &receiver)?)?;
/// // The NMSE is in dB, and the rate in bit/s/Hz.
/// assert!(sparse.nmse.db < plain.nmse.db && sparse.rate < trial.perfect_rate());
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub struct Trial<'a> {
    channels: &'a Samples,
    observations: Samples,
    scorer: Scorer,
}

impl<'a> Trial<'a> {
    /// Observes the (T, N) `channels`. The (N, N) `training_covariance` linearises the data link of the rate bound.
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
        let scorer = Scorer::new(receiver, training_covariance)?;
        Ok(Self { channels, observations: receiver.observe(channels, seed)?, scorer })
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
        let mut scorer = self.scorer.clone();
        scorer.add(&self.channels.view(), &estimates.view())?;
        scorer.score()
    }

    /// The rate bound with perfect channel knowledge.
    pub fn perfect_rate(&self) -> f64 {
        // `new` has checked all that could make this fail.
        self.score(self.channels).map_or(0.0, |score| score.rate)
    }
}
