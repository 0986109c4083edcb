//! How far a user's symbol estimates really scatter around its constellation.
//!
//! Evidence takes the channel's error as told, and the noise as white and steady. The estimates show all that this misses, as a
//! factor on their variances. The factors that are tried form a *ladder*.

use std::sync::LazyLock;

use qchest_core::{
    Complex32,
    internal::{LANES, simd},
};

use crate::{
    Constellation,
    evidence::Evidence,
    lanes::{Pairs, Reals},
};

/// Those of the ladder.
pub const RUNGS: usize = 2 * LANES;

/// An estimate of a symbol, in white noise.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// Without bias.
    pub estimate: Complex32,
    /// One over its variance.
    pub precision: f32,
}

impl Sample {
    /// Adds those of the lanes that `count`.
    pub fn gather(evidence: &Evidence, counts: Reals, samples: &mut Vec<Self>) {
        let (estimates, precisions) = (evidence.estimate(), evidence.precision.0);
        let lanes =
            (0..LANES).filter(|&lane| counts.0[lane] > 0.0 && precisions[lane] > f32::EPSILON);
        samples.extend(
            lanes.map(|lane| Self { estimate: estimates.get(lane), precision: precisions[lane] }),
        );
    }

    /// The mean power of some, and the part of it that is noise. Those that are mostly noise count for less.
    pub fn power_and_noise(samples: &[Self]) -> [f32; 2] {
        let [power, noise, total] =
            samples.iter().fold([0.0, 0.0, f32::MIN_POSITIVE], |[power, noise, total], own| {
                let share = (1.0 + own.precision).recip();
                let weight = own.precision * share;
                [power + weight * own.estimate.norm_sqr(), noise + share, total + weight]
            });
        [power / total, noise / total]
    }
}

/// The factor of each rung. They run from one to 200,000, and are densest near one. None is below one, since EP draws the estimates
/// of users who interfere towards symbols, right or wrong.
pub static FACTORS: LazyLock<[f32; RUNGS]> =
    LazyLock::new(|| std::array::from_fn(|rung| log_factor(rung).exp()));

fn log_factor(rung: usize) -> f32 {
    0.01 * (rung * (rung + 8)) as f32
}

/// The likelihood of each rung.
#[derive(Clone)]
pub struct Ladder {
    /// But for a constant.
    pub logs: [f32; RUNGS],
    /// The size of the symbols on each rung. A wrong channel takes from their power what it adds to their noise.
    pub sizes: [f32; RUNGS],
    /// The mean variance that the samples claim.
    pub noise: f32,
}

impl Ladder {
    /// That of some samples. Their symbols keep their size unless they `may_shrink`.
    pub fn new(constellation: &Constellation, samples: &[Sample], may_shrink: bool) -> Self {
        let [power, noise] = Sample::power_and_noise(samples);
        let factors = &*FACTORS;
        // A power that is within its standard error of the symbols' own says nothing of their size.
        let power = power
            * (1.0 + (samples.len().max(1) as f32).sqrt().recip() * (noise / (1.0 + noise)).sqrt());
        let size = |factor: f32| {
            // Far below noise that nobody has claimed, the symbols may as well be missing.
            let excess = (factor - 1.0) * noise;
            (power - factor * noise)
                .max(1.0 - excess)
                .clamp(0.0, (excess - 1.0).max(1.0).recip())
                .sqrt()
        };
        let sizes = if may_shrink { factors.map(size) } else { [1.0; RUNGS] };
        let mut logs = [f32::MIN; RUNGS];
        for first in [0, LANES] {
            let shares = Reals::of(&factors[first..][..LANES]).recip();
            let each = samples.iter().map(
                #[inline(always)]
                |own| (Pairs::splat(own.estimate), shares * own.precision),
            );
            logs[first..][..LANES].copy_from_slice(
                &constellation.log_density(Reals::of(&sizes[first..][..LANES]), each).0,
            );
            // Most are far down the ladder.
            if logs[LANES - 1] < simd::largest(&logs) - LANES as f32 {
                break;
            }
        }
        Self { logs, sizes, noise }
    }

    /// The factor that it bears out, if each rung above the first has these odds beforehand.
    pub fn likely_factor(&self, odds: f32) -> f32 {
        let mut chances = self.logs;
        chances[0] -= odds.ln();
        simd::softmax(&mut chances);
        chances
            .iter()
            .enumerate()
            .map(|(rung, chance)| chance * log_factor(rung))
            .sum::<f32>()
            .exp()
    }
}
