//! The noise that a user's symbol estimates show beyond what they claim, in each symbol and on each subcarrier.

use std::sync::LazyLock;

use qchest_core::internal::{LANES, refill, restart, simd};
use qchest_detect::internal::{FACTORS, Gaussian, Ladder, RUNGS, Reals, Sample, User};

use super::{
    CHANCE_OF_A_FAULT, RESTLESS_SHARE, TELLING_FACTOR,
    chain::{Chain, States},
};
use crate::{Constellation, detection::Reading};

/// So many of a symbol's estimates show its noise to a tenth.
pub(super) const MOST_SAMPLES: usize = 96;

/// A mean of fourth roots heeds a few large values less. For noise, the plain mean is so many times its fourth power.
const MEAN_OVER_ROOTS: f32 = 1.5;

/// Estimates fit their claims unless their noise or their power is so many standard errors off, and their noise by this share.
const UNFIT_ERRORS: f32 = 3.0;
const HARMLESS_EXCESS: f32 = 0.1;
/// The variance of the power of a constellation's symbols is at most this.
const SPREAD_OF_POWER: f32 = 0.4;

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
    /// That of a symbol without data.
    pub(crate) const NONE: Self = Self { size: 1.0, size_variance: 0.0, factor: 1.0, claimed: 0.0 };

    /// Whether the symbol has any estimates.
    pub(crate) fn has_data(&self) -> bool {
        self.claimed > 0.0
    }
}

/// The memory for finding a user's noise.
#[derive(Default)]
pub(crate) struct Gauge {
    samples: Vec<Sample>,
    ladders: Vec<Ladder>,
    states: States<STATES>,
    /// Each tile's sum of distances and their number, and each symbol's usual one.
    sums: Vec<[Reals; 2]>,
    usual: Vec<f32>,
}

impl Gauge {
    /// Makes room for so many symbols of so many tiles.
    pub(crate) fn reserve(&mut self, symbols: usize, tiles: usize) {
        restart(&mut self.samples, symbols.max(MOST_SAMPLES));
        restart(&mut self.ladders, symbols);
        self.states.reserve(symbols, CHAINS.len());
        restart(&mut self.sums, tiles);
        restart(&mut self.usual, symbols);
    }
}

/// Sums over some estimates, which show at little cost whether they are as they claim.
#[derive(Clone, Copy, Default)]
struct Fit {
    count: f32,
    /// Of the slope of each one's log-likelihood in the log of its noise, and of its square.
    score: f32,
    squares: f32,
    /// Of their powers, of their variances, and of the weights in those two, as in [`Sample::power_and_noise`].
    power: f32,
    noise: f32,
    weight: f32,
}

impl Fit {
    #[inline(always)]
    fn of(constellation: &Constellation, readings: &[Reading]) -> Self {
        let mut sums = [Reals::default(); 6];
        for Reading { evidence, is_data, .. } in Reading::some(readings, MOST_SAMPLES) {
            let counts = evidence
                .precision
                .zip(*is_data, |own, is_data| if own > f32::EPSILON { is_data } else { 0.0 });
            let (estimate, Gaussian { mean, variance }) =
                (evidence.estimate(), constellation.moments(evidence, &[]));
            let score =
                (((estimate - mean).norm_sqr() + variance) * evidence.precision + -1.0) * counts;
            let share = (evidence.precision + 1.0).recip() * counts;
            let weight = evidence.precision * share;
            let terms = [counts, score, score * score, weight * estimate.norm_sqr(), share, weight];
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        }
        let sum = |index: usize| sums[index].sum();
        Self {
            count: sum(0),
            score: sum(1),
            squares: sum(2).min(sum(0)),
            power: sum(3),
            noise: sum(4),
            weight: sum(5),
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            score: self.score + other.score,
            squares: self.squares + other.squares,
            power: self.power + other.power,
            noise: self.noise + other.noise,
            weight: self.weight + other.weight,
        }
    }

    /// The mean variance that they claim.
    fn claimed(&self) -> f32 {
        self.noise / self.weight.max(f32::MIN_POSITIVE)
    }

    /// Whether they have no more noise than that, and no less power than the constellation.
    fn is_as_claimed(&self) -> bool {
        let (noise, lack) = (self.claimed(), self.weight + self.noise - self.power);
        let chance =
            self.weight * ((SPREAD_OF_POWER + noise * (2.0 + noise)) / self.count.max(1.0)).sqrt();
        self.score <= UNFIT_ERRORS * (self.squares + 1.0).sqrt() + HARMLESS_EXCESS * self.squares
            && lack <= UNFIT_ERRORS * chance + HARMLESS_EXCESS * self.weight
    }
}

