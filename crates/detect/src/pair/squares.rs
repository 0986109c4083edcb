//! A pair who both send square QAM.
//!
//! Given the first one's symbol, the two axes of the second are independent. So one pass over the first one's points, with a sum
//! over the levels of each of those axes, weighs all pairs of symbols. That gives the chance of every level of both users.
//! Where the symbols stand clear of the noise, the likeliest pair alone decides each such sum, and is found in a third of the time.

use std::f32::consts::{LN_2, LOG2_E};

use pulp::{Simd, WithSimd};
use qchest_core::internal::{LANES, simd};

use super::Side;
use crate::{
    constellation::Shape,
    evidence::Evidence,
    lanes::{Pairs, Reals},
    points::MOST_PRIOR,
    square::step,
};

/// With more bits in the smaller constellation, or in the larger, EP is faster.
const MOST_BITS: [usize; 2] = [6, 8];
/// A weight is at least 2 to this power, so that the product of two is a normal number.
const LEAST_EXPONENT: f32 = -63.0;
/// With this added to an exponent, the sum's mantissa holds the bits of two to that power, but for a shift.
const BIAS: f32 = 512.0 + 127.0;
const SHIFT: u32 = 9;

/// Symbols stand clear if their squared distance is so many times the noise. Chosen for a loss of under 0.02 dB on simulated slots.
const LEAST_CLEARANCE: f32 = 4.0;

/// The memory that the largest pair takes.
pub(super) const MOST_ROOM: usize = (2 << MOST_BITS[0]) * ((1 << (MOST_BITS[1] / 2)) + 2);

impl Side<'_> {
    /// With this distance between its symbols.
    #[inline(always)]
    fn is_clear(&self, step: f32) -> bool {
        let least = LEAST_CLEARANCE / (step * step);
        self.priors.is_empty()
            && !self
                .evidence
                .precision
                .map(|own| if own < least { own } else { 0.0 })
                .is_any_positive()
    }
}

/// Whether it serves these, of which the smaller is first.
pub(super) fn serves(pair: [&crate::Constellation; 2]) -> bool {
    pair.iter()
        .zip(MOST_BITS)
        .all(|(own, most)| own.bits() <= most && !matches!(own.shape, Shape::Any(_)))
}

/// For a pair that it serves.
#[inline(always)]
pub(super) fn write_llrs(sides: [Side; 2], coupling: Pairs, room: &mut Vec<Reals>) {
    use Shape::{Eight, Four, Sixteen, Two};
    macro_rules! run {
        ($($outer:ident $inner:ident),+) => {
            match (&sides[0].constellation.shape, &sides[1].constellation.shape) {
                $(($outer(outer), $inner(inner)) => {
                    if sides[0].is_clear(step(outer)) && sides[1].is_clear(step(inner)) {
                        simd::instruction_set().dispatch(Likeliest { outer, inner, sides, coupling })
                    } else {
                        simd::instruction_set().dispatch(Job { outer, inner, sides, coupling, room })
                    }
                })+
                _ => debug_assert!(false, "it serves no such pair"),
            }
        };
    }
    run!(Two Two, Two Four, Two Eight, Two Sixteen, Four Four, Four Eight, Four Sixteen, Eight Eight, Eight Sixteen);
}

/// For A levels on each axis of the first user, and B of the second.
struct Job<'a, const A: usize, const B: usize> {
    outer: &'a [f32; A],
    inner: &'a [f32; B],
    sides: [Side<'a>; 2],
    coupling: Pairs,
    room: &'a mut Vec<Reals>,
}

