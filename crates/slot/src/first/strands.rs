//! A strand's *looks* at the channel: its elements over their pilots.

use qchest_core::Complex32;

use super::{
    Given,
    combs::{Comb, Strand},
};

/// So many looks on either side show how the channel turns there, and how well a look is predicted.
const BRIDGE_REACH: usize = 4;
/// So many pilots show whether two strands have the same.
const TELLING_PILOTS: usize = 32;
/// DC has an offset if it misses its prediction by so many times more than they do.
const LEAST_OFFSET: f32 = 20.0;

/// Writes a strand's elements over their pilots to (N, size) `lines`, and then zeros. Gives their noise over that of an element.
pub(super) fn write_looks(
    given: &Given,
    (comb, strand): (&Comb, &Strand),
    lines: &mut [Complex32],
) -> f32 {
    let (antennas, size) = (given.heard.antennas, lines.len() / given.heard.antennas);
    lines.chunks_exact_mut(size).for_each(|line| line[strand.count..].fill(Complex32::ZERO));
    if let Some(start) = strand.given {
        for (m, looks) in given.looks[start..].chunks_exact(antennas).take(strand.count).enumerate()
        {
            looks.iter().enumerate().for_each(|(n, look)| lines[n * size + m] = *look);
        }
        return comb.given_gain;
    }
    let pilots = &given.pilots.of_user(comb.user)[strand.row * given.pilots.subcarriers()..];
    let (values, mut gain) = (given.heard.symbol(given.pilots, strand.row), 0.0);
    let places = || (0..strand.count).map(|m| strand.first + m * comb.gap);
    for (m, f) in places().enumerate() {
        let own = pilots[f].norm_sqr().max(f32::MIN_POSITIVE).recip();
        let inverse = pilots[f].conj() * own;
        gain += own;
        for (line, y) in lines.chunks_exact_mut(size).zip(&values[f * antennas..][..antennas]) {
            line[m] = y * inverse;
        }
    }
    bridge(given, (comb, strand), lines);
    gain / strand.count as f32
}

/// Moves the looks of (N, size) `lines` towards what their neighbours predict, if they are on a loud subcarrier. That is one that Follow
/// has found, or DC where it is far from its neighbours.
fn bridge(given: &Given, (comb, strand): (&Comb, &Strand), lines: &mut [Complex32]) {
    let (size, dc) = (lines.len() / given.heard.antennas, given.pilots.subcarriers() / 2);
    let is_offset = |&m: &usize| {
        let of_line = |line: &[Complex32], at: usize| {
            (line[at] - predicted(&line[..strand.count], at, m)).norm_sqr()
        };
        let miss = |at: usize| lines.chunks_exact(size).map(|line| of_line(line, at)).sum::<f32>();
        let others = (m.saturating_sub(BRIDGE_REACH)..strand.count.min(m + BRIDGE_REACH + 1))
            .filter(|other| other.abs_diff(m) > 2);
        others.clone().count() >= BRIDGE_REACH
            && miss(m) * others.clone().count() as f32
                > LEAST_OFFSET * others.map(miss).sum::<f32>()
    };
    let on_dc =
        dc.checked_sub(strand.first).filter(|gap| gap % comb.gap == 0).map(|gap| gap / comb.gap);
    let of_offset = on_dc.filter(|&m| m < strand.count).filter(is_offset).map(|m| (m, 0.0));
    let of_spurs = given
        .quiet
        .iter()
        .skip(strand.first)
        .step_by(comb.gap)
        .take(strand.count)
        .copied()
        .enumerate();
    for (m, gain) in of_spurs.filter(|(_, gain)| *gain < 1.0).chain(of_offset) {
        for line in lines.chunks_exact_mut(size) {
            let predicted = predicted(&line[..strand.count], m, m);
            line[m] = predicted + (line[m] - predicted) * gain * gain;
        }
    }
}

/// A look from its neighbours, without the mean turn on both sides of a `loud` one.
fn predicted(line: &[Complex32], m: usize, loud: usize) -> Complex32 {
    let sides = [
        &line[loud.saturating_sub(BRIDGE_REACH)..loud],
        &line[loud + 1..line.len().min(loud + 1 + BRIDGE_REACH)],
    ];
    let turn: Complex32 =
        sides.iter().flat_map(|side| side.windows(2)).map(|pair| pair[1] * pair[0].conj()).sum();
    let turn =
        if turn.norm_sqr().is_normal() { turn / turn.norm_sqr().sqrt() } else { Complex32::ONE };
    let near =
        |steps: i32| Some(line.get(m.checked_add_signed(steps as isize)?)? * turn.powi(-steps));
    match [-2, -1, 1, 2].map(near) {
        [Some(a), Some(b), Some(c), Some(d)] => (4.0 * (b + c) - a - d) / 6.0,
        [_, Some(b), Some(c), _] => 0.5 * (b + c),
        [Some(far), Some(next), None, _] | [_, None, Some(next), Some(far)] => 2.0 * next - far,
        _ => line[m],
    }
}

/// Whether the first and the last of a comb's strands have pilots that are far from alike.
pub(super) fn are_varied(given: &Given, (comb, strands): (&Comb, &[Strand])) -> bool {
    let pilots = |strand: &Strand| {
        let row = &given.pilots.of_user(comb.user)
            [strand.row * given.pilots.subcarriers() + strand.first..];
        row.iter().step_by(comb.gap).take(strand.count.min(TELLING_PILOTS))
    };
    let pairs = pilots(&strands[0])
        .zip(pilots(&strands[strands.len() - 1]))
        .map(|(first, last)| first * last.conj());
    let (sum, sizes) = pairs.fold((Complex32::ZERO, 0.0), |(sum, sizes), own| {
        (sum + own, sizes + own.norm_sqr().sqrt())
    });
    strands[0].given.is_none() && sum.norm_sqr() < 0.5 * sizes * sizes
}
