//! Scores where rows hold several users, or differ in their noise.

use qchest_core::{
    Complex32, Complex64, Matrix, Result, SampleSource, SampleView,
    internal::{
        check,
        linalg::{self, Cholesky},
        widen,
    },
};

use crate::{
    Score,
    nmse::{ERRORS_IN_A_MARGIN, ErrorSums},
    rate::RateBound,
};

/// Zero forcing inverts the estimates' Gram matrix with this much added to its unit diagonal, so that
/// users with one estimate get a low rate rather than none.
const RIDGE: f64 = 1e-6;

/// Sums up a [`Score`] in constant memory, for all users together and for each.
///
/// The rate of several users is the mean of Σᵤ log₂(1 + SINRᵤ), with each row's combiners made from
/// its estimates. One user's use-and-then-forget bound would not do: the few rows in which two users
/// share a direction decide it, and even true channels then lose to noisy ones.
#[derive(Debug, Clone)]
pub struct UsersScorer {
    all: Sums,
    users: Vec<Sums>,
    /// In place of the first rate, for one user.
    bound: Option<RateBound>,
}

#[derive(Debug, Clone, Default)]
struct Sums {
    errors: ErrorSums,
    rows: f64,
    /// With maximum-ratio combining and with zero forcing: of the rates, and of their squares.
    rates: [[f64; 2]; 2],
}

impl Sums {
    /// Adds a row with the rates of these streams.
    fn add_rates(&mut self, streams: &[[f64; 2]]) {
        self.rows += 1.0;
        for (kind, [sum, squares]) in self.rates.iter_mut().enumerate() {
            let rate: f64 = streams.iter().map(|rates| rates[kind]).sum();
            (*sum, *squares) = (*sum + rate, *squares + rate * rate);
        }
    }

    fn score(&self, bound: Option<&RateBound>) -> Result<Score> {
        let mut rates = self.rates.map(|sums| {
            let [mean, square] = sums.map(|sum| sum / self.rows.max(1.0));
            [
                mean,
                ERRORS_IN_A_MARGIN
                    * ((square - mean * mean).max(0.0) / (self.rows - 1.0).max(1.0)).sqrt(),
            ]
        });
        if let Some(bound) = bound {
            rates[..if self.rows > 0.0 { 1 } else { 2 }].fill([bound.rate(), bound.margin()]);
        }
        Ok(Score::new(self.errors.nmse()?, rates))
    }
}

impl UsersScorer {
    /// For the sum rate of so many users.
    pub fn new(users: usize) -> Self {
        Self { all: Sums::default(), users: vec![Sums::default(); users], bound: None }
    }

    /// For one user's use-and-then-forget bound, as [`Scorer`](crate::Scorer) has it.
    pub fn of_one_user() -> Self {
        Self { bound: Some(Default::default()), ..Self::new(1) }
    }

    /// Adds (T, U·N) channels and their estimates to the NMSE.
    pub fn add_errors(&mut self, channels: &SampleView, estimates: &SampleView) -> Result<()> {
        self.all.errors.add(channels, estimates)?;
        let size = channels.width().div_ceil(self.users.len().max(1));
        for (channels, estimates) in channels.rows().zip(estimates.rows()) {
            let pairs = channels.chunks(size).zip(estimates.chunks(size));
            self.users
                .iter_mut()
                .zip(pairs)
                .for_each(|(user, (h, guess))| user.errors.add_row(h, guess));
        }
        Ok(())
    }

    /// Adds the same to the rates of the link `y = Σᵤ aᵤhᵤsᵤ + q`, where q is white. `link(t)` gives row t's U amplitudes a, and
    /// the variance of q. The distortion of coarse ADCs is far from white; an evaluation's sum rates allow for that.
    pub fn add_rates(
        &mut self,
        channels: &SampleView,
        estimates: &SampleView,
        link: impl Fn(usize) -> (Vec<f64>, f64),
    ) -> Result<()> {
        let users = self.users.len();
        check::count("number of users", users, channels.width())?;
        let antennas = channels.width().div_ceil(users);
        check::length(
            "the length of a row (users × antennas)",
            users * antennas,
            channels.width(),
        )?;
        check::length("the length of a row of estimates", channels.width(), estimates.width())?;
        for (t, (truth, guess)) in channels.rows().zip(estimates.rows()).enumerate() {
            let (amplitudes, noise) = link(t);
            check::length("the number of amplitudes", users, amplitudes.len())?;
            check::positive("variance of noise and distortion", noise)?;
            let columns = |row: &[Complex32]| {
                Matrix::from_fn(antennas, users, |n, u| {
                    widen(row[u * antennas + n]) * amplitudes[u]
                })
            };
            let (channels, estimates) = (columns(truth), columns(guess));
            if let Some(bound) = &mut self.bound {
                let energy = linalg::inner(&estimates, &estimates);
                bound.add(
                    energy,
                    linalg::product(&linalg::adjoint(&estimates), &channels)[(0, 0)],
                    noise * energy,
                );
            } else {
                let output = linalg::product(&channels, &linalg::adjoint(&channels)).shifted(noise);
                self.add_streams(&Self::rates_of(&channels, &estimates, &output)?);
            }
        }
        Ok(())
    }

