//! Least squares at the pilots: each user's channel at some places along the band, in each burst.

use std::ops::Range;

use qchest_core::Complex32;
use qchest_wideband::{PilotSymbols, Region};

use super::Heard;

/// Users are told apart on as few neighbouring subcarriers as raise the noise of none by more than this factor.
const MOST_NOISE_GAIN: f32 = 100.0;

/// One user in one burst.
#[derive(Default)]
pub(super) struct Line {
    /// The middle of its burst.
    pub(super) time: f32,
    /// In subcarriers, rising. A cover code puts them between its own.
    pub(super) places: Vec<f32>,
    /// (places, N).
    pub(super) values: Vec<Complex32>,
    /// The noise at each, over that of an element.
    pub(super) noise_gains: Vec<f32>,
}

/// The lines of each of a region's users, in these `bursts` of the `values`.
pub(super) fn lines(
    pilots: &PilotSymbols,
    values: Heard,
    region: &Region,
    bursts: &[Range<usize>],
) -> Vec<Vec<Line>> {
    let mut all = Vec::from_iter(region.users.iter().map(|_| Vec::new()));
    for burst in bursts {
        let own = in_burst(pilots, values, &region.users, &region.elements[burst.clone()]);
        for (all, own) in all.iter_mut().zip(own).filter(|(_, own)| !own.places.is_empty()) {
            all.push(own);
        }
    }
    all
}

fn in_burst(pilots: &PilotSymbols, values: Heard, users: &[usize], burst: &[usize]) -> Vec<Line> {
    let time = pilots.time(burst) as f32;
    let mut lines = Vec::from_iter(users.iter().map(|_| Line { time, ..Line::default() }));
    let mut sorted = burst.to_vec();
    sorted.sort_by_key(|&element| pilots.subcarrier(element));
    let (mut start, mut end, mut own, mut inverse) = (0, 0, Vec::new(), Vec::new());
    for next in sorted.chunk_by(|&a, &b| pilots.subcarrier(a) == pilots.subcarrier(b)) {
        end += next.len();
        let block = &sorted[start..end];
        own.clear();
        own.extend(
            (0..users.len()).filter(|&u| block.iter().any(|&at| pilots.sends(users[u], at))),
        );
        let is_last = end == sorted.len() && own.iter().any(|&u| lines[u].places.is_empty());
        if block.len() < own.len() && !is_last {
            continue;
        }
        let (count, sent) = (own.len(), |u: usize, at: usize| pilots.of_user(users[own[u]])[at]);
        let inner =
            |u: usize, v: usize| block.iter().map(|&at| sent(u, at).conj() * sent(v, at)).sum();
        inverse.clear();
        inverse.extend((0..count * count).map(|at| -> Complex32 { inner(at / count, at % count) }));
        invert(&mut inverse, count);
        let gain = |u: usize| inverse[u * count + u].re;
        if !is_last && (0..count).any(|u| gain(u) * inner(u, u).re > MOST_NOISE_GAIN) {
            continue;
        }
        let place =
            block.iter().map(|&at| pilots.subcarrier(at) as f32).sum::<f32>() / block.len() as f32;
        for u in 0..count {
            let line = &mut lines[own[u]];
            let first = line.values.len();
            line.values.resize(first + values.antennas, Complex32::ZERO);
            for &at in block {
                let weight: Complex32 =
                    (0..count).map(|v| inverse[u * count + v] * sent(v, at).conj()).sum();
                line.values[first..]
                    .iter_mut()
                    .zip(values.element(pilots, at))
                    .for_each(|(h, y)| *h += weight * y);
            }
            line.places.push(place);
            line.noise_gains.push(gain(u));
        }
        start = end;
    }
    lines
}

/// Inverts a small Gram matrix in place. A trace of loading keeps a singular one finite.
fn invert(matrix: &mut [Complex32], size: usize) {
    (0..size).filter(|_| size > 1).for_each(|i| matrix[i * size + i] *= 1.0 + 100.0 * f32::EPSILON);
    for i in 0..size {
        let scale =
            std::mem::replace(&mut matrix[i * size + i], Complex32::ONE).re.max(1e-30).recip();
        matrix[i * size..][..size].iter_mut().for_each(|entry| *entry *= scale);
        for row in (0..size).filter(|&row| row != i) {
            let factor = std::mem::take(&mut matrix[row * size + i]);
            for column in 0..size {
                let change = factor * matrix[i * size + column];
                matrix[row * size + column] -= change;
            }
        }
    }
}