impl<const A: usize, const B: usize> WithSimd for Job<'_, A, B> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { outer, inner, sides: [mut first, mut second], coupling, room } = self;
        // For each axis of the second user and each point of the first: the levels' weights, their sum, and the log that they are over.
        let size = A * A * (B + 2);
        room.resize(room.len().max(2 * size), Reals::default());
        let (of_re, of_im) =
            S::as_mut_simd_f32s(bytemuck::cast_slice_mut(room)).0[..2 * size].split_at_mut(size);
        let zero = simd.splat_f32s(0.0);
        for part in 0..LANES / S::F32_LANES {
            // All logs are to the base of two.
            let (own, base) = (
                logs(simd, outer, (&first.evidence, first.priors), part),
                logs(simd, inner, (&second.evidence, second.priors), part),
            );
            let re = simd.mul_f32s(vector::<S>(&coupling.re, part), simd.splat_f32s(-2.0 * LOG2_E));
            let im = simd.mul_f32s(vector::<S>(&coupling.im, part), simd.splat_f32s(-2.0 * LOG2_E));
            weigh_levels(simd, (outer, [re, simd.neg_f32s(im)]), (inner, &base[0]), of_re);
            weigh_levels(simd, (outer, [im, re]), (inner, &base[1]), of_im);

            let mut top = simd.splat_f32s(f32::MIN);
            for a in 0..A {
                for b in 0..A {
                    let at = (a * A + b) * (B + 2) + B + 1;
                    of_re[at] = simd.add_f32s(
                        simd.add_f32s(own[0][a], own[1][b]),
                        simd.add_f32s(of_re[at], of_im[at]),
                    );
                    top = simd.max_f32s(top, of_re[at]);
                }
            }

            let (mut of_first, mut of_second) = ([[zero; A]; 2], [[zero; B]; 2]);
            for (point, (re, im)) in
                of_re.chunks_exact(B + 2).zip(of_im.chunks_exact(B + 2)).enumerate()
            {
                let weight = power(
                    simd,
                    simd.add_f32s(simd.sub_f32s(re[B + 1], top), simd.splat_f32s(BIAS)),
                );
                let (with_re, with_im) =
                    (simd.mul_f32s(weight, re[B]), simd.mul_f32s(weight, im[B]));
                for c in 0..B {
                    of_second[0][c] = simd.mul_add_e_f32s(re[c], with_im, of_second[0][c]);
                    of_second[1][c] = simd.mul_add_e_f32s(im[c], with_re, of_second[1][c]);
                }
                let (a, b) = (point / A % A, point % A);
                of_first[0][a] = simd.mul_add_e_f32s(with_re, im[B], of_first[0][a]);
                of_first[1][b] = simd.mul_add_e_f32s(with_re, im[B], of_first[1][b]);
            }
            write_bits(simd, &of_first, &mut first, part);
            write_bits(simd, &of_second, &mut second, part);
        }
    }
}

/// The same by the likeliest pairs, with no priors.
struct Likeliest<'a, const A: usize, const B: usize> {
    outer: &'a [f32; A],
    inner: &'a [f32; B],
    sides: [Side<'a>; 2],
    coupling: Pairs,
}

impl<const A: usize, const B: usize> WithSimd for Likeliest<'_, A, B> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { outer, inner, sides: [mut first, mut second], coupling } = self;
        for part in 0..LANES / S::F32_LANES {
            let [re, im] = [vector::<S>(&coupling.re, part), vector::<S>(&coupling.im, part)];
            write_likeliest::<S, A, B>(simd, (outer, &mut first), (inner, &second), [re, im], part);
            write_likeliest::<S, B, A>(
                simd,
                (inner, &mut second),
                (outer, &first),
                [re, simd.neg_f32s(im)],
                part,
            );
        }
    }
}

