//! The DFT between the first few delays on a circle and some of its subcarriers.
//!
//! The subcarriers are dealt out to *lines* by their remainder. Each line then takes a shorter FFT, between delays that are turned
//! for that remainder. A comb leaves lines empty, and a large prime factor of the circle, as the 13 of NR's full carrier, needs no
//! slow FFT of its own.

use std::{cell::RefCell, f64::consts::TAU, rc::Rc};

use qchest_core::{
    Complex32, Geometry,
    internal::{Dft, Recent, Table, rough_part, simd, write_turns},
};

/// A prime factor is dealt out if that takes at most so many turns for each point of the FFT, which costs about as much.
const MOST_TURNS_PER_POINT: usize = 6;
/// A comb is used if it leaves at least so many points. Fewer would not fill a vector.
const LEAST_POINTS: usize = 8;
/// Each thread keeps so many plans. A slot's bursts and the rounds of its loop use the same ones, and so do most slots.
const KEPT_PLANS: usize = 16;

/// With the kernel e^(−j2π·f·d/size) from a delay d to a subcarrier f.
pub(crate) struct BandDft {
    plan: Rc<Plan>,
    dft: Dft<f32>,
    lines: Vec<Complex32>,
}

struct Plan {
    size: usize,
    subcarriers: Vec<usize>,
    /// Each subcarrier's among the lines, and their length.
    places: Vec<usize>,
    length: usize,
    /// (lines, delays): the kernel at each line's first subcarrier.
    turns: Table,
}

impl Plan {
    fn new(size: usize, subcarriers: &[usize], delays: usize) -> Self {
        let gaps = subcarriers.windows(2).map(|pair| pair[0].abs_diff(pair[1]));
        let comb = gaps.fold(size, |comb, gap| if gap == comb { comb } else { divisor(comb, gap) });
        let comb = if size / comb < LEAST_POINTS { 1 } else { comb };
        let count = Some(rough_part(size / comb))
            .filter(|count| count * delays <= MOST_TURNS_PER_POINT * size / comb)
            .unwrap_or(1);
        let (first, length) = (subcarriers.first().map_or(0, |f| f % comb), size / comb / count);
        let mut turns = Table::zeros(count, delays);
        for line in 0..count {
            write_turns(-TAU * (first + comb * line) as f64 / size as f64, turns.row_mut(line));
        }
        // Most follow the one before on the comb, and need no division.
        let (mut next, mut line, mut point) = (first, 0, 0);
        let place = |&f: &usize| {
            if f != next {
                (line, point) = (f / comb % count, f / comb / count);
            }
            let place = line * length + point;
            (next, line, point) = if line + 1 < count {
                (f + comb, line + 1, point)
            } else {
                (f + comb, 0, point + 1)
            };
            place
        };
        let places = subcarriers.iter().map(place).collect();
        Self { size, subcarriers: subcarriers.into(), places, length, turns }
    }
}

impl BandDft {
    /// For so many `delays`. The `subcarriers` are below the `size`; they may repeat, and come in any order.
    pub(crate) fn new(size: usize, subcarriers: &[usize], delays: usize) -> Self {
        thread_local!(static RECENT: RefCell<Recent<Rc<Plan>, KEPT_PLANS>> = RefCell::default());
        let fits = |plan: &Rc<Plan>| {
            (plan.size, plan.turns.columns()) == (size, delays) && plan.subcarriers == subcarriers
        };
        let new = || Rc::new(Plan::new(size, subcarriers, delays));
        let plan = RECENT.with_borrow_mut(|recent| recent.get(fits, new).clone());
        Self {
            dft: Dft::new(Geometry::signal(plan.length)),
            lines: bytemuck::zeroed_vec(plan.turns.rows() * plan.length),
            plan,
        }
    }

    /// Gives each subcarrier's sum of the first delays with these `gains`.
    pub(crate) fn synthesise(&mut self, gains: &[Complex32]) -> impl Iterator<Item = Complex32> {
        let Plan { ref places, length, ref turns, .. } = *self.plan;
        self.lines.fill(Complex32::ZERO);
        for (index, line) in self.lines.chunks_exact_mut(length).enumerate() {
            for (gains, turns) in gains.chunks(length).zip(turns.row(index).chunks(length)) {
                simd::add_products::<false>(line, turns, gains);
            }
        }
        self.dft.forward(&mut self.lines);
        let lines = &self.lines[..];
        places.iter().map(move |&place| lines[place])
    }

    /// Adds to the first delays' `sums` their inner products with these `values` of the subcarriers.
    pub(crate) fn correlate(
        &mut self,
        values: impl Iterator<Item = Complex32>,
        sums: &mut [Complex32],
    ) {
        let Plan { ref places, length, ref turns, .. } = *self.plan;
        let lines = &mut self.lines[..];
        lines.fill(Complex32::ZERO);
        places.iter().zip(values).for_each(|(&place, value)| lines[place] += value);
        self.dft.inverse(lines);
        for (index, line) in lines.chunks_exact(length).enumerate() {
            for (sums, turns) in sums.chunks_mut(length).zip(turns.row(index).chunks(length)) {
                simd::add_products::<true>(sums, turns, line);
            }
        }
    }
}

/// The greatest common one.
fn divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use qchest_core::{
        Complex64,
        internal::{narrow, widen},
    };

    use super::*;

    #[test]
    fn both_directions_equal_their_sums() {
        let cases: [(usize, Vec<usize>, usize); 12] = [
            (312, (0..156).collect(), 40),
            (312, (1..156).step_by(2).chain((1..156).step_by(2)).collect(), 50),
            (312, (3..156).step_by(4).filter(|f| f % 7 != 0).rev().collect(), 700),
            (2 * 101, (0..101).collect(), 90),
            (2 * 17 * 19, (5..300).step_by(19).collect(), 3),
            // Each of these must not get the plan of the one before.
            (48, vec![7], 9),
            (96, vec![7], 9),
            (96, vec![8], 9),
            (96, vec![8], 96),
            (96, vec![7], 96),
            (96, Vec::new(), 96),
            (2, vec![0], 16),
        ];
        for (size, subcarriers, delays) in cases {
            let kernel = |f: usize, d: usize| Complex64::cis(-TAU * (f * d) as f64 / size as f64);
            let value = |i: usize| Complex32::cis((i * i % 97) as f32);
            let mut dft = BandDft::new(size, &subcarriers, delays);
            let gains = Vec::from_iter((0..delays).map(value));
            for (found, &f) in dft.synthesise(&gains).zip(&subcarriers) {
                let sum = (0..delays).map(|d| kernel(f, d) * widen(gains[d])).sum();
                assert!((found - narrow(sum)).norm() < 1e-4, "{size}, {f}");
            }
            let mut sums = vec![Complex32::ZERO; delays];
            dft.correlate((0..).map(value), &mut sums);
            for (d, found) in sums.into_iter().enumerate() {
                let term = |(m, &f): (usize, &usize)| kernel(f, d).conj() * widen(value(m));
                let sum = subcarriers.iter().enumerate().map(term).sum();
                assert!((found - narrow(sum)).norm() < 1e-4, "{size}, {d}");
            }
        }
    }
}
