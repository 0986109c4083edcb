//! Scores where rows hold several users, or differ in their noise.

use qchest_core::{
    Complex32, Matrix, Result, SampleSource, SampleView,
    internal::{
        check,
        linalg::{self, Cholesky},
        widen,
    },
};

use crate::{Score, nmse::ErrorSums, rate::RateBound};

/// Zero forcing inverts the estimates' Gram matrix with this much added to its unit diagonal, so that
/// users with one estimate get a low rate rather than none.
const RIDGE: f64 = 1e-6;

/// Sums up a [`Score`] in constant memory. The data link is `y = Σᵤ aᵤhᵤsᵤ + q`, where q is white and
/// stands for noise and distortion.
///
/// The rate of several users is the mean of Σᵤ log₂(1 + SINRᵤ), with each row's combiners made from
/// its estimates. One user's use-and-then-forget bound would not do: the few rows in which two users
/// share a direction decide it, and even true channels then lose to noisy ones.
#[derive(Debug, Clone)]
pub struct UsersScorer {
    users: usize,
    errors: ErrorSums,
    rows: f64,
    /// Sums of the rates with maximum-ratio combining and with zero forcing.
    rates: [f64; 2],
    /// In their place, for one user.
    bound: Option<RateBound>,
}

impl UsersScorer {
    /// For the sum rate of so many users.
    pub fn new(users: usize) -> Self {
        Self { users, errors: ErrorSums::default(), rows: 0.0, rates: [0.0; 2], bound: None }
    }

    /// For one user's use-and-then-forget bound, as [`Scorer`](crate::Scorer) has it.
    pub fn of_one_user() -> Self {
        Self { bound: Some(Default::default()), ..Self::new(1) }
    }

    /// Adds (T, U·N) channels and their estimates to the NMSE.
    pub fn add_errors(&mut self, channels: &SampleView, estimates: &SampleView) -> Result<()> {
        self.errors.add(channels, estimates)
    }

    /// Adds the same to the rates. `link(t)` gives row t's U amplitudes a, and the variance of q.
    pub fn add_rates(
        &mut self,
        channels: &SampleView,
        estimates: &SampleView,
        link: impl Fn(usize) -> (Vec<f64>, f64),
    ) -> Result<()> {
        let users = self.users;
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
            self.add_row(&columns(truth), &columns(guess), noise)?;
        }
        Ok(())
    }

    /// For (N, U) channels and estimates.
    fn add_row(&mut self, channels: &Matrix, estimates: &Matrix, noise: f64) -> Result<()> {
        let (antennas, users) = (estimates.rows(), self.users);
        self.rows += 1.0;
        let energy = |u| (0..antennas).map(|n| estimates[(n, u)].norm_sqr()).sum::<f64>();
        if let Some(bound) = &mut self.bound {
            let signal = linalg::product(&linalg::adjoint(estimates), channels)[(0, 0)];
            bound.add(energy(0), signal, noise * energy(0));
            return Ok(());
        }
        // A zero estimate combines nothing.
        let per_length =
            |u| Some(energy(u)).filter(|&e| e > 1e-15 * noise).map_or(0.0, |e| e.sqrt().recip());
        let scales: Vec<f64> = (0..users).map(per_length).collect();
        let matched = Matrix::from_fn(users, antennas, |u, n| estimates[(n, u)].conj() * scales[u]);
        let gram = linalg::product(&matched, &linalg::adjoint(&matched));
        let forced = Cholesky::new(&gram.shifted(RIDGE))?.solve(&matched);
        for (rate, combiners) in self.rates.iter_mut().zip([matched, forced]) {
            let outputs = linalg::product(&combiners, channels);
            for u in (0..users).filter(|&u| scales[u] > 0.0) {
                let others: f64 =
                    (0..users).filter(|&v| v != u).map(|v| outputs[(u, v)].norm_sqr()).sum();
                let length: f64 = (0..antennas).map(|n| combiners[(u, n)].norm_sqr()).sum();
                *rate += (1.0 + outputs[(u, u)].norm_sqr() / (others + noise * length)).log2();
            }
        }
        Ok(())
    }

    /// The score of all rows so far.
    pub fn score(&self) -> Result<Score> {
        let means = self.rates.map(|sum| sum / self.rows.max(1.0));
        let rates = self.bound.as_ref().map_or(means, |bound| [bound.rate(); 2]);
        Ok(Score { nmse: self.errors.nmse()?, rate: rates[0], zero_forcing_rate: rates[1] })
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
        let (channels, estimates, users) = (rows(channels), rows(estimates), scorer.users);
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