/// Writes the LLRs of one `side`. Each of its points meets the nearest of the `other`, which has B levels on each axis.
///
/// Under a pull z, the nearest level has the log |z| + 2·Σ max(|z|, edge) but for a constant, with an edge between each two positive levels.
#[inline(always)]
fn write_likeliest<S: Simd, const A: usize, const B: usize>(
    simd: S,
    (outer, side): (&[f32; A], &mut Side),
    (inner, other): (&[f32; B], &Side),
    [re, im]: [S::f32s; 2],
    part: usize,
) {
    let (own, step, lowest) =
        (logs(simd, outer, (&side.evidence, &[]), part), step(inner), simd.splat_f32s(f32::MIN));
    let (Evidence { pull, precision }, scale) = (&other.evidence, simd.splat_f32s(LOG2_E * step));
    let (mut edges, mut of_re, mut of_im) = ([lowest; B], [[lowest; A]; 2], [[lowest; A]; 2]);
    for (index, edge) in edges.iter_mut().enumerate().take(B / 2).skip(1) {
        *edge = simd.mul_f32s(
            vector::<S>(precision, part),
            simd.splat_f32s(LOG2_E * step * step * index as f32),
        );
    }
    let (re, im) = (simd.mul_f32s(re, scale), simd.mul_f32s(im, scale));
    for (index, &level) in outer.iter().enumerate() {
        (of_im[0][index], of_im[1][index]) =
            (simd.mul_f32s(im, simd.splat_f32s(level)), simd.mul_f32s(re, simd.splat_f32s(level)));
        of_re[0][index] =
            simd.sub_f32s(simd.mul_f32s(vector::<S>(&pull.re, part), scale), of_im[1][index]);
        of_re[1][index] =
            simd.sub_f32s(simd.mul_f32s(vector::<S>(&pull.im, part), scale), of_im[0][index]);
    }
    let (mut of_re_levels, mut of_im_levels) = ([lowest; A], [lowest; A]);
    for a in 0..A {
        let mut top = lowest;
        for b in 0..A {
            let along_re = simd.abs_f32s(simd.add_f32s(of_re[0][a], of_im[0][b]));
            let along_im = simd.abs_f32s(simd.sub_f32s(of_re[1][a], of_im[1][b]));
            let mut total = simd.add_f32s(simd.add_f32s(along_re, along_im), own[1][b]);
            for &edge in &edges[1..B / 2] {
                total = tilted(
                    simd,
                    total,
                    2.0,
                    simd.add_f32s(simd.max_f32s(along_re, edge), simd.max_f32s(along_im, edge)),
                );
            }
            top = simd.max_f32s(top, total);
            of_im_levels[b] = simd.max_f32s(of_im_levels[b], simd.add_f32s(total, own[0][a]));
        }
        of_re_levels[a] = simd.add_f32s(top, own[0][a]);
    }
    for (axis, tops) in [of_re_levels, of_im_levels].iter().enumerate() {
        for j in 0..A.ilog2() as usize {
            let mut bests = [lowest; 2];
            for (index, &top) in tops.iter().enumerate() {
                bests[index >> j & 1] = if index & !(1 << j) == 0 {
                    top
                } else {
                    simd.max_f32s(bests[index >> j & 1], top)
                };
            }
            let llr = simd.mul_f32s(simd.sub_f32s(bests[1], bests[0]), simd.splat_f32s(LN_2));
            S::as_mut_simd_f32s(&mut side.llrs[2 * j + axis].0).0[part] = llr;
        }
    }
}

/// Writes the `rows` of one axis of the second user, which has these `logs` alone. Each part of the first one's point adds its own `pull`.
#[inline(always)]
fn weigh_levels<S: Simd, const A: usize, const B: usize>(
    simd: S,
    (outer, pulls): (&[f32; A], [S::f32s; 2]),
    (inner, logs): (&[f32; B], &[S::f32s; B]),
    rows: &mut [S::f32s],
) {
    for (rows, &a) in rows.chunks_exact_mut(A * (B + 2)).zip(outer) {
        let of_a = simd.mul_f32s(pulls[0], simd.splat_f32s(a));
        for (row, &b) in rows.chunks_exact_mut(B + 2).zip(outer) {
            let (pull, mut own) = (tilted(simd, of_a, b, pulls[1]), *logs);
            for c in 0..B {
                own[c] = tilted(simd, logs[c], inner[c], pull);
            }
            let top = fold(
                own,
                #[inline(always)]
                |a, b| simd.max_f32s(a, b),
            );
            let offset = simd.sub_f32s(simd.splat_f32s(BIAS), top);
            for c in 0..B {
                own[c] = power(simd, simd.add_f32s(own[c], offset));
                row[c] = own[c];
            }
            (row[B], row[B + 1]) = (
                fold(
                    own,
                    #[inline(always)]
                    |a, b| simd.add_f32s(a, b),
                ),
                top,
            );
        }
    }
}

/// Joins a power of two of values in pairs, so that few wait for each other.
#[inline(always)]
fn fold<T: Copy, const COUNT: usize>(mut values: [T; COUNT], join: impl Fn(T, T) -> T) -> T {
    for shift in 1..COUNT.ilog2() + 1 {
        for at in 0..COUNT >> shift {
            values[at] = join(values[at], values[at + (COUNT >> shift)]);
        }
    }
    values[0]
}

