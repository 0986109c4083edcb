//! Finding the null carriers of measured channels, and the order of their subcarriers.
//!
//! A channel is smooth along the band. What a receiver reports on guard and DC carriers is not, and neither is the step from
//! the highest frequency to the lowest.

use qchest_core::{
    Complex32, Complex64, Result, SampleSource,
    internal::{stream, widen},
};

use super::View;

/// A set is looked at in so many stretches of so many rows.
const SURVEYED_ROWS: [usize; 2] = [8, 16];

// These were chosen on simulated channels with zeros, noise and junk on their null carriers.
/// Neighbours are not of one channel if their roughness is above this. Independent values have one.
const MOST_ROUGHNESS: f64 = 0.5;
/// Roughness says nothing if its median is above this, as it is for white channels.
const MOST_USUAL_ROUGHNESS: f64 = 0.2;
/// A smooth run of fewer subcarriers than this may be chance.
const LEAST_RUN: usize = 4;
/// A subcarrier is null if its power is below the first or above the second share of the usual one, which is the upper quartile.
const POWER_SHARES: [f64; 2] = [1e-3, 100.0];
/// Away from the edges and the middle, a rough one may be a fade. It is junk if it has so many times its neighbours' power.
const LEAST_SPIKE: f64 = 4.0;
/// A loud run of junk takes at most this share of the band.
const MOST_JUNK_SHARE: f64 = 0.1;
/// So many more nulls in the middle than at the edges are guard carriers.
const LEAST_GUARDS: usize = 4;
/// Otherwise the middle must be so many times as rough as the step between the edges.
const LEAST_ROUGHNESS_RATIO: f64 = 2.0;
/// Views are suspect if their subcarriers are rougher than the first of these, whatever their timing. They are so too if their
/// antennas are smoother than the second, and than their subcarriers.
const SUSPECT_ROUGHNESS: [f64; 2] = [0.6, 0.2];

/// How the subcarriers of some channels are stored.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Carriers {
    /// Whether each holds a channel, as they are stored.
    pub are_used: Vec<bool>,
    /// Whether DC comes first, as in the output of an FFT.
    pub is_fft_order: bool,
}

impl Carriers {
    /// So many, all in use, from the lowest frequency to the highest.
    pub fn tidy(subcarriers: usize) -> Self {
        Self { are_used: vec![true; subcarriers], is_fft_order: false }
    }

    /// Those of a set of (T, F·N) channels.
    pub fn of_source(channels: &dyn SampleSource, subcarriers: usize) -> Result<Self> {
        let ([stretches, each], count) = (SURVEYED_ROWS, channels.count());
        let start = |index: usize| index * count / stretches;
        let stretch = |index: usize| {
            stream::read(channels, start(index)..(start(index) + each).min(start(index + 1)))
        };
        let some = (0..stretches).map(stretch).collect::<Result<Vec<_>>>()?;
        let rows: Vec<&[Complex32]> = some.iter().flat_map(|block| block.rows()).collect();
        Ok(Self::find(&rows, [subcarriers, channels.width() / subcarriers]))
    }

