//! Each symbol's complex gain and its slope along the band, beyond the channel that the pilots show.
//!
//! A symbol's data and tracking pilots give the likelihood of each phase. The phases form a chain whose steps are a frequency offset
//! and a scatter, with rare jumps, and the pilots anchor it. The gain is the mean over all paths, so a phase that is known only up to
//! the constellation's symmetry gives a gain of zero.

use std::{f32::consts::TAU, sync::LazyLock};

use qchest_core::{
    Complex32,
    internal::{LANES, refill, restart, simd},
};
use qchest_detect::internal::{Evidence, Gaussian, Pairs, Reals, Sample};
use qchest_wideband::{MOST_OFFSET, evidence::CHANCE_ERRORS, log_prior};

use super::{
    CHANCE_OF_A_FAULT, RESTLESS_SHARE, Sent,
    chain::{Chain, States},
    noise::MOST_SAMPLES,
};
use crate::{Constellation, detection::Reading};

/// Those that are tried. A quarter of them fills a vector.
const PHASES: usize = 4 * LANES;
const STEP: f32 = TAU / PHASES as f32;
/// The deviations in radians by which the phase may scatter from one symbol to the next, each with its share of the users.
const SCATTERS: [[f32; 2]; 3] = [[0.04, 0.7], [0.12, 0.2], [0.35, 0.1]];
/// The usual error of a clock.
const CLOCK_ERROR: f32 = 4e-5;
/// Rounds of EM that lead from a phase that was tried to a symbol's own.
const ROUNDS: usize = 3;
/// At most so many factors on the noise are tried, each three times the one before.
const MOST_FACTORS: usize = 32;

static CHAINS: LazyLock<Vec<(Chain<PHASES>, f32)>> = LazyLock::new(|| {
    let mut chains = Vec::new();
    for [scatter, share] in SCATTERS {
        // Offsets that are about a deviation apart cover all between them.
        let (gap, reach) = (scatter / TAU, (MOST_OFFSET as f32 * TAU / scatter) as i32);
        for offset in (-reach..=reach).map(|index| index as f32 * gap) {
            let odds = |step: f32| {
                let gap = Complex32::cis(step * STEP - TAU * offset).arg();
                (-0.5 * (gap / scatter).powi(2)).exp() / scatter
                    + CHANCE_OF_A_FAULT / (1.0 + (2.0 * gap).powi(4))
            };
            let prior = (log_prior(offset.into()).exp() as f32 * gap).min(0.5)
                + 0.25 * f32::from(offset == 0.0);
            chains.push((Chain::new(odds), (share * prior).ln()));
        }
    }
    chains
});

/// One symbol's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Gain {
    /// Its mean at subcarrier zero, and its variance.
    pub(crate) mean: Complex32,
    pub(crate) variance: f32,
    /// In radians a subcarrier.
    pub(crate) slope: f32,
    /// Its size, whatever its phase.
    pub(crate) size: f32,
}

impl Gain {
    pub(crate) const ONE: Self =
        Self { mean: Complex32::ONE, variance: 0.0, slope: 0.0, size: 1.0 };

    pub(crate) fn at(&self, subcarrier: f32) -> Complex32 {
        if self.slope == 0.0 {
            self.mean
        } else {
            self.mean * Complex32::cis(self.slope * subcarrier)
        }
    }

    /// Allows for this `chance` of any other phase.
    pub(super) fn doubt(&mut self, chance: f32) {
        self.variance += chance * (2.0 - chance) * self.mean.norm_sqr();
        self.mean *= 1.0 - chance;
    }

    /// Takes a size for one as far as it is within an `error` of that.
    pub(super) fn forget_size_within(&mut self, error: f32) {
        let kept = 1.0 - (1.0 + ((self.size - 1.0) / error).powi(4)).recip();
        let factor = (1.0 + kept * (self.size - 1.0)) / self.size.max(f32::EPSILON);
        (self.mean, self.size) = (self.mean * factor, self.size * factor);
    }

    /// On the subcarriers from the `first` on.
    #[inline(always)]
    pub(crate) fn on_tile(&self, first: usize) -> Pairs {
        let mut gains = Pairs::splat(self.at(first as f32));
        if self.slope != 0.0 {
            let step = Complex32::cis(self.slope);
            (1..LANES).for_each(|lane| gains.set(lane, gains.get(lane - 1) * step));
        }
        gains
    }
}