/// Writes the `levels` of a user's symbols, each with some readings.
pub(crate) fn find_levels(
    constellation: &Constellation,
    symbols: &[Vec<Reading>],
    gauge: &mut Gauge,
    levels: &mut Vec<Level>,
) {
    // Most slots need no ladder.
    let (mut all, mut are_as_claimed) = (Fit::default(), true);
    levels.clear();
    simd::run(
        #[inline(always)]
        || {
            for readings in symbols {
                let fit = Fit::of(constellation, readings);
                (all, are_as_claimed) = (all.and(fit), are_as_claimed && fit.is_as_claimed());
                levels.push(Level { claimed: fit.claimed(), ..Level::NONE });
            }
        },
    );
    if are_as_claimed && all.is_as_claimed() {
        return;
    }

    let Gauge { samples, ladders, states, .. } = gauge;
    let ladder = |readings: &Vec<Reading>| {
        Reading::sample(readings, MOST_SAMPLES, samples);
        Ladder::new(constellation, samples, true)
    };
    refill(ladders, symbols.iter().map(ladder));
    let likelihood = |ladder: &Ladder| {
        let top = simd::largest(&ladder.logs);
        std::array::from_fn(|state| ladder.logs.get(state).map_or(0.0, |log| simd::exp(log - top)))
    };
    let start =
        std::array::from_fn(|state| if state == 0 { 1.0 } else { RESTLESS_SHARE / state as f32 });
    refill(&mut states.symbols.likelihoods, ladders.iter().map(likelihood));
    let (chances, _) = states.posteriors(&*CHAINS, start, f32::MIN);
    let factors = &*FACTORS;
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
    refill(levels, chances.iter().zip(ladders.iter()).map(level));
}

/// Tells `found` the subcarriers on which a user's estimates stray further than on the others, each with the factor on its variances.
/// Their readings are made to claim that. Spread symbols lie on no one subcarrier, and show none.
pub(crate) fn take_spurs(
    User { constellation, is_spread, .. }: &User,
    symbols: &mut [Vec<Reading>],
    Gauge { samples, sums, usual, .. }: &mut Gauge,
    mut found: impl FnMut(usize, f32),
) {
    if *is_spread {
        return;
    }
    // The distances from the nearest symbols point out where to look, each over the usual one in its own symbol.
    let tiles = symbols.iter().filter_map(|own| Some(own.last()?.tile + 1)).max().unwrap_or(0);
    refill(sums, std::iter::repeat_n([Reals::default(); 2], tiles));
    usual.clear();
    simd::run(
        #[inline(always)]
        || {
            for readings in symbols.iter() {
                let share = usual.push_mut(usual_cost(constellation, readings)).recip();
                for own in readings {
                    sums[own.tile][0] += cost(constellation, own) * share;
                    sums[own.tile][1] += own.is_data;
                }
            }
        },
    );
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
        let samples = refill(samples, symbols.iter().zip(usual.iter()).filter_map(of_symbol));
        let factor = Ladder::new(constellation, samples, false)
            .likely_factor(CHANCE_OF_A_FAULT / RUNGS as f32);
        if factor < TELLING_FACTOR {
            continue;
        }
        for readings in symbols.iter_mut() {
            if let Ok(at) = readings.binary_search_by_key(&tile, |own| own.tile) {
                let evidence = &mut readings[at].evidence;
                evidence.pull.set(lane, evidence.pull.get(lane) / factor);
                evidence.precision.0[lane] /= factor;
            }
        }
        found(tile * LANES + lane, factor);
    }
}

/// Each estimate's squared distance from the nearest symbol, over its variance.
#[inline(always)]
fn cost(constellation: &Constellation, Reading { evidence, is_data, .. }: &Reading) -> Reals {
    constellation.distances(evidence.estimate()) * evidence.precision * *is_data
}

/// That of a symbol's estimates, without its few largest.
#[inline(always)]
fn usual_cost(constellation: &Constellation, readings: &[Reading]) -> f32 {
    let [mut count, mut of_costs, mut of_powers, mut precision] = [Reals::default(); 4];
    for own in Reading::some(readings, MOST_SAMPLES) {
        count += own.is_data;
        of_costs += cost(constellation, own).map(f32::sqrt).map(f32::sqrt);
        of_powers += own.evidence.estimate().norm_sqr().map(f32::sqrt).map(f32::sqrt) * own.is_data;
        precision += own.evidence.precision * own.is_data;
    }
    // Noise that throws estimates past their neighbours shows in their power, and no longer in those distances.
    let count = count.sum().max(1.0);
    let (cost, power) = ((of_costs.sum() / count).powi(4), (of_powers.sum() / count).powi(4));
    (MEAN_OVER_ROOTS * cost.max((power - MEAN_OVER_ROOTS) * precision.sum() / count)).max(1.0)
}