    /// Those of some (F, N) channels.
    fn find(rows: &[&[Complex32]], [subcarriers, antennas]: [usize; 2]) -> Self {
        let rows: Vec<Row> = rows.iter().filter_map(|row| Row::new(row, antennas)).collect();
        if rows.is_empty() || subcarriers < 2 * LEAST_RUN {
            return Self::tidy(subcarriers);
        }
        let powers: Vec<f64> =
            (0..subcarriers).map(|f| rows.iter().map(|row| row.powers[f]).sum()).collect();
        let usual = usual_power(powers.iter().copied());
        let mut are_used: Vec<bool> = powers
            .iter()
            .map(|power| (POWER_SHARES[0]..POWER_SHARES[1]).contains(&(power / usual)))
            .collect();
        let steps: Vec<f64> = (1..subcarriers).map(|f| roughness(&rows, f - 1, f, 1)).collect();
        let is_typical = |f: usize| (usual / LEAST_SPIKE..usual * LEAST_SPIKE).contains(&powers[f]);
        let typical = (1..subcarriers).filter(|&f| is_typical(f - 1) && is_typical(f));
        if quantile(typical.map(|f| steps[f - 1]), 0.5) > MOST_USUAL_ROUGHNESS {
            return Self { are_used, is_fft_order: false };
        }

        let all: Vec<usize> = (0..subcarriers).collect();
        let mut is_rough = vec![false; subcarriers];
        for run in all.chunk_by(|&f, _| steps[f] < MOST_ROUGHNESS) {
            // Junk that stays the same may be smooth in itself, and a channel between close fades is short.
            let is_loud = run.iter().map(|&f| powers[f]).sum::<f64>()
                > LEAST_SPIKE * usual * run.len() as f64;
            let is_smooth = run.len() >= LEAST_RUN
                || run[1..].iter().any(|&f| steps[f - 1] < MOST_USUAL_ROUGHNESS);
            let is_junk = if is_loud {
                run.len() as f64 <= MOST_JUNK_SHARE * subcarriers as f64
            } else {
                !is_smooth
            };
            run.iter().for_each(|&f| is_rough[f] = is_junk);
        }
        for run in all.chunk_by(|&f, &g| is_rough[f] == is_rough[g]).filter(|run| is_rough[run[0]])
        {
            let (first, end) = (run[0], run[run.len() - 1] + 1);
            let is_usual_place =
                first == 0 || end == subcarriers || (first..=end).contains(&(subcarriers / 2));
            for &f in run {
                are_used[f] &=
                    !is_usual_place && powers[f] < LEAST_SPIKE * powers[first - 1].max(powers[end]);
            }
        }
        if !are_used.contains(&true) {
            return Self::tidy(subcarriers);
        }
        Self { is_fft_order: is_fft_order(&rows, &are_used), are_used }
    }

    /// Whether these views seem to have other axes than subcarriers and then antennas.
    pub fn are_axes_suspect(views: &[View]) -> bool {
        // The roughness between values so far apart, if each view may turn in its own way and if all turn alike.
        let rough = |step: usize, is_pair: &dyn Fn(usize) -> bool| {
            let (mut each, mut all, mut energy) = (0.0, Complex64::ZERO, f64::MIN_POSITIVE);
            for view in views {
                let (values, is_seen) =
                    (view.values(), |at: usize| view.weights[at / view.antennas()] > 0.0);
                let pairs = || {
                    (step..values.len())
                        .filter(|&at| is_pair(at) && is_seen(at) && is_seen(at - step))
                        .map(|at| (widen(values[at - step]), widen(values[at])))
                };
                let product: Complex64 = pairs().map(|(a, b)| a.conj() * b).sum();
                (each, all) = (each + product.norm(), all + product);
                energy += pairs().map(|(a, b)| a.norm() * b.norm()).sum::<f64>();
            }
            [each, all.norm()].map(|likeness| 1.0 - likeness / energy)
        };
        let Some(antennas) = views.first().map(View::antennas) else { return false };
        let ([at_best, along_band], [_, along_array]) =
            (rough(antennas, &|_| true), rough(1, &|at| at % antennas > 0));
        at_best > SUSPECT_ROUGHNESS[0]
            || (antennas >= 2 * LEAST_RUN
                && along_array < SUSPECT_ROUGHNESS[1].min(0.5 * along_band))
    }

    /// By so many places to the left, so many subcarriers in FFT order turn into ascending ones.
    pub fn fft_shift(subcarriers: usize) -> usize {
        subcarriers.div_ceil(2)
    }
}

/// Whether the band joins better around its stored ends than across its middle.
fn is_fft_order(rows: &[Row], are_used: &[bool]) -> bool {
    let count = are_used.len();
    // The roughness between the used subcarriers on either side of a place, and their distance.
    let across = |place: usize| {
        let below = (1..=count).find(|d| are_used[(place + count - d) % count]).unwrap_or(1);
        let above = (0..count).find(|d| are_used[(place + d) % count]).unwrap_or(0);
        (
            roughness(
                rows,
                (place + count - below) % count,
                (place + above) % count,
                below + above,
            ),
            below + above,
        )
    };
    let ((of_ends, end_gap), (of_middle, middle_gap)) =
        (across(0), across(Carriers::fft_shift(count)));
    // Roughness grows with the square of a small distance.
    let per_step = |roughness: f64, gap: usize| roughness / (gap * gap) as f64;
    of_ends < of_middle
        && (middle_gap >= end_gap + LEAST_GUARDS
            || per_step(of_middle, middle_gap)
                > LEAST_ROUGHNESS_RATIO * per_step(of_ends, end_gap) + f64::from(f32::EPSILON))
}