/// What one symbol says by itself.
struct Shown {
    /// Of each phase.
    likelihoods: [f32; PHASES],
    /// At each of those.
    sizes: [f32; PHASES],
    /// The likeliest of those, and from there the symbol's own gain and the variance of its phase.
    best: usize,
    fitted: Complex32,
    variance: f32,
}

/// One way to read a symbol: its size, the factor on its noise, and the log of each phase's likelihood.
type Account = (f32, f32, [[f32; LANES]; PHASES / LANES]);

/// The memory for finding gains.
#[derive(Default)]
pub(super) struct Search {
    shown: Vec<Shown>,
    states: States<PHASES>,
    /// For the symbol at hand.
    level: Vec<Reading>,
    samples: Vec<Sample>,
    accounts: Vec<Account>,
}

impl Search {
    /// Makes room for so many symbols of so many tiles.
    pub(super) fn reserve(&mut self, symbols: usize, tiles: usize) {
        restart(&mut self.shown, symbols);
        self.states.reserve(symbols, CHAINS.len());
        restart(&mut self.level, tiles);
        restart(&mut self.samples, tiles * LANES);
        restart(&mut self.accounts, 2 * MOST_FACTORS + 1);
    }
}

/// Writes the `gains` of a user's symbols. Its data `reaches_far` if it goes on for longer than its pilots' span.
pub(super) fn find(
    Sent { user, readings: symbols, anchors, frame, .. }: &Sent,
    reaches_far: bool,
    Search { shown, states, level: levelled, samples, accounts }: &mut Search,
    gains: &mut Vec<Gain>,
) {
    let places = || symbols.iter().flatten().map(|own| (own.tile * LANES + LANES / 2) as f32);
    let centre = places().sum::<f32>() / places().count().max(1) as f32;
    // A clock's error tilts a symbol by its distance from the pilots. Each symbol adds to what the ones before have shown of it.
    let away = |s: usize| frame.lag(s.clamp(anchors[0], anchors[anchors.len() - 1]), s);
    let (mut drift, mut precision) = (0.0, (TAU * CLOCK_ERROR).powi(-2));
    shown.clear();
    for (s, readings) in symbols.iter().enumerate() {
        if anchors.binary_search(&s).is_ok() {
            shown.push(Shown::of_anchor());
            continue;
        }
        let tilt = Gain {
            mean: Complex32::cis(-drift * away(s) * centre),
            slope: drift * away(s),
            ..Gain::ONE
        };
        let level = |own: &Reading| Reading {
            evidence: own.evidence.behind(tilt.on_tile(own.tile * LANES)),
            ..*own
        };
        let (own, [score, information]) = Shown::new(
            &user.constellation,
            refill(levelled, readings.iter().map(level)),
            centre,
            (samples, accounts),
        );
        // A spread symbol lies all over the band, and shows no slope.
        if !user.is_spread {
            precision += information * away(s).powi(2);
            drift += score * away(s) / precision;
        }
        shown.push(own);
    }
    // Most clocks are locked, so a drift counts as far as it stands out.
    drift *= 1.0 - 1.0 / (1.0 + (drift * precision.sqrt() / CHANCE_ERRORS as f32).powi(4));

    let turns: [Complex32; PHASES] =
        std::array::from_fn(|phase| Complex32::cis(phase as f32 * STEP));
    // Between the pilots, their own estimate has a say too.
    let pulled = |(s, own): (usize, &Shown)| {
        let pull = f32::from(away(s) == 0.0 && !reaches_far);
        std::array::from_fn(|phase| {
            own.likelihoods[phase] * simd::exp(pull * (turns[phase].re - 1.0))
        })
    };
    refill(&mut states.symbols.likelihoods, shown.iter().enumerate().map(pulled));
    refill(
        &mut states.symbols.gaps,
        (1..shown.len()).map(|s| frame.lag(s - 1, s).round() as usize),
    );
    let rest = 1.0 - if reaches_far { RESTLESS_SHARE } else { CHANCE_OF_A_FAULT };
    let of_rest = (rest / (1.0 - rest) / PHASES as f32).ln()
        + shown.iter().map(|own| own.likelihoods[0].ln()).sum::<f32>();
    let (chances, rest) = states.posteriors(&CHAINS, [(PHASES as f32).recip(); PHASES], of_rest);
    let gain = |(s, (own, chances)): (usize, (&Shown, &[f32; PHASES]))| {
        let size = if own.best.is_multiple_of(LANES) { own.fitted.norm() } else { own.sizes[0] };
        let (mut mean, mut power) = (Complex32::from(rest * size), rest * size * size);
        // The symbol's own fit corrects the phases that were tried as far as it is finer than they are.
        let share = (1.0 + 12.0 * own.variance / (STEP * STEP)).recip();
        for (phase, &chance) in chances.iter().enumerate().filter(|(_, chance)| **chance > 0.0) {
            let mut gain = turns[phase] * own.sizes[phase];
            let apart = (phase + PHASES + 1 - own.best) % PHASES;
            if apart % LANES <= 2 {
                gain += share * (own.fitted * turns[apart - apart % LANES] - gain);
            }
            (mean, power) = (mean + gain * chance, power + gain.norm_sqr() * chance);
        }
        let slope = drift * away(s);
        Gain {
            mean: mean * Complex32::cis(-slope * centre),
            variance: (power - mean.norm_sqr()).max(0.0),
            slope,
            size: power.sqrt(),
        }
    };
    refill(gains, shown.iter().zip(chances).enumerate().map(gain));
}

