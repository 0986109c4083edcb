//! NR's constellations (TS 38.211, 5.1), and what Gaussian evidence says of their symbols and bits.
//!
//! The even bits of a symbol choose its real part and the odd ones its imaginary part, so each axis is treated alone.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use std::array::from_fn;

use qchest_core::{Complex32, internal::simd, text_form};

use crate::lanes::{Pairs, Reals};

/// Those of a symbol of 256-QAM.
pub(crate) const MOST_BITS: usize = 8;

/// One of NR's constellations, with Gray labels and a mean power of one.
///
/// ```
/// use qchest_detect::Modulation;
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

    /// The most bits in a symbol of any of some modulations, or zero.
    #[doc(hidden)]
    pub fn most_bits(modulations: &[Self]) -> usize {
        modulations.iter().map(|modulation| modulation.bits()).max().unwrap_or(0)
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
pub struct Evidence {
    pub pull: Pairs,
    pub precision: Reals,
}

impl Evidence {
    /// This share of it.
    #[inline(always)]
    pub fn times(&self, share: f32) -> Self {
        Self { pull: self.pull * Reals::splat(share), precision: self.precision * share }
    }

    /// The same estimate with this variance more.
    #[inline(always)]
    pub fn blurred(&self, variance: f32) -> Self {
        let share = (self.precision * variance + 1.0).recip();
        Self { pull: self.pull * share, precision: self.precision * share }
    }

    /// What it says of a symbol that was multiplied by a `gain`.
    #[inline(always)]
    pub fn behind(&self, gain: Pairs) -> Self {
        Self { pull: self.pull * gain.conj(), precision: self.precision * gain.norm_sqr() }
    }

    /// That of the symbol.
    #[inline(always)]
    pub fn estimate(&self) -> Pairs {
        self.pull * self.precision.at_least(f32::EPSILON).recip()
    }
}

/// A modulation's values on one axis.
#[derive(Debug, Clone, Copy)]
pub enum Constellation {
    Two([f32; 2]),
    Four([f32; 4]),
    Eight([f32; 8]),
    Sixteen([f32; 16]),
}

/// Runs a body on vectors, compiled once for each number of levels so that its loops unroll.
macro_rules! with_levels {
    ($constellation:expr, |$levels:ident| $body:expr) => {
        with_levels!($constellation, $levels, $body, Two, Four, Eight, Sixteen)
    };
    ($constellation:expr, $levels:ident, $body:expr, $($size:ident),+) => {
        match $constellation {
            $(Constellation::$size($levels) => simd::run(#[inline(always)] || $body),)+
        }
    };
}

impl Constellation {
    pub fn new(modulation: Modulation) -> Self {
        let level = |index: usize| modulation.level(index);
        match modulation {
            Modulation::Qpsk => Self::Two(from_fn(level)),
            Modulation::Qam16 => Self::Four(from_fn(level)),
            Modulation::Qam64 => Self::Eight(from_fn(level)),
            Modulation::Qam256 => Self::Sixteen(from_fn(level)),
        }
    }

    #[inline(always)]
    pub fn bits(&self) -> usize {
        match self {
            Self::Two(_) => 2,
            Self::Four(_) => 4,
            Self::Eight(_) => 6,
            Self::Sixteen(_) => 8,
        }
    }

    /// The distance between neighbouring symbols.
    #[inline(always)]
    pub(crate) fn step(&self) -> f32 {
        match self {
            Self::Two([first, ..]) | Self::Four([first, ..]) => 2.0 * first,
            Self::Eight([first, _, _, _, next, ..])
            | Self::Sixteen([first, _, _, _, _, _, _, _, next, ..]) => (first - next).abs(),
        }
    }

    /// The posterior mean and variance of a symbol. `priors` has each bit's LLR, or none.
    pub fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> (Pairs, Reals) {
        with_levels!(self, |levels| {
            let ((re, of_re), (im, of_im)) =
                (moments(levels, evidence, priors, 0), moments(levels, evidence, priors, 1));
            (Pairs { re, im }, of_re + of_im)
        })
    }

    /// Writes each bit's log P(1)/P(0) without its own prior, and then zeros.
    pub fn llrs(&self, evidence: &Evidence, priors: &[Reals], llrs: &mut [Reals; MOST_BITS]) {
        llrs[self.bits()..].fill(Reals::default());
        with_levels!(self, |levels| {
            for axis in 0..2 {
                let logs = logs(levels, evidence, priors, axis);
                for j in 0..levels.len().ilog2() as usize {
                    let [(top, sum), (other_top, other_sum)] = [
                        sum(&logs, |index| index >> j & 1 == 1),
                        sum(&logs, |index| index >> j & 1 == 0),
                    ];
                    let whole = top - other_top + (sum * other_sum.recip()).map(simd::ln);
                    llrs[2 * j + axis] =
                        whole - priors.get(2 * j + axis).copied().unwrap_or_default();
                }
            }
        });
    }

    /// The log of the density of `estimates` of random symbols that have these `sizes`, in noise of these `precisions`. It leaves
    /// out a constant. `samples` gives them for each lane, and the logs are summed.
    #[inline(always)]
    pub fn log_density(
        &self,
        sizes: Reals,
        samples: impl Iterator<Item = (Pairs, Reals)>,
    ) -> Reals {
        with_levels!(self, |levels| {
            let mut sums = Reals::default();
            for (estimates, precisions) in samples {
                let mut product = precisions;
                for part in [estimates.re, estimates.im] {
                    let mut logs = levels.map(|_| Reals::default());
                    for (log, &level) in logs.iter_mut().zip(levels) {
                        let gap = part - sizes * level;
                        *log -= gap * gap * precisions;
                    }
                    let (top, total) = sum(&logs, |_| true);
                    product = product * total;
                    sums += top;
                }
                sums += product.map(simd::ln);
            }
            sums
        })
    }

    /// The squared distance of each estimate from the nearest symbol.
    #[inline(always)]
    pub fn distances(&self, estimates: Pairs) -> Reals {
        let count = (1 << (self.bits() / 2)) as f32;
        let step = self.step();
        let of_axis = |part: Reals| {
            let (steps, last) = (part.map(f32::abs) * step.recip(), 0.5 * count - 1.0);
            let gap = steps - steps.map(|own| if own < last { own.floor() } else { last }) + -0.5;
            gap * gap
        };
        (of_axis(estimates.re) + of_axis(estimates.im)) * (step * step)
    }
}

/// The log of each level's probability on one `axis`, but for a constant.
#[inline(always)]
fn logs<const LEVELS: usize>(
    levels: &[f32; LEVELS],
    evidence: &Evidence,
    priors: &[Reals],
    axis: usize,
) -> [Reals; LEVELS] {
    let (pull, mut logs) =
        (if axis == 0 { evidence.pull.re } else { evidence.pull.im }, [Reals::default(); LEVELS]);
    for (index, &level) in levels.iter().enumerate() {
        logs[index] = (pull * (2.0 * level)).plus(evidence.precision, Reals::splat(-level * level));
        for j in 0..priors.len() / 2 {
            if index >> j & 1 == 1 {
                logs[index] += priors[2 * j + axis];
            }
        }
    }
    logs
}

/// The posterior mean and variance on one axis.
#[inline(always)]
fn moments<const LEVELS: usize>(
    levels: &[f32; LEVELS],
    evidence: &Evidence,
    priors: &[Reals],
    axis: usize,
) -> (Reals, Reals) {
    let logs = logs(levels, evidence, priors, axis);
    let top = largest(&logs, |_| true);
    let [mut total, mut first, mut second] = [Reals::default(); 3];
    for (&log, &level) in logs.iter().zip(levels) {
        let weight = (log - top).map(weight);
        total += weight;
        first = first.plus(weight, Reals::splat(level));
        second = second.plus(weight, Reals::splat(level * level));
    }
    let scale = total.recip();
    let mean = first * scale;
    (mean, (second * scale - mean * mean).at_least(0.0))
}

/// eˣ for an x of at most zero, to a relative error of 10⁻⁴. That takes half the time of the full precision.
#[inline(always)]
fn weight(x: f32) -> f32 {
    // Adding 1.5·2²³ rounds to an integer, which lands in the low bits of the mantissa.
    const ROUND: f32 = 12_582_912.0;
    let halvings = if x > -40.0 { x } else { -40.0 } * std::f32::consts::LOG2_E;
    let shifted = halvings + ROUND;
    // The cubic that is nearest to 2ʳ between −½ and ½.
    let r = halvings - (shifted - ROUND);
    let power =
        r.mul_add(0.055_171_67, 0.242_611_12).mul_add(r, 0.693_261).mul_add(r, 0.999_928_07);
    f32::from_bits(power.to_bits().wrapping_add(shifted.to_bits() << 23))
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

/// Of the logs whose index `counts`: the largest, and the sum of their weights beside it.
#[inline(always)]
fn sum(logs: &[Reals], counts: impl Fn(usize) -> bool + Copy) -> (Reals, Reals) {
    let (top, mut total) = (largest(logs, counts), Reals::default());
    for (index, &log) in logs.iter().enumerate() {
        if counts(index) {
            total += (log - top).map(weight);
        }
    }
    (top, total)
}
