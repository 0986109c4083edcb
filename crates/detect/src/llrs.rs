//! Between the caller's rows of LLRs and a tile's lanes.

use qchest_core::{
    Error, Result,
    internal::{LANES, simd, transpose_reals},
};

use crate::{
    constellation::{Constellation, MOST_BITS},
    lanes::Reals,
};

/// A prior beyond this is taken as this, which leaves no doubt and keeps sums exact enough.
const MOST_PRIOR: f32 = 64.0;
/// No model is right with odds beyond e to this power. Sionna's decoders have the same limit.
const MOST_LLR: f32 = 20.0;

/// Each bit's LLR in each lane.
pub type Llrs = [Reals; MOST_BITS];

/// Refuses a NaN among the priors that count. They come with their places, which `place` puts into words.
pub fn check_priors(
    mut priors: impl Iterator<Item = (usize, f32)>,
    place: impl Fn(usize) -> String,
) -> Result<()> {
    let Some((at, _)) = priors.find(|(_, prior)| prior.is_nan()) else { return Ok(()) };
    let reason =
        format!("there is a NaN at {}; give zero for a bit of which nothing is known", place(at));
    Err(Error::invalid("priors", reason))
}

/// Writes each bit's `priors` in the lanes that hold data, from rows of so many `given` ones. If none are given, there are none.
#[inline(always)]
pub fn load_priors(
    constellation: &Constellation,
    (given, bits): (&[f32], usize),
    is_data: &Reals,
    priors: &mut Vec<Reals>,
) {
    priors.clear();
    if given.is_empty() {
        return;
    }
    priors.resize(constellation.bits(), Reals::default());
    for (lane, row) in
        given.chunks(bits).take(LANES).enumerate().filter(|&(lane, _)| is_data.0[lane] > 0.0)
    {
        priors
            .iter_mut()
            .zip(row)
            .for_each(|(prior, given)| prior.0[lane] = given.clamp(-MOST_PRIOR, MOST_PRIOR));
    }
}

/// Writes up to a tile's rows of so many LLRs, with zeros where there is no data or no bit. Says whether all are numbers.
pub fn write_llrs(found: &[Reals], is_data: &Reals, (llrs, bits): (&mut [f32], usize)) -> bool {
    macro_rules! with_bits {
        ($($bits:literal)+) => {
            match bits {
                $($bits => simd::run(#[inline(always)] || write_rows::<$bits>(found, is_data, llrs)),)+
                _ => simd::run(#[inline(always)] || write_rows::<MOST_BITS>(found, is_data, llrs)),
            }
        };
    }
    with_bits!(1 2 3 4 5 6 7 8 9 10 11)
}

#[inline(always)]
fn write_rows<const BITS: usize>(found: &[Reals], is_data: &Reals, llrs: &mut [f32]) -> bool {
    let (mut kept, mut all) = ([Reals::default(); BITS], Reals::default());
    for (kept, llr) in kept.iter_mut().zip(found) {
        // A NaN passes these comparisons, and is found below.
        let least = Reals::splat(-MOST_LLR).max(*llr * *is_data);
        *kept = Reals::splat(MOST_LLR).min(least);
        all += *kept;
    }
    // With a known length, nothing is left of the loops and their checks.
    let from = (bytemuck::cast_slice(&kept), LANES);
    match llrs.len() / BITS {
        LANES.. => transpose_reals(from, (&mut llrs[..LANES * BITS], BITS), [BITS, LANES]),
        count => transpose_reals(from, (llrs, BITS), [BITS, count]),
    }
    all.0.iter().fold(true, |are_numbers, sum| are_numbers & !sum.is_nan())
}