impl Shown {
    fn of_anchor() -> Self {
        let likelihoods = std::array::from_fn(|phase| f32::from(phase == 0));
        Self { likelihoods, sizes: [1.0; PHASES], best: 0, fitted: Complex32::ONE, variance: 0.0 }
    }

    /// With the score and the information of a slope around a `centre`.
    fn new(
        constellation: &Constellation,
        readings: &[Reading],
        centre: f32,
        (samples, accounts): (&mut Vec<Sample>, &mut Vec<Account>),
    ) -> (Self, [f32; 2]) {
        Reading::sample(readings, usize::MAX, samples);
        let count = samples.len();
        for Reading { evidence, pilot, .. } in
            readings.iter().filter(|own| own.pilot.norm_sqr().is_any_positive())
        {
            Sample::gather(&evidence.behind(*pilot), pilot.norm_sqr(), samples);
        }
        let ([power, noise], (data, pilots)) =
            (Sample::power_and_noise(samples), samples.split_at(count));
        let flat = Self { likelihoods: [1.0; PHASES], variance: f32::MAX, ..Self::of_anchor() };
        if noise == 0.0 {
            return (flat, [0.0; 2]);
        }
        let data = data.iter().step_by(data.len().div_ceil(MOST_SAMPLES / 2).max(1) | 1);
        let mut backs = Pairs::default();
        (0..LANES).for_each(|lane| backs.set(lane, Complex32::cis(-(lane as f32) * STEP)));
        let pull: Complex32 = pilots.iter().map(|own| own.estimate * own.precision).sum();
        let of_pilots = |term: fn(&Sample) -> f32| pilots.iter().map(term).sum::<f32>();
        let (energy, strength) = (
            of_pilots(|own| own.estimate.norm_sqr() * own.precision),
            of_pilots(|own| own.precision),
        );

        // The noise is tried from what the steps leave up to all of the power, with the pilots' size and with the one that then remains.
        // The pilots' size is also tried with the noise that remains.
        let factors = std::iter::successors(Some((STEP * STEP / 12.0 / noise).max(1.0)), |own| {
            Some(3.0 * own)
        });
        let of_factor = |(index, factor): (usize, f32)| {
            let (size, odds) =
                ((power - factor * noise).max(0.0).sqrt(), ((1 + 4 * index) as f32).recip());
            let other_size = (size, factor, odds * CHANCE_OF_A_FAULT / size.max(1.0).powi(4));
            [
                (factor * noise < 1.0 || index == 0).then_some((1.0, factor, odds)),
                (factor * noise < 1.0).then_some(other_size),
            ]
        };
        let factors =
            factors.take(MOST_FACTORS).take_while(|own| (*own - 1.0) * noise < power.max(STEP));
        accounts.clear();
        for (size, factor, odds) in [(1.0, ((power - 1.0) / noise).max(1.0), 0.1)]
            .into_iter()
            .chain(factors.enumerate().flat_map(of_factor).flatten())
        {
            let in_quarter = |quarter: usize| {
                let back = Complex32::I.conj().powu(quarter as u32);
                let each = data.clone().map(
                    #[inline(always)]
                    |own| {
                        (
                            Pairs::splat(own.estimate * back) * backs,
                            Reals::splat(own.precision / factor),
                        )
                    },
                );
                constellation.log_density(Reals::splat(size), each)
            };
            let of_data = if constellation.has_quarter_symmetry() {
                [in_quarter(0); 4]
            } else {
                [0, 1, 2, 3].map(in_quarter)
            };
            let common = f32::ln(odds)
                - pilots.len() as f32 * factor.ln()
                - (energy + size * size * strength) / factor;
            let turned = Pairs::splat(pull * (2.0 * size / factor)) * backs;
            let quarters = [turned.re, turned.im, turned.re * -1.0, turned.im * -1.0];
            accounts.push((
                size,
                factor,
                std::array::from_fn(|at| (quarters[at] + of_data[at] + common).0),
            ));
        }
        let tops = || accounts.iter().map(|(.., logs)| simd::largest(logs.as_flattened()));
        let top = tops().fold(f32::MIN, f32::max);
        let Some(&(size, factor, logs)) = tops().position(|own| own == top).map(|at| &accounts[at])
        else {
            return (flat, [0.0; 2]);
        };
        let (mut likelihoods, mut sizes) =
            ([f32::MIN_POSITIVE.sqrt(); PHASES], [f32::MIN_POSITIVE.sqrt(); PHASES]);
        for (size, _, logs) in accounts.iter() {
            for ((sum, sizes), log) in
                likelihoods.iter_mut().zip(&mut sizes).zip(logs.as_flattened())
            {
                let chance = simd::exp(log - top);
                (*sum, *sizes) = (*sum + chance, *sizes + chance * size);
            }
        }
        sizes.iter_mut().zip(&likelihoods).for_each(|(size, sum)| *size /= sum);
        let best = logs.as_flattened().iter().position(|own| *own == top).unwrap_or(0);
        let (fitted, [variance, score, information]) = fit(
            constellation,
            readings,
            Complex32::from_polar(size, best as f32 * STEP),
            [factor, centre],
        );
        // A size of one is known, and not fitted.
        let fitted =
            if size == 1.0 { Complex32::from_polar(sizes[best], fitted.arg()) } else { fitted };
        (Self { likelihoods, sizes, best, fitted, variance }, [score, information])
    }
}

