//! Scores from test channels that come in chunks.

use qchest_core::{
    Complex64, Matrix, Result, SampleSource, SampleView,
    internal::{Factor, Table, check, narrow, row_power, widen},
};
use qchest_quant::{Bussgang, Moments, Pilots, Receiver};

use crate::{Nmse, nmse::ErrorSums, rate::RateBound};

/// How well an estimator did.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// Its error.
    pub nmse: Nmse,
    /// The paper's use-and-then-forget bound with maximum-ratio combining (`eq:rate`), in bit/s/Hz. For
    /// several users it is the sum rate of [`UsersScorer`](crate::UsersScorer).
    pub rate: f64,
    /// Half the width of its 95 % confidence interval.
    pub rate_margin: f64,
    /// The sum rate with zero forcing. An evaluation gives it for one user too, where a [`Scorer`] repeats the bound.
    pub zero_forcing_rate: f64,
    /// Half the width of its 95 % confidence interval.
    pub zero_forcing_rate_margin: f64,
    /// The error of the snapshots ahead, if there are any.
    pub prediction: Option<Nmse>,
    /// The share of wrong bits, if data was sent.
    pub bit_error_rate: Option<f64>,
}

impl Score {
    /// From both rates with their margins.
    pub(crate) fn new(
        nmse: Nmse,
        [[rate, rate_margin], [zero_forcing_rate, zero_forcing_rate_margin]]: [[f64; 2]; 2],
    ) -> Self {
        Self {
            nmse,
            rate,
            rate_margin,
            zero_forcing_rate,
            zero_forcing_rate_margin,
            prediction: None,
            bit_error_rate: None,
        }
    }
}

/// Sums up one estimator's [`Score`] in constant memory.
#[derive(Debug, Clone)]
pub struct Scorer {
    /// The data link is r = B h s + q. These are B, and C_q over the power.
    gains: Vec<f64>,
    distortion: Matrix,
    power: f64,
    errors: ErrorSums,
    rate: RateBound,
}

impl Scorer {
    /// The (N, N) `training_covariance` linearises the data link of the rate bound, with `variance` moments and at
    /// the pilots' SNR, as in the authors' code.
    pub fn new(receiver: &Receiver, training_covariance: &Matrix) -> Result<Self> {
        let data = Receiver::new(
            Pilots::default(),
            receiver.noise_variance(),
            receiver.quantizer().clone(),
        )?;
        let Bussgang { gains, covariance: output, .. } =
            Bussgang::new(training_covariance, &data, Moments::Variance)?;
        let (antennas, power) = (gains.len(), training_covariance.trace() / gains.len() as f64);
        let entry =
            |i, j| (output[(i, j)] - training_covariance[(i, j)] * gains[i] * gains[j]) / power;
        let distortion = Matrix::from_fn(antennas, antennas, entry);
        Ok(Self {
            gains,
            distortion,
            power,
            errors: ErrorSums::default(),
            rate: RateBound::default(),
        })
    }

    /// Adds (T, N) channels and their estimates.
    pub fn add(&mut self, channels: &SampleView, estimates: &SampleView) -> Result<()> {
        let (antennas, unit) = (self.gains.len(), self.power.sqrt());
        check::length("the test channels' number of antennas", antennas, channels.width())?;
        self.errors.add(channels, estimates)?;
        // Single precision needs all of these near one.
        let size = self.distortion.trace().max(f64::MIN_POSITIVE);
        let transposed = Factor::from_fn(antennas, antennas, |i, j| self.distortion[(j, i)] / size);
        let (mut combiner, mut passed) = (Table::zeros(1, antennas), Table::zeros(1, antennas));
        for (h, guess) in channels.rows().zip(estimates.rows()) {
            combiner
                .row_mut(0)
                .iter_mut()
                .zip(guess)
                .for_each(|(to, &g)| *to = narrow(widen(g) / unit));
            passed.set_product(&combiner, &transposed);
            let terms = h
                .iter()
                .zip(guess)
                .zip(&self.gains)
                .map(|((&h, &g), gain)| widen(g).conj() * widen(h) * gain);
            let (energy, signal) = (row_power(guess) * antennas as f64, terms.sum::<Complex64>());
            self.rate.add(
                energy / self.power,
                signal / self.power,
                f64::from(combiner.dot(&passed)) * size,
            );
        }
        Ok(())
    }

    /// The score of all rows so far.
    pub fn score(&self) -> Result<Score> {
        Ok(Score::new(self.errors.nmse()?, [[self.rate.rate(), self.rate.margin()]; 2]))
    }
}
