//! The noise that a user's symbol estimates show beyond what they claim, in each symbol and on each subcarrier.

use std::sync::LazyLock;

use qchest_core::internal::{LANES, simd};
use qchest_detect::internal::{Constellation, Ladder, RUNGS, Reals, Sample, factor};

use super::{
    CHANCE_OF_A_FAULT, RESTLESS_SHARE,
    chain::{Chain, posteriors},
};
use crate::detection::Reading;

/// So many of a symbol's estimates show its noise to a tenth.
pub(super) const MOST_SAMPLES: usize = 96;

/// A mean of fourth roots heeds a few large values less. For noise, the plain mean is so many times its fourth power.
const MEAN_OVER_ROOTS: f32 = 1.5;

/// The ladder, with as many empty states again so that it does not close.
const STATES: usize = 2 * RUNGS;

static CHAINS: LazyLock<[(Chain<STATES>, f32); 2]> = LazyLock::new(|| {
    // Large steps are rarer than small ones, but a burst can take any.
    let chain = |change: f32| {
        Chain::new(|step| if step == 0.0 { 1.0 } else { change / (4.0 + step * step / 4.0) })
    };
    [(chain(CHANCE_OF_A_FAULT), 0.0), (chain(1.0), RESTLESS_SHARE.ln())]
});

/// What a symbol's estimates are like, against what they claim.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Level {
    /// The size of the symbols in them, and its variance.
    pub(crate) size: f32,
    pub(crate) size_variance: f32,
    /// On their variance.
    pub(crate) factor: f32,
    /// The mean variance that they claim, which is zero if there are none.
    pub(crate) claimed: f32,
}

impl Level {
    /// Whether the symbol has any estimates.
    pub(crate) fn has_data(&self) -> bool {
        self.claimed > 0.0
    }
}

/// Those of a user's symbols, each with some readings.
pub(crate) fn levels(constellation: &Constellation, symbols: &[Vec<Reading>]) -> Vec<Level> {
    let mut samples = Vec::new();
    let ladder = |readings: &Vec<Reading>| {
        Reading::sample(readings, MOST_SAMPLES, &mut samples);
        Ladder::new(constellation, &samples, true)
    };
    let ladders = Vec::from_iter(symbols.iter().map(ladder));
    let likelihood = |ladder: &Ladder| {
        let top = simd::largest(&ladder.logs);
        std::array::from_fn(|state| ladder.logs.get(state).map_or(0.0, |log| (log - top).exp()))
    };
    let start =
        std::array::from_fn(|state| if state == 0 { 1.0 } else { RESTLESS_SHARE / state as f32 });
    let (chances, _) =
        posteriors(&*CHAINS, start, &Vec::from_iter(ladders.iter().map(likelihood)), f32::MIN);
    let factors: [f32; RUNGS] = std::array::from_fn(factor);
    let level = |(chances, ladder): (&[f32; STATES], &Ladder)| {
        let mean = |of: &dyn Fn(usize) -> f32| {
            (0..RUNGS).map(|rung| chances[rung] * of(rung)).sum::<f32>()
        };
        let size = mean(&|rung| ladder.sizes[rung]);
        // A symbol without data shows nothing.
        let factor = if ladder.noise > 0.0 { mean(&|rung| factors[rung]).max(1.0) } else { 1.0 };
        Level {
            size,
            size_variance: mean(&|rung| (ladder.sizes[rung] - size).powi(2)),
            factor,
            claimed: ladder.noise,
        }
    };
    chances.iter().zip(&ladders).map(level).collect()
}

/// The subcarriers on which a user's estimates stray further than on the others, each with the factor on its variances. Their
/// readings are made to claim that.
pub(crate) fn take_spurs(
    constellation: &Constellation,
    symbols: &mut [Vec<Reading>],
) -> Vec<(usize, f32)> {
    // The distances from the nearest symbols point out where to look, each over the usual one in its own symbol.
    let tiles = symbols.iter().flatten().map(|own| own.tile + 1).max().unwrap_or(0);
    let (mut sums, mut usual, mut costs) =
        (vec![[Reals::default(); 2]; tiles], Vec::new(), Vec::new());
    simd::run(
        #[inline(always)]
        || {
            for readings in symbols.iter() {
                let cost = |own: &Reading| {
                    constellation.distances(own.evidence.estimate())
                        * own.evidence.precision
                        * own.is_data
                };
                costs.clear();
                readings.iter().for_each(|own| costs.push(cost(own)));
                let count = readings
                    .iter()
                    .fold(Reals::default(), |sum, own| sum + own.is_data)
                    .sum()
                    .max(1.0);
                let ([mut of_costs, mut of_powers], mut precision) =
                    ([Reals::default(); 2], Reals::default());
                for (own, cost) in readings.iter().zip(&costs) {
                    of_costs += cost.map(fourth_root);
                    of_powers += own.evidence.estimate().norm_sqr().map(fourth_root) * own.is_data;
                    precision += own.evidence.precision * own.is_data;
                }
                // Noise that throws estimates past their neighbours shows in their power, and no longer in those distances.
                let [cost, power] =
                    [of_costs, of_powers].map(|roots| (roots.sum() / count).powi(4));
                usual.push(
                    (MEAN_OVER_ROOTS
                        * cost.max((power - MEAN_OVER_ROOTS) * precision.sum() / count))
                    .max(1.0),
                );
                for (own, &cost) in readings.iter().zip(&costs) {
                    sums[own.tile][0] += cost * usual[usual.len() - 1].recip();
                    sums[own.tile][1] += own.is_data;
                }
            }
        },
    );
    let mut spurs = Vec::new();
    for (tile, lane) in (0..tiles).flat_map(|tile| (0..LANES).map(move |lane| (tile, lane))) {
        let [sum, count] = sums[tile].map(|own| own.0[lane]);
        if sum <= 2.0 * count || sum - count * (1.0 + (sum / count).ln()) < -CHANCE_OF_A_FAULT.ln()
        {
            continue;
        }
        let of_symbol = |(readings, usual): (&Vec<Reading>, &f32)| {
            let own = &readings[readings.binary_search_by_key(&tile, |own| own.tile).ok()?];
            let precision = own.evidence.precision.0[lane] * own.is_data.0[lane];
            (precision > f32::EPSILON).then(|| Sample {
                estimate: own.evidence.pull.get(lane) / precision,
                precision: precision / usual,
            })
        };
        let samples = Vec::from_iter(symbols.iter().zip(&usual).filter_map(of_symbol));
        let factor = Ladder::new(constellation, &samples, false)
            .likely_factor(CHANCE_OF_A_FAULT / RUNGS as f32);
        for readings in symbols.iter_mut() {
            if let Ok(at) = readings.binary_search_by_key(&tile, |own| own.tile) {
                let evidence = &mut readings[at].evidence;
                evidence.pull.set(lane, evidence.pull.get(lane) / factor);
                evidence.precision.0[lane] /= factor;
            }
        }
        spurs.push((tile * LANES + lane, factor));
    }
    spurs
}

#[inline(always)]
fn fourth_root(value: f32) -> f32 {
    value.sqrt().sqrt()
}