/// The gain of a symbol by EM from one that is near, under this factor on its noise. With it come the variance of its phase, and the
/// score and the information of a slope around a centre.
fn fit(
    constellation: &Constellation,
    readings: &[Reading],
    mut gain: Complex32,
    [factor, centre]: [f32; 2],
) -> (Complex32, [f32; 3]) {
    let (lanes, mut found) = (Reals(std::array::from_fn(|lane| lane as f32)), [f32::MAX, 0.0, 0.0]);
    for _ in 0..ROUNDS {
        let (mut pull, [mut strength, mut known, mut score, mut information]) =
            (Pairs::default(), [Reals::default(); 4]);
        for Reading { tile, evidence, is_data, pilot } in readings {
            let (evidence, seen): (Evidence, _) = (
                evidence.times(factor.recip()),
                evidence.times(factor.recip()).behind(Pairs::splat(gain)),
            );
            let Gaussian { mean, variance } = constellation.moments(&seen, &[]);
            let (mean, variance) = (mean * *is_data + *pilot, variance * *is_data);
            pull += evidence.pull * mean.conj();
            strength += evidence.precision * (mean.norm_sqr() + variance);
            // An unsure symbol says less of its phase than it seems to.
            let own = seen.precision
                * mean.norm_sqr()
                * (seen.precision * variance * -1.0 + 1.0).at_least(0.0)
                * 2.0;
            let places = lanes + ((tile * LANES) as f32 - centre);
            known += own;
            score += (seen.pull * mean.conj()).im * places * 2.0;
            information += own * places * places;
        }
        gain = Complex32::new(pull.re.sum(), pull.im.sum()) / strength.sum().max(f32::MIN_POSITIVE);
        found = [known.sum().max(f32::EPSILON).recip(), score.sum(), information.sum()];
    }
    (gain, found)
}
