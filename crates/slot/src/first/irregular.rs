//! Pilots that are no combs. Least squares tells their users apart, and straight lines carry that to even places.

use qchest_core::Complex32;
use qchest_wideband::{MOST_BURSTS, PilotSymbols, Region};

use super::{
    Heard,
    combs::{Comb, Combs, Strand},
    looks::{Line, lines},
    neighbours,
};

/// A lone pilot counts as a comb with so many times the period that it speaks for, which makes its channel flat.
const LONE_PERIODS: usize = 8;

/// Adds combs for the irregular users, and writes their `looks`.
pub(super) fn add_combs(
    pilots: &PilotSymbols,
    heard: Heard,
    combs: &mut Combs,
    looks: &mut Vec<Complex32>,
) {
    looks.clear();
    if combs.irregular.is_empty() {
        return;
    }
    for region in pilots.allocations() {
        if !region.users.iter().any(|user| combs.irregular.contains(user)) {
            continue;
        }
        let all = lines(pilots, heard, region, &region.runs(pilots, 1));
        let is_confused = region.confuses(pilots, &region.elements);
        for (&user, lines) in region.users.iter().zip(all) {
            if combs.irregular.contains(&user) && !lines.is_empty() {
                let comb = comb_of(region, (user, &lines), combs, looks);
                combs.all.extend((!comb.band.is_empty()).then_some(Comb { is_confused, ..comb }));
            }
        }
    }
    combs.all.sort_by_key(|comb| comb.user);
}

fn comb_of(
    region: &Region,
    (user, lines): (usize, &[Line]),
    combs: &mut Combs,
    looks: &mut Vec<Complex32>,
) -> Comb {
    let ends = |line: &Line| [line.places[0], line.places[line.places.len() - 1]];
    let length: f32 = lines.iter().map(ends).map(|[first, last]| last - first).sum();
    let gap = match lines.iter().map(|line| line.places.len() - 1).sum::<usize>() {
        0 => LONE_PERIODS * region.band.len(),
        gaps => ((length / gaps as f32).round() as usize).max(1),
    };
    let (start, antennas) = (combs.strands.len(), lines[0].values.len() / lines[0].places.len());
    for (index, line) in lines.iter().enumerate() {
        let [first, last] = ends(line).map(|place| place.round() as usize);
        let (count, burst) =
            (1 + (last - first + gap / 4) / gap, index / lines.len().div_ceil(MOST_BURSTS));
        combs.strands.push(Strand {
            row: 0,
            time: line.time,
            first,
            count,
            burst,
            given: Some(looks.len()),
        });
        for place in (first..).step_by(gap).take(count) {
            let (sides, share) = neighbours(&line.places, place as f32);
            let [left, right] = sides.map(|at| &line.values[at * antennas..][..antennas]);
            looks.extend(left.iter().zip(right).map(|(left, right)| left + (right - left) * share));
        }
    }
    let (gains, own) =
        (|| lines.iter().flat_map(|line| &line.noise_gains), &combs.strands[start..]);
    let first = own.iter().map(|strand| strand.first).min().unwrap_or(0);
    let last = own.iter().map(|strand| strand.first + (strand.count - 1) * gap).max().unwrap_or(0);
    let taken = combs.all.iter().filter(|comb| comb.user == user).map(|comb| comb.band.end).max();
    Comb {
        user,
        gap,
        strands: start..combs.strands.len(),
        span: first..last + 1,
        band: region.band.start.max(taken.unwrap_or(0))..region.band.end,
        given_gain: gains().sum::<f32>() / gains().count() as f32,
        roughness: lines.iter().map(roughness).sum::<f32>() / lines.len() as f32,
        is_confused: false,
    }
}

/// The mean square by which a look is off the line through its neighbours.
fn roughness(Line { places, values, .. }: &Line) -> f32 {
    let antennas = values.len() / places.len();
    let of_look = |(m, near): (usize, &[f32])| {
        let share = (near[1] - near[0]) / (near[2] - near[0]);
        let own = |step: usize, n: usize| values[(m + step) * antennas + n];
        (0..antennas)
            .map(|n| (own(1, n) - own(0, n) * (1.0 - share) - own(2, n) * share).norm_sqr())
            .sum::<f32>()
    };
    places.windows(3).enumerate().map(of_look).sum::<f32>() / values.len() as f32
}
