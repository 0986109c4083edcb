//! NR's constellations (TS 38.211, 5.1), and what Gaussian evidence says of their symbols and bits.
//!
//! The even bits of a symbol choose its real part and the odd ones its imaginary part, so each axis is treated alone.

use qchest_core::{Complex32, internal::simd, text_form};

use super::lanes::{Pairs, Reals};

/// Those of 256-QAM, on one axis.
const MOST_LEVELS: usize = 16;

/// One of NR's constellations, with Gray labels and a mean power of one.
///
/// ```
/// use qchest_uplink::Modulation;
///
/// let qam16: Modulation = "qam16".parse()?;
/// // The first bit is the highest of the label, as in Sionna.
/// let corner = qam16.symbol(0b1011) * 10f32.sqrt();
/// assert_eq!((qam16.bits(), corner.re.round(), corner.im.round()), (4, -3.0, 3.0));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Modulation {
    /// Two bits a symbol.
    Qpsk,
    /// Four.
    Qam16,
    /// Six.
    Qam64,
    /// Eight.
    Qam256,
}

text_form!(Modulation, "modulation", { Qpsk => "qpsk", Qam16 => "qam16", Qam64 => "qam64", Qam256 => "qam256" });

impl Modulation {
    /// The number of bits in a symbol.
    pub fn bits(self) -> usize {
        match self {
            Self::Qpsk => 2,
            Self::Qam16 => 4,
            Self::Qam64 => 6,
            Self::Qam256 => 8,
        }
    }

    /// The symbol whose bits are the lowest of this `label`, with its first bit the highest of those.
    pub fn symbol(self, label: u8) -> Complex32 {
        let bit = |index: usize| usize::from(label >> (self.bits() - 1 - index) & 1);
        let level =
            |axis: usize| self.level((0..self.bits() / 2).map(|j| bit(2 * j + axis) << j).sum());
        Complex32::new(level(0), level(1))
    }

    /// The value on one axis whose j-th bit is bit j of this `index`.
    fn level(self, index: usize) -> f32 {
        let count = self.bits() / 2;
        let sign = |j: usize| 1.0 - 2.0 * (index >> j & 1) as f32;
        let odd = (0..count)
            .rev()
            .fold(0.0, |inner, j| sign(j) * ((1 << (count - 1 - j)) as f32 - inner));
        odd / (2.0 * ((1 << self.bits()) - 1) as f32 / 3.0).sqrt()
    }
}

/// The likelihood exp(2·Re(x*·pull) − precision·|x|²) of a symbol x. That is an estimate pull/precision in white noise.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Evidence {
    pub(super) pull: Pairs,
    pub(super) precision: Reals,
}

impl Evidence {
    /// This share of it.
    #[inline(always)]
    pub(super) fn times(&self, share: f32) -> Self {
        Self { pull: self.pull * Reals::splat(share), precision: self.precision * share }
    }
}

/// A modulation's values on one axis.
#[derive(Debug, Clone)]
pub(super) struct Constellation {
    levels: Vec<f32>,
}

impl Constellation {
    pub(super) fn new(modulation: Modulation) -> Self {
        Self {
            levels: (0..1 << (modulation.bits() / 2))
                .map(|index| modulation.level(index))
                .collect(),
        }
    }

    pub(super) fn bits(&self) -> usize {
        2 * self.levels.len().ilog2() as usize
    }

    /// Writes the log of each level's probability on one `axis`, but for a constant. `priors` has each bit's LLR, or none.
    #[inline(always)]
    fn logs<'a>(
        &self,
        evidence: &Evidence,
        priors: &[Reals],
        axis: usize,
        room: &'a mut [Reals],
    ) -> &'a [Reals] {
        let pull = [evidence.pull.re, evidence.pull.im][axis];
        for (index, (log, &level)) in room.iter_mut().zip(&self.levels).enumerate() {
            *log = pull * (2.0 * level) - evidence.precision * (level * level);
            for j in 0..priors.len() / 2 {
                if index >> j & 1 == 1 {
                    *log += priors[2 * j + axis];
                }
            }
        }
        &room[..self.levels.len()]
    }

    /// The posterior mean and variance of a symbol.
    #[inline(always)]
    pub(super) fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> (Pairs, Reals) {
        let (mut means, mut variance) = ([Reals::default(); 2], Reals::default());
        let mut room = [Reals::default(); MOST_LEVELS];
        for (axis, mean) in means.iter_mut().enumerate() {
            let logs = self.logs(evidence, priors, axis, &mut room);
            let top = largest(logs, |_| true);
            let [mut total, mut first, mut second] = [Reals::default(); 3];
            for (&log, &level) in logs.iter().zip(&self.levels) {
                let weight = (log - top).map(simd::exp);
                total += weight;
                first += weight * level;
                second += weight * (level * level);
            }
            *mean = first * total.recip();
            variance += (second * total.recip() - *mean * *mean).at_least(0.0);
        }
        (Pairs { re: means[0], im: means[1] }, variance)
    }

    /// Writes each bit's log P(1)/P(0), without its own prior.
    #[inline(always)]
    pub(super) fn llrs(&self, evidence: &Evidence, priors: &[Reals], out: &mut [Reals]) {
        let mut room = [Reals::default(); MOST_LEVELS];
        for axis in 0..2 {
            let logs = self.logs(evidence, priors, axis, &mut room);
            for j in 0..self.bits() / 2 {
                let whole = log_sum(logs, |index| index >> j & 1 == 1)
                    - log_sum(logs, |index| index >> j & 1 == 0);
                out[2 * j + axis] = whole - priors.get(2 * j + axis).copied().unwrap_or_default();
            }
        }
    }

    /// The log of the density of an `estimate` of a random symbol in noise of this `precision`, but for a constant.
    #[inline(always)]
    pub(super) fn log_density(&self, estimate: Complex32, precision: Reals) -> Reals {
        let (mut sum, mut logs) = (precision.map(simd::ln), [Reals::default(); MOST_LEVELS]);
        for part in [estimate.re, estimate.im] {
            for (log, level) in logs.iter_mut().zip(&self.levels) {
                *log = precision * -(part - level).powi(2);
            }
            sum += log_sum(&logs[..self.levels.len()], |_| true);
        }
        sum
    }
}

/// Of the values whose index `counts`.
#[inline(always)]
fn largest(values: &[Reals], counts: impl Fn(usize) -> bool) -> Reals {
    let mut top = Reals::splat(f32::MIN);
    for (index, &value) in values.iter().enumerate() {
        if counts(index) {
            top = top.max(value);
        }
    }
    top
}

/// ln Σ exp of the logs whose index `counts`.
#[inline(always)]
fn log_sum(logs: &[Reals], counts: impl Fn(usize) -> bool + Copy) -> Reals {
    let (top, mut total) = (largest(logs, counts), Reals::default());
    for (index, &log) in logs.iter().enumerate() {
        if counts(index) {
            total += (log - top).map(simd::exp);
        }
    }
    top + total.map(simd::ln)
}
