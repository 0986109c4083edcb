//! Between a tile's antennas and the turned ones, between which the noise is independent.

use std::ops::Range;

use qchest_core::Complex32;
use qchest_detect::internal::{Pairs, Reals};
use qchest_wideband::Interference;

/// One in these lanes, and otherwise zero.
#[inline(always)]
fn only(lanes: Range<usize>) -> Reals {
    Reals(std::array::from_fn(|lane| f32::from((lane >= lanes.start) & (lane < lanes.end))))
}

/// Adds each turned antenna's variance beyond the white noise, on a tile's subcarriers.
#[inline(always)]
pub(super) fn add_variances(noise: &Interference, band: Range<usize>, sums: &mut [Reals]) {
    if noise.is_white() {
        return;
    }
    for (lanes, (variances, _)) in noise.within(band) {
        let lanes = only(lanes);
        sums.iter_mut()
            .zip(variances)
            .for_each(|(sum, variance)| *sum += lanes * (variance - noise.white()));
    }
}

/// Turns the `values` on a tile's subcarriers, or turns them `BACK`. `spare` has as much room.
#[inline(always)]
pub(super) fn turn<const BACK: bool>(
    noise: &Interference,
    band: Range<usize>,
    values: &mut Vec<Pairs>,
    spare: &mut Vec<Pairs>,
) {
    if !noise.is_turned() {
        return;
    }
    std::mem::swap(values, spare);
    values.fill(Pairs::default());
    for (lanes, (_, directions)) in noise.within(band) {
        let (lanes, antennas) = (only(lanes), values.len());
        for (i, value) in values.iter_mut().enumerate() {
            let mut sum = Pairs::default();
            for (j, &own) in spare.iter().enumerate() {
                let factor: Complex32 = if BACK {
                    directions[j * antennas + i]
                } else {
                    directions[i * antennas + j].conj()
                };
                sum = sum.plus(Pairs::splat(factor), own);
            }
            *value += sum * lanes;
        }
    }
}
