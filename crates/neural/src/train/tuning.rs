//! Tuning the built-in network to one site's channels, clean or noisy.

use std::ops::RangeInclusive;

use qchest_core::{Complex32, Result, Seed, internal::random};
use qchest_wideband::{Trial, View, WidebandPrior};
use rand::{RngExt, seq::IndexedRandom};

use super::{
    any_array::{self, AnyArray},
    denoising::{Example, Problem},
    descent::{self, Losses, Schedule, Stage, check_snrs},
    source::{Buffer, Source},
};
use crate::wideband::tuned::Tuned;

/// So many examples of held-out views show how tuning goes.
const VALIDATION_EXAMPLES: usize = 240;
/// An example spans at most so many subcarriers.
const MOST_WIDTH: usize = 720;
/// A clean channel gets pilots on every so many subcarriers, drawn from these.
const COMBS: [usize; 5] = [1, 1, 1, 2, 2];
/// It keeps at least so many.
const LEAST_PILOTS: usize = 24;
/// The fresh noise on a noisy view has a deviation between these shares of its own. Less makes the target too noisy, and more
/// teaches an SNR far below the site's.
const FRESH_NOISE: RangeInclusive<f32> = 0.3..=1.0;

/// The job of tuning a site's network. Not part of the public interface.
pub struct Tuning<'a> {
    /// The model to start from.
    pub start: &'a Tuned,
    /// The views to learn from, and those that are held out. Neither is empty.
    pub views: [&'a [View]; 2],
    /// Those at which clean views are seen, relative to their own power.
    pub snr_db: RangeInclusive<f64>,
    /// Hears of each epoch's end, with the best model so far.
    pub reached: &'a (dyn Fn(&Stage, Tuned) -> Result<()> + Sync),
}

impl Tuning<'_> {
    /// Goes on from any `stage`. Returns the best model with its epoch, each epoch's losses, and whether it was cancelled.
    pub fn run(
        &self,
        schedule: &Schedule,
        stage: Option<Stage>,
    ) -> Result<(Tuned, usize, Vec<Losses>, bool)> {
        schedule.check()?;
        check_snrs(&self.snr_db)?;
        let ([kept, held], network) = (self.views, self.start.network());
        let numbers = any_array::numbers(kept.len() + VALIDATION_EXAMPLES)?;
        let (source, mut held_out) = (Source { sets: vec![(&numbers, None)] }, Buffer::default());
        source.load(std::slice::from_ref(&(kept.len()..source.len())), |_| true, &mut held_out)?;
        let draw = |row: usize, seed: Seed| {
            let problem = self.problem(kept.get(row).unwrap_or(&held[row % held.len()]), seed);
            let example = Example::new(problem, |seen, _| network.directions(&[seen], None))?;
            Ok((self.start.antennas.array(self.start.geometry), example))
        };
        let with = |parameters: Vec<f32>| {
            let mut tuned = self.start.clone();
            tuned.weights.parameters = parameters;
            tuned
        };
        let lesson = AnyArray {
            draw: &draw,
            reached: &|stage| (self.reached)(stage, with(stage.best.0.clone())),
        };
        let stage = stage.unwrap_or_else(|| Stage::start(self.start.weights.parameters.clone()));
        let course = descent::run_from(schedule, (&source, &held_out), &lesson, stage)?;
        Ok((with(course.parameters), course.best_epoch, course.losses, course.interrupted))
    }

    /// With subcarriers, an SNR and noise of its own.
    fn problem(&self, view: &View, seed: Seed) -> Problem {
        let rng = &mut random::rng(seed);
        let seen: Vec<usize> = (0..view.weights.len()).filter(|&f| view.weights[f] > 0.0).collect();
        let starts = seen.partition_point(|f| f + MOST_WIDTH <= seen[seen.len() - 1]);
        let first = seen[rng.random_range(0..=starts)];
        let comb = COMBS
            .choose(rng)
            .copied()
            .filter(|comb| view.noise == 0.0 && seen.len() >= comb * LEAST_PILOTS)
            .unwrap_or(1);
        let view = view.thinned(|f| {
            (first..first + MOST_WIDTH).contains(&f) && (f - first).is_multiple_of(comb)
        });
        let snr = 10f64.powf(0.1 * rng.random_range(self.snr_db.clone())) as f32;
        let Trial { weights, noisy, target, is_target_noisy, .. } =
            view.trial(snr, rng.random_range(FRESH_NOISE), seed.named("noise"));
        let ripple = self.start.covariances.ripple.iter().chain(std::iter::repeat(&Complex32::ONE));
        let pilots = weights.iter().zip(ripple).map(|(weight, gain)| gain * weight).collect();
        Problem { pilots, noisy, target, is_target_noisy, shape: None }
    }
}