#[inline(always)]
fn vector<S: Simd>(lanes: &Reals, part: usize) -> S::f32s {
    S::as_simd_f32s(&lanes.0).0[part]
}

/// log + level·pull.
#[inline(always)]
fn tilted<S: Simd>(simd: S, log: S::f32s, level: f32, pull: S::f32s) -> S::f32s {
    simd.mul_add_e_f32s(simd.splat_f32s(level), pull, log)
}

/// Two to the power of an exponent that has the [`BIAS`]. It follows straight lines between whole exponents, which is 6 % off at most.
#[inline(always)]
fn power<S: Simd>(simd: S, biased: S::f32s) -> S::f32s {
    // As integers they are in the same order, and more of the processor's units can compare those.
    let least = simd.splat_i32s((BIAS + LEAST_EXPONENT).to_bits() as i32);
    let bits = simd.transmute_u32s_i32s(simd.max_i32s(simd.transmute_i32s_f32s(biased), least));
    simd.transmute_f32s_u32s(simd.wrapping_dyn_shl_u32s(bits, simd.splat_u32s(SHIFT)))
}

/// The inverse of that, with a bias of its own.
#[inline(always)]
fn exponent<S: Simd>(simd: S, weight: S::f32s) -> S::f32s {
    let bits = simd.wrapping_dyn_shr_u32s(simd.transmute_u32s_f32s(weight), simd.splat_u32s(SHIFT));
    simd.transmute_f32s_u32s(simd.or_u32s(bits, simd.splat_u32s(512f32.to_bits())))
}

#[inline(always)]
fn prior<S: Simd>(simd: S, lanes: &Reals, part: usize) -> S::f32s {
    let least = simd.max_f32s(vector::<S>(lanes, part), simd.splat_f32s(-MOST_PRIOR));
    simd.min_f32s(least, simd.splat_f32s(MOST_PRIOR))
}

/// For each axis and level, the log of what speaks for it alone.
#[inline(always)]
fn logs<S: Simd, const LEVELS: usize>(
    simd: S,
    levels: &[f32; LEVELS],
    (evidence, priors): (&Evidence, &[Reals]),
    part: usize,
) -> [[S::f32s; LEVELS]; 2] {
    let (Evidence { pull, precision }, mut logs) = (evidence, [[simd.splat_f32s(0.0); LEVELS]; 2]);
    for (axis, pull) in [&pull.re, &pull.im].into_iter().enumerate() {
        for (log, level) in logs[axis].iter_mut().zip(levels) {
            let cost = simd
                .mul_f32s(vector::<S>(precision, part), simd.splat_f32s(-LOG2_E * level * level));
            *log = tilted(simd, cost, 2.0 * LOG2_E * level, vector::<S>(pull, part));
        }
        for j in 0..priors.len() / 2 {
            let prior = prior(simd, &priors[2 * j + axis], part);
            for (index, log) in logs[axis].iter_mut().enumerate() {
                *log = tilted(simd, *log, LOG2_E * (index >> j & 1) as f32, prior);
            }
        }
    }
    logs
}

/// From the weight of each axis and level.
#[inline(always)]
fn write_bits<S: Simd, const LEVELS: usize>(
    simd: S,
    weights: &[[S::f32s; LEVELS]; 2],
    side: &mut Side,
    part: usize,
) {
    for (axis, weights) in weights.iter().enumerate() {
        for j in 0..LEVELS.ilog2() as usize {
            let mut sums = [simd.splat_f32s(0.0); 2];
            for (index, &weight) in weights.iter().enumerate() {
                sums[index >> j & 1] = simd.add_f32s(sums[index >> j & 1], weight);
            }
            let gap = simd.sub_f32s(exponent(simd, sums[1]), exponent(simd, sums[0]));
            let mut llr = simd.mul_f32s(gap, simd.splat_f32s(LN_2));
            if let Some(given) = side.priors.get(2 * j + axis) {
                llr = simd.sub_f32s(llr, prior(simd, given, part));
            }
            S::as_mut_simd_f32s(&mut side.llrs[2 * j + axis].0).0[part] = llr;
        }
    }
}
