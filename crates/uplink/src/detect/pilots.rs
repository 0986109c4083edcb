//! What the detector tells the estimator: the data as further pilots.
//!
//! The slope of the log-likelihood in a user's channel is g = E[x*·(y − H x)], times the noise's inverse covariance. An element
//! is *worth* a pilot of the power j = |x̂|²·(1 − φ), where φ is the share of the antennas that goes to deciding symbols. Then
//! ĥ + g/j is the channel in noise, as least squares would find it from such a pilot. Unlike a hard decision, an unsure symbol
//! counts for little and biases nothing.

use qchest_core::{Complex32, internal::simd};
use rayon::prelude::*;

use super::{
    detector::{Detector, Observed},
    lanes::Reals,
};

/// One user's slot as if it were alone and sent nothing but pilots.
pub(crate) struct Pilots {
    /// (S, F). They are real, and the larger the more their symbol is worth.
    pub(crate) pilots: Vec<Complex32>,
    /// (S, F, N): the pilots times the channel, in noise of one level.
    pub(crate) values: Vec<Complex32>,
    /// The share of the user's evidence that the scatter of its symbols bore out.
    pub(crate) trust: f32,
}

/// What one symbol says of one user's channel.
#[derive(Clone, Default)]
struct Slope {
    /// g, as (F, N).
    scores: Vec<Complex32>,
    /// The sum of its elements' worth, and of that times their noise.
    worth: f32,
    noise: f32,
}

impl Detector<'_> {
    /// Each user's. `channels` are the (U, S, F, N) ones that the detector started with.
    pub(crate) fn as_pilots(&mut self, observed: &Observed, channels: &[Complex32]) -> Vec<Pilots> {
        let (slopes, allocations) = (self.slopes(observed), self.grid.allocations());
        let users = channels
            .par_chunks(channels.len() / self.users.len())
            .zip(allocations.par_chunks(self.grid.subcarriers()));
        users
            .enumerate()
            .map(|(user, (channel, allocation))| self.pilots(user, &slopes, channel, allocation))
            .collect()
    }

    /// For each symbol, each user's.
    fn slopes(&mut self, observed: &Observed) -> Vec<Vec<Slope>> {
        self.detect(observed);
        let (antennas, per_antenna) = (self.antennas(), (self.antennas() as f32).recip());
        let empty = Slope {
            scores: vec![Complex32::ZERO; self.grid.subcarriers() * antennas],
            ..Slope::default()
        };
        let mut slopes = vec![vec![empty; self.users.len()]; self.symbols.len()];
        self.sweep((observed, 1), &mut slopes, |this, slopes, band, (tile, scratch)| {
            let (mut spare, mut noise, mut scores) =
                (Reals::splat(1.0), Reals::default(), Vec::new());
            for sender in &tile.senders {
                spare -= sender.symbol_error() * (this.users[sender.user].trust * per_antenna);
            }
            scratch.weights.iter().for_each(|weight| noise += weight.recip() * per_antenna);
            for (u, sender) in tile.senders.iter().enumerate() {
                let slope = &mut slopes[sender.user];
                let worth = (sender.posterior.mean * sender.amplitude).norm_sqr() * spare;
                slope.worth += simd::sum(&worth.0);
                slope.noise += simd::dot(&worth.0, &(noise - sender.channel_error).0);
                tile.score(u, scratch, &mut scores);
                for (lane, f) in band.clone().enumerate() {
                    let own = scores.iter().map(|score| score.get(lane) * sender.amplitude.0[lane]);
                    this.interference.add_back(
                        f,
                        own,
                        &mut slope.scores[f * antennas..][..antennas],
                    );
                }
            }
        });
        slopes
    }

    /// All elements of a symbol get their mean worth, which is independent of their noise.
    fn pilots(
        &self,
        user: usize,
        slopes: &[Vec<Slope>],
        channel: &[Complex32],
        allocation: &[bool],
    ) -> Pilots {
        let (grid, antennas) = (self.grid, self.antennas());
        let own = self.symbols.iter().zip(slopes.iter().map(|all| &all[user]));
        let own = own.filter(|(_, slope)| slope.worth > 0.0 && slope.noise > 0.0);
        let [all_worth, all_noise] = own.clone().fold([0.0; 2], |[worth, noise], (_, slope)| {
            [worth + slope.worth, noise + slope.noise]
        });
        let mut found = Pilots {
            pilots: vec![Complex32::ZERO; channel.len() / antennas],
            values: vec![Complex32::ZERO; channel.len()],
            trust: self.users[user].trust,
        };
        for (&s, slope) in own {
            let band =
                || (0..grid.subcarriers()).filter(|&f| allocation[f] && grid.sends(user, s, f));
            let worth = slope.worth / band().count() as f32;
            let pilot = (worth * (all_noise / all_worth) / (slope.noise / slope.worth)).sqrt();
            for f in band() {
                let at = s * grid.subcarriers() + f;
                found.pilots[at] = pilot.into();
                for n in 0..antennas {
                    found.values[at * antennas + n] = (channel[at * antennas + n]
                        + slope.scores[f * antennas + n] / worth)
                        * pilot;
                }
            }
        }
        found
    }
}
