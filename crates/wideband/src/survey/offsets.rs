//! The frequency offsets that a user may have, in turns a symbol, and how likely each is before its bursts are seen.

use super::looks::{Changes, Wave};
use crate::evidence::SURE_EVIDENCE;

/// Offsets are sought up to this one.
pub const MOST_OFFSET: f64 = 0.25;
/// Half of all users have none. These are the shares of the others, with their deviations: 140 and 500 Hz at a spacing of 30 kHz.
const USUAL_OFFSETS: [[f64; 2]; 2] = [[0.35, 0.005], [0.15, 0.018]];
/// Those that are tried lie so many to a turn between the first burst and the last.
const STEPS_PER_TURN: usize = 12;
/// No more than so many lie on either side of their centre.
const MOST_STEPS: usize = 256;

/// What else than the bursts says of an offset.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hint {
    /// Its mean.
    pub offset: f64,
    /// Its standard deviation, which is zero if it is told.
    pub deviation: f64,
}

/// Where the likelihood of a user's offset has to be found.
pub(super) struct Offsets {
    /// Between the nearest and the furthest bursts, if there are two.
    pub(super) lags: Option<[f64; 2]>,
    /// The likeliest one, if the user stands still.
    pub(super) plain: f64,
    /// Those that are tried lie around this one, with these steps.
    centre: f64,
    step: f64,
    /// The peaks of that likelihood, each with its width.
    peaks: Vec<[f64; 2]>,
}

/// The log of the density of offsets that are not zero. Beyond doubt is as rare as any gets.
pub fn log_prior(offset: f64) -> f64 {
    let normal = |[share, deviation]: [f64; 2]| {
        share / deviation
            * ((-0.5 * (offset / deviation).powi(2)).exp() + (-1.2 * SURE_EVIDENCE).exp())
    };
    (USUAL_OFFSETS.map(normal).iter().sum::<f64>() / std::f64::consts::TAU.sqrt()).ln()
}

impl Offsets {
    pub(super) fn new(all: &[Changes], hint: Option<Hint>) -> Self {
        let mut wave = Wave::default();
        all.iter().for_each(|own| own.add_steady_likelihood(&mut wave));
        let lags = || wave.terms().map(|(angle, _)| angle / std::f64::consts::TAU);
        let lags = lags().next().zip(lags().last()).map(<[f64; 2]>::from);
        let step = lags.map_or(MOST_OFFSET, |[_, span]| (STEPS_PER_TURN as f64 * span).recip());
        let plain = hint.map_or(0.0, |hint| hint.offset);
        let mut offsets = Self { lags, plain, centre: plain, step, peaks: Vec::new() };
        if lags.is_none() || hint.is_some_and(|hint| hint.deviation == 0.0) {
            return offsets;
        }
        let values = Vec::from_iter(offsets.steps().map(|offset| (offset, wave.at(offset)[0])));
        let (mut best, mut peaks) = (wave.at(plain)[0], Vec::new());
        for around in values.windows(3).filter(|own| own[1].1 > own[0].1 && own[1].1 >= own[2].1) {
            let newton = |offset: f64, _| {
                let [_, slope, bend] = wave.at(offset);
                (offset - slope / bend.min(-f64::MIN_POSITIVE)).clamp(around[0].0, around[2].0)
            };
            let peak = (0..4).fold(around[1].0, newton);
            let [value, _, bend] = wave.at(peak);
            let width = (-bend).max(step.powi(-2)).sqrt().recip();
            let log = value + prior(peak, hint) + width.ln();
            if log > best {
                (best, offsets.plain) = (log, peak);
            }
            peaks.push([peak, width]);
        }
        let is_likely = |&[peak, _]: &[f64; 2]| {
            offsets.is_in_the_running(peak, hint) && wave.at(peak)[0] > best - best.abs() / 2.0
        };
        offsets.peaks = peaks.into_iter().filter(is_likely).collect();
        offsets.peaks.extend(hint.map(|hint| [hint.offset, hint.deviation]));
        offsets
    }

    /// Whether an offset is not far rarer than the likeliest one.
    fn is_in_the_running(&self, offset: f64, hint: Option<Hint>) -> bool {
        prior(offset, hint) > prior(self.plain, hint) - SURE_EVIDENCE
    }

    fn steps(&self) -> impl Iterator<Item = f64> + use<> {
        let (step, reach) = (self.step, ((MOST_OFFSET / self.step) as i64).min(MOST_STEPS as i64));
        let centre = self.centre;
        (-reach..=reach).map(move |index| centre + index as f64 * step)
    }

    /// Those to try, with the logs of their probabilities. The steps halve towards each peak.
    pub(super) fn with_priors(&self, hint: Option<Hint>) -> Vec<(f64, f64)> {
        if let Some(told) = hint.filter(|hint| hint.deviation == 0.0) {
            return vec![(told.offset, 0.0)];
        }
        let mut all = Vec::from_iter(self.steps());
        for &[peak, width] in &self.peaks {
            let gaps = std::iter::successors(Some(width), |gap| Some(2.0 * gap));
            all.push(peak);
            all.extend(
                gaps.take_while(|gap| *gap < self.step).flat_map(|gap| [peak - gap, peak + gap]),
            );
        }
        all.sort_by(f64::total_cmp);
        all.dedup();
        let of_cell = |own: &[f64]| (own[1], prior(own[1], hint) + (0.5 * (own[2] - own[0])).ln());
        let cells = all.windows(3).filter(|own| self.is_in_the_running(own[1], hint));
        [(self.centre, 0.5f64.ln())].into_iter().chain(cells.map(of_cell)).collect()
    }
}

/// The log of the density of an offset, given any hint.
fn prior(offset: f64, hint: Option<Hint>) -> f64 {
    match hint {
        Some(hint) => {
            (-0.5 * ((offset - hint.offset) / hint.deviation).powi(2)).max(-2.0 * SURE_EVIDENCE)
                - hint.deviation.ln()
        }
        None => log_prior(offset),
    }
}