/// One channel, scaled so that its usual subcarrier has a power of one.
struct Row<'a> {
    values: &'a [Complex32],
    powers: Vec<f64>,
    scale: f64,
    /// The usual turn from one subcarrier to the next, which its timing sets.
    turn: f64,
}

impl<'a> Row<'a> {
    fn new(values: &'a [Complex32], antennas: usize) -> Option<Self> {
        let carriers = || values.chunks_exact(antennas);
        let powers = || carriers().map(|own| inner(own, own).re);
        let scale = usual_power(powers()).recip();
        let steps = carriers().zip(carriers().skip(1)).map(|(a, b)| inner(a, b));
        let turn =
            steps.map(|step| step / step.norm().max(f64::MIN_POSITIVE)).sum::<Complex64>().arg();
        scale.is_finite().then(|| Self {
            values,
            powers: powers().map(|power| power * scale).collect(),
            scale,
            turn,
        })
    }

    fn at(&self, subcarrier: usize) -> &[Complex32] {
        let antennas = self.values.len() / self.powers.len();
        &self.values[subcarrier * antennas..][..antennas]
    }
}

/// The energy of the difference between two subcarriers that are taken to be a `distance` apart, over their own.
fn roughness(rows: &[Row], low: usize, high: usize, distance: usize) -> f64 {
    let likeness = |row: &Row| {
        row.scale
            * (inner(row.at(low), row.at(high)) * Complex64::cis(-row.turn * distance as f64)).re
    };
    let energy: f64 = rows.iter().map(|row| row.powers[low] + row.powers[high]).sum();
    1.0 - 2.0 * rows.iter().map(likeness).sum::<f64>() / energy.max(f64::MIN_POSITIVE)
}

fn inner(a: &[Complex32], b: &[Complex32]) -> Complex64 {
    a.iter().zip(b).map(|(&a, &b)| widen(a).conj() * widen(b)).sum()
}

fn usual_power(powers: impl Iterator<Item = f64>) -> f64 {
    quantile(powers.filter(|power| *power > 0.0), 0.75)
}

/// Zero if there are no values.
fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted.get((share * sorted.len() as f64) as usize).copied().unwrap_or(0.0)
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use qchest_core::{
        Seed,
        internal::{narrow, random},
    };

    use super::*;

    /// 40 channels of three rays on 64 subcarriers and one antenna, up to 12 samples late, with `junk` on the `nulls`.
    fn found(nulls: &[usize], junk: f64, in_fft_order: bool) -> Carriers {
        let rng = &mut random::rng(Seed::new(2));
        let row = |t: usize| {
            let rays =
                [0.0, 0.7, 2.4].map(|delay| (delay + 0.3 * t as f64, random::complex_normal(rng)));
            let at = |f: usize| match nulls.contains(&f) {
                true => junk * random::complex_normal(rng),
                false => rays
                    .iter()
                    .map(|(delay, gain)| gain * Complex64::cis(-TAU * delay * f as f64 / 64.0))
                    .sum(),
            };
            let mut row: Vec<Complex32> = (0..64).map(at).map(narrow).collect();
            row.rotate_right(if in_fft_order { 32 } else { 0 });
            row
        };
        let rows: Vec<_> = (0..40).map(row).collect();
        Carriers::find(&Vec::from_iter(rows.iter().map(Vec::as_slice)), [64, 1])
    }

    #[test]
    fn nulls_and_order_are_found_whatever_the_junk() {
        let wifi = [0, 1, 2, 3, 4, 5, 32, 59, 60, 61, 62, 63];
        for nulls in [&[][..], &[32], &[31, 32, 33], &wifi[..6], &wifi] {
            for (junk, is_fft_order) in
                [0.0, 0.1, 1.5, 30.0].into_iter().flat_map(|junk| [(junk, false), (junk, true)])
            {
                let mut are_used: Vec<bool> = (0..64).map(|f| !nulls.contains(&f)).collect();
                are_used.rotate_right(if is_fft_order { 32 } else { 0 });
                assert_eq!(
                    found(nulls, junk, is_fft_order),
                    Carriers { are_used, is_fft_order },
                    "{nulls:?} {junk}"
                );
            }
        }
    }
}
