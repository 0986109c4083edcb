//! Any points, which are gone through one by one.

use qchest_core::{Complex32, internal::simd};

use crate::{
    constellation::{Kernel, MOST_BITS},
    evidence::{Evidence, Gaussian},
    lanes::{Pairs, Reals},
    weights::weight,
};

/// The range of the weights holds an LLR beside a prior of up to this size.
pub(crate) const MOST_PRIOR: f32 = 16.0;

/// 2ᴮ points at a mean power of one. The index of each is its bits, with the first one highest.
#[derive(Debug, PartialEq)]
pub(crate) struct Points(pub(crate) Vec<Complex32>);

/// The log of what speaks for the symbol `x`, which has this `label`.
#[inline(always)]
pub(crate) fn log(
    label: usize,
    x: Complex32,
    Evidence { pull, precision }: &Evidence,
    priors: &[Reals],
) -> Reals {
    let mut log = (pull.re * (2.0 * x.re))
        .plus(pull.im, Reals::splat(2.0 * x.im))
        .plus(*precision, Reals::splat(-x.norm_sqr()));
    for (j, prior) in priors.iter().rev().enumerate() {
        if label >> j & 1 == 1 {
            log += bounded(prior);
        }
    }
    log
}

#[inline(always)]
fn bounded(prior: &Reals) -> Reals {
    prior.at_least(-MOST_PRIOR).min(Reals::splat(MOST_PRIOR))
}

#[inline(always)]
fn largest(count: usize, log: impl Fn(usize) -> Reals) -> Reals {
    let mut top = Reals::splat(f32::MIN);
    for label in 0..count {
        top = top.max(log(label));
    }
    top
}

/// The largest of so many logs, and the sum of their weights beside it.
#[inline(always)]
fn sum(count: usize, log: impl Fn(usize) -> Reals + Copy) -> (Reals, Reals) {
    let (top, mut total) = (largest(count, log), Reals::default());
    for label in 0..count {
        total += (log(label) - top).map(weight);
    }
    (top, total)
}

/// Writes the LLRs of a symbol of so many `bits`, from the `log` of each label. That includes the `priors`, and the LLRs do not.
#[inline(always)]
pub(crate) fn write_bits(
    bits: usize,
    log: impl Fn(usize) -> Reals + Copy,
    priors: &[Reals],
    llrs: &mut [Reals],
) {
    let (top, mut sums) = (largest(1 << bits, log), [[Reals::default(); 2]; MOST_BITS]);
    for label in 0..1 << bits {
        let weight = (log(label) - top).map(weight);
        for (j, sums) in sums[..bits].iter_mut().rev().enumerate() {
            sums[label >> j & 1] += weight;
        }
    }
    for (j, [of_zero, of_one]) in sums[..bits].iter().enumerate() {
        llrs[j] = (*of_one * of_zero.recip()).map(simd::ln)
            - priors.get(j).map_or(Reals::default(), bounded);
    }
}

impl Points {
    /// Whether a quarter turn takes each to another.
    pub(crate) fn have_quarter_symmetry(&self) -> bool {
        let is_point = |x: Complex32| self.0.iter().any(|own| (own - x).norm_sqr() < f32::EPSILON);
        self.0.iter().all(|x| is_point(x * Complex32::I))
    }
}

impl Kernel for Points {
    #[inline(always)]
    fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> Gaussian {
        let top = largest(
            self.0.len(),
            #[inline(always)]
            |label| log(label, self.0[label], evidence, priors),
        );
        let (mut total, mut first, mut second) =
            (Reals::default(), Pairs::default(), Reals::default());
        for (label, &x) in self.0.iter().enumerate() {
            let weight = (log(label, x, evidence, priors) - top).map(weight);
            total += weight;
            first += Pairs::splat(x) * weight;
            second += weight * x.norm_sqr();
        }
        let mean = first * total.recip();
        Gaussian { mean, variance: (second * total.recip() - mean.norm_sqr()).at_least(0.0) }
    }

    #[inline(always)]
    fn llrs(&self, evidence: &Evidence, priors: &[Reals], llrs: &mut [Reals]) {
        write_bits(
            self.0.len().ilog2() as usize,
            #[inline(always)]
            |label| log(label, self.0[label], evidence, priors),
            priors,
            llrs,
        );
    }

    #[inline(always)]
    fn log_sum(&self, evidence: &Evidence, priors: &[Reals]) -> Reals {
        let (top, total) = sum(
            self.0.len(),
            #[inline(always)]
            |label| log(label, self.0[label], evidence, priors),
        );
        top + total.map(simd::ln)
    }

    #[inline(always)]
    fn log_density(&self, sizes: Reals, estimates: Pairs, precisions: Reals) -> Reals {
        let (top, total) = sum(
            self.0.len(),
            #[inline(always)]
            |label| {
                (estimates - Pairs::splat(self.0[label]) * sizes).norm_sqr() * precisions * -1.0
            },
        );
        top + (total * precisions).map(simd::ln)
    }

    #[inline(always)]
    fn distances(&self, estimates: Pairs) -> Reals {
        largest(
            self.0.len(),
            #[inline(always)]
            |label| (estimates - Pairs::splat(self.0[label])).norm_sqr() * -1.0,
        ) * -1.0
    }
}
