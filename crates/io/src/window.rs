//! Where a slot's symbols are cut, if its first sample is a little off.
//!
//! A sample equals the one a symbol later as long as all paths are in their prefix. A window loses to the neighbouring symbols what
//! the two differ by between its start and that stretch.

use qchest_core::Complex32;

/// The stretch is sought as the best one of this share of a prefix.
const PARTS: usize = 4;
/// A difference counts where it is so many deviations above that of the stretch.
const DEVIATIONS: f32 = 4.0;
/// And above this share of the power, which is rounding.
const LEAST_SHARE: f32 = 1e-6;

/// Samples at one distance from the symbols' starts, and those a symbol later: their number, their power, and their product.
#[derive(Clone, Copy, Default)]
struct Pairs(f32, f32, Complex32);

impl Pairs {
    fn and(self, other: &Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1, self.2 + other.2)
    }

    /// Their mean squared difference, once this `turn` of a frequency offset is undone.
    fn difference(&self, turn: f32) -> f32 {
        (self.1 - 2.0 * (self.2 * Complex32::cis(-turn)).re) / self.0
    }
}

/// The fewest samples by which windows must move from their `starts` in a (samples, N) waveform to lose nothing that shows.
pub(crate) fn shift(
    waveform: &[Complex32],
    starts: &[usize],
    [prefix, size, antennas]: [usize; 3],
) -> isize {
    let (width, reach) = (prefix / PARTS, prefix as isize);
    if width == 0 {
        return 0;
    }
    let at = |sample: usize| waveform.get(sample * antennas..(sample + 1) * antennas);
    let pairs = |distance: isize| {
        let own = starts.iter().filter_map(|start| {
            let sample = start.checked_add_signed(distance)?;
            let (early, late) = (at(sample)?, at(sample + size)?);
            let power = early.iter().chain(late).map(Complex32::norm_sqr).sum();
            Some(Pairs(
                antennas as f32,
                power,
                early.iter().zip(late).map(|(a, b)| a.conj() * b).sum(),
            ))
        });
        own.fold(Pairs::default(), |sum, own| sum.and(&own))
    };
    let zero = prefix + width;
    let all = Vec::from_iter((-(zero as isize)..reach).map(pairs));
    let stretches = all.windows(width).map(|own| own.iter().fold(Pairs::default(), Pairs::and));
    let least = |own: &Pairs| own.difference(own.2.arg());
    let usable = stretches.enumerate().filter(|(_, own)| least(own).is_finite());
    let Some((first, best)) = usable.min_by(|a, b| least(&a.1).total_cmp(&least(&b.1))) else {
        return 0;
    };
    let usual = least(&best).max(LEAST_SHARE * best.1 / best.0);
    let middle = (first + width / 2).max(width);
    let (direction, steps) = if middle < zero { (-1, zero - middle) } else { (1, middle - zero) };
    let (mut gain, mut most, mut shift) = (0.0, 0.0, 0);
    for step in 1..=steps {
        let own = all[if direction < 0 { zero - step } else { zero + step - 1 }];
        gain += own.difference(best.2.arg()) - usual * (1.0 + DEVIATIONS / own.0.sqrt());
        if gain > most {
            (most, shift) = (gain, direction * step as isize);
        }
    }
    shift
}
