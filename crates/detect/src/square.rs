//! Square QAM. The even bits of a symbol choose its real part and the odd ones its imaginary part, so each axis is treated alone.

use qchest_core::internal::simd;

use crate::{
    constellation::Kernel,
    evidence::{Evidence, Gaussian},
    lanes::{Pairs, Reals},
    weights::{largest, sum, weight},
};

/// The distance between neighbouring `levels`. Bit j of a level's index is its j-th bit.
#[inline(always)]
pub(crate) fn step<const LEVELS: usize>(levels: &[f32; LEVELS]) -> f32 {
    (levels[0] - levels[LEVELS / 2]).abs()
}

impl<const LEVELS: usize> Kernel for [f32; LEVELS] {
    #[inline(always)]
    fn moments(&self, evidence: &Evidence, priors: &[Reals]) -> Gaussian {
        let ((re, of_re), (im, of_im)) =
            (moments(self, evidence, priors, 0), moments(self, evidence, priors, 1));
        Gaussian { mean: Pairs { re, im }, variance: of_re + of_im }
    }

    #[inline(always)]
    fn llrs(&self, evidence: &Evidence, priors: &[Reals], llrs: &mut [Reals]) {
        for axis in 0..2 {
            let logs = logs(self, evidence, priors, axis);
            for j in 0..LEVELS.ilog2() as usize {
                let [(top, sum), (other_top, other_sum)] = [
                    sum(&logs, |index| index >> j & 1 == 1),
                    sum(&logs, |index| index >> j & 1 == 0),
                ];
                let whole = top - other_top + (sum * other_sum.recip()).map(simd::ln);
                llrs[2 * j + axis] = whole - priors.get(2 * j + axis).copied().unwrap_or_default();
            }
        }
    }

    #[inline(always)]
    fn log_sum(&self, evidence: &Evidence, priors: &[Reals]) -> Reals {
        let (top, total) = sum(&logs(self, evidence, priors, 0), |_| true);
        let (other_top, other_total) = sum(&logs(self, evidence, priors, 1), |_| true);
        top + other_top + (total * other_total).map(simd::ln)
    }

    #[inline(always)]
    fn log_density(&self, sizes: Reals, estimates: Pairs, precisions: Reals) -> Reals {
        let (mut tops, mut product) = (Reals::default(), precisions);
        for part in [estimates.re, estimates.im] {
            let mut logs = [Reals::default(); LEVELS];
            for (log, &level) in logs.iter_mut().zip(self) {
                let gap = part - sizes * level;
                *log -= gap * gap * precisions;
            }
            let (top, total) = sum(&logs, |_| true);
            (tops, product) = (tops + top, product * total);
        }
        tops + product.map(simd::ln)
    }

    #[inline(always)]
    fn distances(&self, estimates: Pairs) -> Reals {
        let (step, last, mut squares) = (step(self), (LEVELS / 2 - 1) as f32, Reals::default());
        for part in [estimates.re, estimates.im] {
            let steps = part.map(f32::abs) * step.recip();
            let gap = steps - steps.map(|own| if own < last { own.floor() } else { last }) + -0.5;
            squares += gap * gap;
        }
        squares * (step * step)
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