    /// Each stream's log₂(1 + SINR) with both combiners, which are made from the (N, U) `estimates`. The outputs hold each stream
    /// times its column of `channels`, and have this covariance in all.
    #[doc(hidden)]
    pub fn rates_of(
        channels: &Matrix,
        estimates: &Matrix,
        covariance: &Matrix,
    ) -> Result<Vec<[f64; 2]>> {
        let (antennas, streams) = (estimates.rows(), estimates.columns());
        // A zero estimate combines nothing.
        let per_length = |u| {
            let energy: f64 = (0..antennas).map(|n| estimates[(n, u)].norm_sqr()).sum();
            if energy > 0.0 { energy.sqrt().recip() } else { 0.0 }
        };
        let scales = Vec::from_iter((0..streams).map(per_length));
        let matched =
            Matrix::from_fn(streams, antennas, |u, n| estimates[(n, u)].conj() * scales[u]);
        let gram = linalg::product(&matched, &linalg::adjoint(&matched));
        let forced = Cholesky::new(&gram.shifted(RIDGE))?.solve(&matched);
        let mut rates = vec![[0.0; 2]; streams];
        for (kind, combiners) in [matched, forced].iter().enumerate() {
            let passed = linalg::product(combiners, covariance);
            for u in 0..streams {
                let signal = (0..antennas)
                    .map(|n| combiners[(u, n)] * channels[(n, u)])
                    .sum::<Complex64>()
                    .norm_sqr();
                let all: f64 =
                    (0..antennas).map(|n| (passed[(u, n)] * combiners[(u, n)].conj()).re).sum();
                rates[u][kind] =
                    (1.0 + signal / (all - signal).max(1e-15 * all).max(f64::MIN_POSITIVE)).log2();
            }
        }
        Ok(rates)
    }

    /// Adds a row with such rates. All users have the same number of streams.
    #[doc(hidden)]
    pub fn add_streams(&mut self, rates: &[[f64; 2]]) {
        self.all.add_rates(rates);
        let each = rates.len() / self.users.len();
        self.users.iter_mut().zip(rates.chunks(each)).for_each(|(user, own)| user.add_rates(own));
    }

    /// The score of all rows so far.
    pub fn score(&self) -> Result<Score> {
        self.all.score(self.bound.as_ref())
    }

    /// Each user's own, unless its channels are all zero.
    pub fn user_scores(&self) -> Vec<Option<Score>> {
        self.users.iter().map(|user| user.score(self.bound.as_ref()).ok()).collect()
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::Samples;

    use super::*;

    fn score(mut scorer: UsersScorer, width: usize, channels: &[f32], estimates: &[f32]) -> Score {
        let rows = |values: &[f32]| {
            Samples::new(values.iter().map(|&x| Complex32::I * x).collect(), width).unwrap()
        };
        let (channels, estimates, users) = (rows(channels), rows(estimates), scorer.users.len());
        scorer.add_errors(&channels.view(), &estimates.view()).unwrap();
        scorer.add_rates(&channels.view(), &estimates.view(), |_| (vec![2.0; users], 2.0)).unwrap();
        scorer.score().unwrap()
    }

    #[test]
    fn rates_equal_those_worked_by_hand() {
        // Users (1, 0) and (1, 1), in noise of 0.5 relative to their amplitude.
        let both = score(UsersScorer::new(2), 4, &[1.0, 0.0, 1.0, 1.0], &[3.0, 0.0, 1.0, 1.0]);
        assert!((both.rate - ((1.0f64 + 1.0 / 1.5) * (1.0 + 4.0 / 2.0)).log2()).abs() < 1e-6);
        assert!(
            (both.zero_forcing_rate - ((1.0f64 + 1.0 / 1.0) * (1.0 + 1.0 / 0.5)).log2()).abs()
                < 1e-4
        );
        // A gain of 2 ± 1, and noise of 0.5.
        let one = score(UsersScorer::of_one_user(), 1, &[1.0, 3.0], &[1.0, 1.0]);
        assert!((one.rate - (1.0f64 + 4.0 / 1.5).log2()).abs() < 1e-6);
    }
}
