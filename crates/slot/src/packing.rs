//! LLRs in a decoder's order: those of the data alone, by user, symbol, subcarrier and bit.

use qchest_core::{
    Error, Result,
    internal::{check, simd},
    limits::MAX_USERS,
};

use crate::{PerSlot, PilotGrid};

/// Whole LLRs count in so many steps to a nat, unless they are told otherwise. The largest is then 120.
pub const USUAL_STEPS: f32 = 6.0;
/// So many elements are looked at together.
const RUN: usize = 32;

/// A type that LLRs are packed as.
pub trait Llr: Copy {
    /// The nearest to a value.
    fn of(value: f32) -> Self;
}

impl Llr for f32 {
    #[inline(always)]
    fn of(value: f32) -> Self {
        value
    }
}

impl Llr for i8 {
    #[inline(always)]
    fn of(value: f32) -> Self {
        (value.clamp(-127.0, 127.0) + simd::ROUND).to_bits() as i8
    }
}

/// Where the LLRs of one slot go.
pub struct Packing<'a> {
    grid: &'a PilotGrid,
    /// Those in each user's symbol.
    bits: [u8; MAX_USERS],
    /// So many users in a row are the layers of one code word, and take turns element by element.
    layers: usize,
    count: usize,
}

/// Neighbouring elements of one user's data.
struct Run {
    /// The first one's place among the (U, S, F), and their number.
    element: usize,
    count: usize,
    /// Where the first one's bits start among the packed ones, how many each has, and how far apart they start.
    packed: usize,
    bits: usize,
    stride: usize,
}

impl<'a> Packing<'a> {
    /// For a slot with this grid and these modulations, whose code words have so many `layers`.
    pub fn new(grid: &'a PilotGrid, told: &PerSlot, layers: usize) -> Result<Self> {
        check::count("number of layers", layers, grid.users())?;
        let mut packing = Self { grid, bits: [0; MAX_USERS], layers, count: 0 };
        let mut first = [0; 2];
        for user in 0..grid.users() {
            let own = [
                simd::run(|| packing.powers(user).iter().filter(|power| **power > 0.0).count()),
                told.bits_of(user),
            ];
            first = if user % layers == 0 { own } else { first };
            if own != first || !grid.users().is_multiple_of(layers) {
                return Err(Error::invalid(
                    "layers",
                    format!(
                        "the users must fall into sets of {layers} with one modulation and equally much data"
                    ),
                ));
            }
            (packing.bits[user], packing.count) = (own[1] as u8, packing.count + own[0] * own[1]);
        }
        Ok(packing)
    }

    /// That of the packed LLRs.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Writes them from the (U, S, F, B) `llrs`, times a `scale`.
    pub fn pack<T: Llr>(&self, llrs: &[f32], scale: f32, out: &mut [T]) {
        let most = llrs.len() / self.grid.pilots().len();
        self.for_each_run(
            #[inline(always)]
            |Run { element, count, packed, bits, stride }| {
                // With nothing between them, all their bits are one row.
                let (rows, width) =
                    if bits == most && bits == stride { (1, count * bits) } else { (count, bits) };
                for row in 0..rows {
                    let (to, from) = (
                        &mut out[packed + row * stride..][..width],
                        &llrs[(element + row) * most..][..width],
                    );
                    to.iter_mut().zip(from).for_each(|(to, from)| *to = T::of(from * scale));
                }
            },
        );
    }

    /// The other way, which leaves all else in the `llrs` as it is.
    pub fn unpack(&self, values: &[f32], scale: f32, llrs: &mut [f32]) {
        let most = llrs.len() / self.grid.pilots().len();
        self.for_each_run(|Run { element, count, packed, bits, stride }| {
            for row in 0..count {
                let to = llrs[(element + row) * most..].iter_mut();
                to.zip(&values[packed + row * stride..][..bits])
                    .for_each(|(to, from)| *to = from * scale);
            }
        });
    }

    fn powers(&self, user: usize) -> &[f32] {
        let size = self.grid.symbols() * self.grid.subcarriers();
        self.grid.data_powers().map_or(&[], |all| &all[user * size..][..size])
    }

    #[inline(always)]
    fn for_each_run(&self, mut visit: impl FnMut(Run)) {
        simd::run(
            #[inline(always)]
            || {
                // Those of the code word at hand.
                let (mut start, mut end) = (0, 0);
                for user in 0..self.grid.users() {
                    let (powers, bits, layer) =
                        (self.powers(user), usize::from(self.bits[user]), user % self.layers);
                    start = if layer == 0 { end } else { start };
                    let mut packed = start + layer * bits;
                    for (index, powers) in powers.chunks(RUN).enumerate() {
                        let is_full = powers.iter().fold(true, |all, power| all & (*power > 0.0));
                        let count = if is_full { powers.len() } else { 1 };
                        for at in (0..powers.len()).step_by(count).filter(|&at| powers[at] > 0.0) {
                            let element = user * self.powers(user).len() + index * RUN + at;
                            visit(Run { element, count, packed, bits, stride: self.layers * bits });
                            packed += count * self.layers * bits;
                        }
                    }
                    end = packed - layer * bits;
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::Complex32;

    use super::*;
    use crate::Modulation::{Bpsk, Qam16};

    #[test]
    fn the_order_is_that_of_plain_loops_and_comes_back() {
        let has_data = |at: usize| at % 100 < 70 || (at % 100).is_multiple_of(3 + at / 200);
        let grid = PilotGrid::new([4, 1, 100], vec![Complex32::ZERO; 400]).unwrap();
        let grid = grid.with_data((0..400).map(|at| f32::from(has_data(at))).collect()).unwrap();
        let (told, llrs) = (
            PerSlot { modulations: vec![Qam16, Qam16, Bpsk, Bpsk], ..PerSlot::default() },
            Vec::from_iter((0..1600).map(|at| at as f32)),
        );
        for layers in [1, 2] {
            let mut wanted = Vec::new();
            for (first, f) in
                (0..4).step_by(layers).flat_map(|first| (0..100).map(move |f| (first, f)))
            {
                for user in (first..first + layers).filter(|user| has_data(100 * user + f)) {
                    wanted.extend(
                        llrs[4 * (100 * user + f)..][..told.bits_of(user)].iter().map(|llr| -llr),
                    );
                }
            }
            let packing = Packing::new(&grid, &told, layers).unwrap();
            let (mut packed, mut back) = (vec![0.0; packing.count()], vec![0.0; 1600]);
            packing.pack(&llrs, -1.0, &mut packed);
            packing.unpack(&packed, -1.0, &mut back);
            assert!(
                packed == wanted
                    && back.iter().sum::<f32>() == -wanted.iter().sum::<f32>()
                    && back[5] == 5.0
            );
        }
        assert!([3, 4].iter().all(|&layers| Packing::new(&grid, &told, layers).is_err()));
        assert_eq!([-300.0, -1.4, 0.6, 126.6].map(i8::of), [-127, -1, 1, 127]);
    }
}
