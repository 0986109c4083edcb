//! Sums of weights that are given by their logs.

use qchest_core::internal::simd::ROUND;

use crate::lanes::Reals;

/// No weight is below e to this power. Half of 4,096 points at it must still leave the largest LLR beside the largest prior.
const LEAST_LOG: f32 = -44.0;

/// eˣ for an x of at most zero, to a relative error of 10⁻⁴. That takes half the time of the full precision.
#[inline(always)]
pub(crate) fn weight(x: f32) -> f32 {
    let halvings = if x > LEAST_LOG { x } else { LEAST_LOG } * std::f32::consts::LOG2_E;
    let shifted = halvings + ROUND;
    // The cubic that is nearest to 2ʳ between −½ and ½.
    let r = halvings - (shifted - ROUND);
    let power =
        r.mul_add(0.055_171_67, 0.242_611_12).mul_add(r, 0.693_261).mul_add(r, 0.999_928_07);
    f32::from_bits(power.to_bits().wrapping_add(shifted.to_bits() << 23))
}

/// Of the values whose index `counts`.
#[inline(always)]
pub(crate) fn largest(values: &[Reals], counts: impl Fn(usize) -> bool) -> Reals {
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
pub(crate) fn sum(logs: &[Reals], counts: impl Fn(usize) -> bool + Copy) -> (Reals, Reals) {
    let (top, mut total) = (largest(logs, counts), Reals::default());
    for (index, &log) in logs.iter().enumerate() {
        if counts(index) {
            total += (log - top).map(weight);
        }
    }
    (top, total)
}
