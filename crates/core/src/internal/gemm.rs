//! The f32 matrix product of the hot loops.
//!
//! faer's product is made for large operands. This one packs nothing, never allocates, and gives
//! each output the same rounding whatever the number of rows, so an estimate does not depend on
//! the batch it came in.

use pulp::{Simd, WithSimd};

/// Terms summed in registers before they are added to the output.
const DEPTH_BLOCK: usize = 128;

/// The left operand, with its stride.
#[derive(Debug, Clone, Copy)]
pub enum Lhs<'a> {
    /// Entry (i, p) is at `i * stride + p`.
    Rows(&'a [f32], usize),
    /// Entry (i, p) is at `p * stride + i`.
    Columns(&'a [f32], usize),
}

/// The product of a `rows × depth` and a `depth × columns` matrix.
#[derive(Debug, Clone, Copy)]
pub struct Product<'a> {
    /// Rows of the result.
    pub rows: usize,
    /// Columns of the result: a multiple of half of [`LANES`](super::LANES).
    pub columns: usize,
    /// Terms in each sum.
    pub depth: usize,
    /// The left operand.
    pub lhs: Lhs<'a>,
    /// The right operand, row-major, with its row stride.
    pub rhs: (&'a [f32], usize),
}

impl Product<'_> {
    /// Adds the product to the row-major `out`, whose rows are `stride` apart.
    pub fn add_to(self, out: &mut [f32], stride: usize) {
        super::simd::instruction_set_for(self.columns).dispatch(Job { product: self, out, stride });
    }

    /// Writes the product to the start of `out`, row after row.
    pub fn write(self, out: &mut [f32]) {
        out[..self.rows * self.columns].fill(0.0);
        self.add_to(out, self.columns);
    }
}

struct Job<'a> {
    product: Product<'a>,
    out: &'a mut [f32],
    stride: usize,
}

/// Where a block of the result starts, and which terms it sums.
#[derive(Clone, Copy)]
struct Corner {
    row: usize,
    column: usize,
    term: usize,
    terms: usize,
}

impl WithSimd for Job<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let Product { columns, depth, .. } = self.product;
        for term in (0..depth).step_by(DEPTH_BLOCK) {
            let mut at = Corner { row: 0, column: 0, term, terms: DEPTH_BLOCK.min(depth - term) };
            while at.column < columns {
                at.column += match (columns - at.column) / S::F32_LANES {
                    4.. if S::REGISTER_COUNT >= 32 => self.panel::<S, 4>(simd, at),
                    3 if S::REGISTER_COUNT >= 32 => self.panel::<S, 3>(simd, at),
                    2.. => self.panel::<S, 2>(simd, at),
                    _ => self.panel::<S, 1>(simd, at),
                };
            }
        }
    }
}

impl Job<'_> {
    /// All rows of `VECTORS` vectors' worth of columns. Returns the number of columns done.
    #[inline(always)]
    fn panel<S: Simd, const VECTORS: usize>(&mut self, simd: S, mut at: Corner) -> usize {
        while at.row < self.product.rows {
            at.row += match self.product.rows - at.row {
                // Two multipliers need eight sums to keep busy.
                8.. if VECTORS == 1 => self.block::<S, 8, VECTORS>(simd, at),
                6.. => self.block::<S, 6, VECTORS>(simd, at),
                4.. => self.block::<S, 4, VECTORS>(simd, at),
                3 => self.block::<S, 3, VECTORS>(simd, at),
                2 => self.block::<S, 2, VECTORS>(simd, at),
                _ => self.block::<S, 1, VECTORS>(simd, at),
            };
        }
        VECTORS * S::F32_LANES
    }

    /// One block held in registers. Returns the number of rows done.
    #[inline(always)]
    fn block<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        simd: S,
        at: Corner,
    ) -> usize {
        let width = VECTORS * S::F32_LANES;
        let (rhs, rhs_stride) = self.product.rhs;
        let rhs = &rhs[at.term * rhs_stride + at.column..];
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        match self.product.lhs {
            Lhs::Rows(lhs, stride) => {
                let mut rows = [&lhs[..0]; ROWS];
                for (i, row) in rows.iter_mut().enumerate() {
                    *row = &lhs[(at.row + i) * stride + at.term..][..at.terms];
                }
                for p in 0..at.terms {
                    let right = &rhs[p * rhs_stride..][..width];
                    for (sums, row) in sums.iter_mut().zip(&rows) {
                        multiply_add(simd, sums, row[p], right);
                    }
                }
            }
            Lhs::Columns(lhs, stride) => {
                let lhs = &lhs[at.term * stride + at.row..];
                for p in 0..at.terms {
                    let (left, right) =
                        (&lhs[p * stride..][..ROWS], &rhs[p * rhs_stride..][..width]);
                    for (sums, &left) in sums.iter_mut().zip(left) {
                        multiply_add(simd, sums, left, right);
                    }
                }
            }
        }
        for (i, sums) in sums.iter().enumerate() {
            let out = &mut self.out[(at.row + i) * self.stride + at.column..][..width];
            for (out, &sum) in S::as_mut_simd_f32s(out).0.iter_mut().zip(sums) {
                *out = simd.add_f32s(*out, sum);
            }
        }
        ROWS
    }
}

#[inline(always)]
fn multiply_add<S: Simd, const VECTORS: usize>(
    simd: S,
    sums: &mut [S::f32s; VECTORS],
    left: f32,
    right: &[f32],
) {
    let left = simd.splat_f32s(left);
    for (sum, &right) in sums.iter_mut().zip(S::as_simd_f32s(right).0) {
        *sum = simd.mul_add_e_f32s(left, right, *sum);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small integers make every sum exact, so all instruction sets must agree to the last bit.
    #[test]
    fn equals_the_triple_loop_on_every_instruction_set() {
        for (rows, columns, depth) in [(1, 16, 3), (13, 112, 130), (11, 64, 257), (6, 32, 1)] {
            let a: Vec<f32> = (0..rows * depth).map(|i| (i * 7 % 11) as f32 - 5.0).collect();
            let b: Vec<f32> = (0..depth * columns).map(|i| (i * 5 % 13) as f32 - 6.0).collect();
            for (lhs, (row_step, term_step)) in
                [(Lhs::Rows(&a, depth), (depth, 1)), (Lhs::Columns(&a, rows), (1, rows))]
            {
                let entry = |e: usize| -> f32 {
                    let (i, j) = (e / columns, e % columns);
                    (0..depth).map(|p| a[i * row_step + p * term_step] * b[p * columns + j]).sum()
                };
                let expected: Vec<f32> = (0..rows * columns).map(entry).collect();
                let product = Product { rows, columns, depth, lhs, rhs: (&b, columns) };
                let mut sets = vec![pulp::Arch::Scalar, pulp::Arch::new()];
                #[cfg(target_arch = "x86_64")]
                sets.extend(pulp::x86::V3::try_new().map(pulp::Arch::V3));
                for set in sets.drain(..) {
                    let mut out = vec![0.0; rows * columns];
                    set.dispatch(Job { product, out: &mut out, stride: columns });
                    assert_eq!(out, expected);
                }
            }
        }
    }
}
