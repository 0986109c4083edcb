//! The Gaussian posterior of a low-rank prior under one 2 × 2 factor per antenna.

use pulp::{Simd, WithSimd};
use qchest_core::internal::{Buffer, LANES, Lhs, Product, padded, simd};

use super::LowRank;

/// Rows of the factorisation done in one product.
const BLOCK: usize = 6;

/// A 2-vector and a symmetric 2 × 2 matrix for each of [`LANES`] antennas. The coordinates are the
/// real and the imaginary part; the matrix is stored as entries (0, 0), (0, 1) and (1, 1).
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Pairs {
    pub(super) vector: [[f32; LANES]; 2],
    pub(super) matrix: [[f32; LANES]; 3],
}

impl Pairs {
    #[inline(always)]
    pub(super) fn get(&self, i: usize) -> ([f32; 2], [f32; 3]) {
        let (v, m) = (&self.vector, &self.matrix);
        ([v[0][i], v[1][i]], [m[0][i], m[1][i], m[2][i]])
    }

    #[inline(always)]
    pub(super) fn set(&mut self, i: usize, v: [f32; 2], m: [f32; 3]) {
        [self.vector[0][i], self.vector[1][i]] = v;
        [self.matrix[0][i], self.matrix[1][i], self.matrix[2][i]] = m;
    }
}

/// m·v.
#[inline(always)]
pub(super) fn times(m: [f32; 3], v: [f32; 2]) -> [f32; 2] {
    [m[0] * v[0] + m[1] * v[1], m[1] * v[0] + m[2] * v[1]]
}

/// uᵀv.
#[inline(always)]
pub(super) fn inner(u: [f32; 2], v: [f32; 2]) -> f32 {
    u[0] * v[0] + u[1] * v[1]
}

/// (I + ψT)⁻¹, and the determinant of I + ψT.
#[inline(always)]
fn absorb(white: f32, t: [f32; 3]) -> ([f32; 3], f32) {
    let m = [1.0 + white * t[0], white * t[1], 1.0 + white * t[2]];
    let determinant = m[0] * m[2] - m[1] * m[1];
    let scale = determinant.recip();
    ([m[2] * scale, -m[1] * scale, m[0] * scale], determinant)
}

/// The factors exp(ηᵀh − hᵀTh/2) that stand for the observation, and the marginals they give.
pub(super) struct Posterior {
    /// η and T.
    pub(super) factors: Vec<Pairs>,
    /// Means and covariances.
    pub(super) marginals: Vec<Pairs>,
    /// T as the low-rank part sees it, with the white part integrated out.
    reduced: Vec<[[f32; LANES]; 3]>,
    /// Row j is [Rⱼ | Zⱼ], where RᵀR = I + V T Vᵀ and Z = R⁻ᵀV.
    table: Buffer,
    weighted: Buffer,
    multipliers: Buffer,
    /// The low-rank part's shares of [`log_partition`](Self::log_partition): from the mean, and from R.
    mean_term: f32,
    log_determinant: f32,
}

impl Posterior {
    pub(super) fn new(antennas: usize) -> Self {
        let (pairs, width) =
            (vec![Pairs::default(); antennas.div_ceil(LANES)], 2 * padded(antennas));
        Self {
            factors: pairs.clone(),
            reduced: vec![Default::default(); pairs.len()],
            marginals: pairs,
            table: Buffer::zeros(width * 2 * width),
            weighted: Buffer::zeros(BLOCK * width),
            multipliers: Buffer::zeros(BLOCK * width),
            mean_term: 0.0,
            log_determinant: 0.0,
        }
    }

    /// Sets the marginals to the prior's.
    #[inline(always)]
    pub(super) fn reset(&mut self, prior: &LowRank) {
        self.marginals.fill(Pairs::default());
        self.factors.fill(Pairs::default());
        let width = 2 * LANES * self.marginals.len();
        add_squares(&mut self.marginals, &prior.rows[..prior.rank * width], (width, 0));
        self.add_white(prior.white);
    }

    /// Computes the marginals from the factors.
    #[inline(always)]
    pub(super) fn update(&mut self, prior: &LowRank) {
        for ([xx, xy, yy], factor) in self.reduced.iter_mut().zip(&self.factors) {
            for i in 0..LANES {
                let t = factor.get(i).1;
                let a = absorb(prior.white, t).0;
                let (left, right) = (times(a, [t[0], t[1]]), times(a, [t[1], t[2]]));
                [xx[i], xy[i], yy[i]] = [left[0], right[0], right[1]];
            }
        }
        self.log_determinant = 0.0;
        for first in (0..prior.rank).step_by(BLOCK) {
            self.factorise_block(prior, first);
        }
        self.marginals.fill(Pairs::default());
        let (square, stride) = self.layout(prior);
        add_squares(&mut self.marginals, &self.table[..prior.rank * stride], (stride, square));
        self.add_white(prior.white);
        self.update_means(prior);
    }

    /// Computes the means, where the factors have the precisions of the last update.
    #[inline(always)]
    pub(super) fn update_means(&mut self, prior: &LowRank) {
        let (square, stride) = self.layout(prior);
        let (vectors, width) = (self.marginals.len(), stride - square);
        let (shifts, means) = self.weighted[..2 * width].split_at_mut(width);
        let (shifts_re, shifts_im) = shifts.as_chunks_mut::<LANES>().0.split_at_mut(vectors);
        for (factor, (re, im)) in self.factors.iter().zip(shifts_re.iter_mut().zip(shifts_im)) {
            let [mut x, mut y] = [[0.0; LANES]; 2];
            for i in 0..LANES {
                let (shift, t) = factor.get(i);
                [x[i], y[i]] = times(absorb(prior.white, t).0, shift);
            }
            [*re, *im] = [x, y];
        }
        let weights = &mut self.multipliers[..prior.rank];
        simd::row_products(&self.table[square..], stride, shifts, weights);
        self.mean_term = 0.5 * weights.iter().map(|weight| weight * weight).sum::<f32>();
        let (lhs, rhs) = (Lhs::Rows(weights, 0), (&self.table[square..], stride));
        Product { rows: 1, columns: width, depth: prior.rank, lhs, rhs }.write(means);
        for ((marginal, factor), (&re, &im)) in
            self.marginals.iter_mut().zip(&self.factors).zip(halves(means))
        {
            let mut whole = [[0.0; LANES]; 2];
            for i in 0..LANES {
                let ((shift, t), white) = (factor.get(i), prior.white);
                [whole[0][i], whole[1][i]] =
                    times(absorb(white, t).0, [re[i] + white * shift[0], im[i] + white * shift[1]]);
            }
            marginal.vector = whole;
        }
    }

    /// Where Z starts in a row of the table, and the length of that row.
    #[inline(always)]
    fn layout(&self, prior: &LowRank) -> (usize, usize) {
        (padded(prior.rank), padded(prior.rank) + 2 * LANES * self.marginals.len())
    }

    /// Rows `first..` of the table by left-looking Cholesky.
    #[inline(always)]
    fn factorise_block(&mut self, prior: &LowRank, first: usize) {
        let (width, square) = (2 * LANES * self.marginals.len(), padded(prior.rank));
        let (stride, rows, start) =
            (square + width, BLOCK.min(prior.rank - first), first / LANES * LANES);
        let (done, block) = self.table[..(first + rows) * stride].split_at_mut(first * stride);
        for (j, (row, weighted)) in
            block.chunks_exact_mut(stride).zip(self.weighted.chunks_exact_mut(width)).enumerate()
        {
            let v = &prior.rows[(first + j) * width..][..width];
            row[..square].fill(0.0);
            row[first + j] = 1.0;
            row[square..].copy_from_slice(v);
            let (to_re, to_im) =
                weighted.as_chunks_mut::<LANES>().0.split_at_mut(self.reduced.len());
            for ((reduced, (re, im)), (to_re, to_im)) in
                self.reduced.iter().zip(halves(v)).zip(to_re.iter_mut().zip(to_im))
            {
                let mut product = [[0.0; LANES]; 2];
                for i in 0..LANES {
                    [product[0][i], product[1][i]] =
                        times([reduced[0][i], reduced[1][i], reduced[2][i]], [re[i], im[i]]);
                }
                [*to_re, *to_im] = product;
            }
        }
        let (lhs, rhs) = (Lhs::Rows(&self.weighted, width), (&prior.transposed[start..], square));
        Product { rows, columns: square - start, depth: width, lhs, rhs }
            .add_to(&mut block[start..], stride);
        if first > 0 {
            for (to, from) in self
                .multipliers
                .as_chunks_mut::<BLOCK>()
                .0
                .iter_mut()
                .zip(done.chunks_exact(stride))
            {
                (0..BLOCK).for_each(|j| to[j] = -from[first + j]);
            }
            let (lhs, rhs) = (Lhs::Columns(&self.multipliers, BLOCK), (&done[start..], stride));
            Product { rows, columns: stride - start, depth: first, lhs, rhs }
                .add_to(&mut block[start..], stride);
        }
        // The block's own triangle is factorised first, so that each vector of columns is then passed over once.
        let mut triangle = [[0.0; BLOCK]; BLOCK];
        for (to, row) in triangle.iter_mut().zip(block.chunks_exact(stride)) {
            to.iter_mut().zip(&row[first..first + rows]).for_each(|(to, from)| *to = *from);
        }
        let (mut scales, mut pivots) = ([0.0; BLOCK], 1.0);
        for j in 0..BLOCK {
            // The pivots of I + V T Vᵀ are at least one; only rounding can say otherwise.
            scales[j] = triangle[j][j].max(1.0).sqrt().recip();
            pivots *= f64::from(scales[j]);
            triangle[j] = triangle[j].map(|x| x * scales[j]);
            for k in j + 1..BLOCK {
                (k..BLOCK).for_each(|l| triangle[k][l] -= triangle[j][k] * triangle[j][l]);
            }
        }
        self.log_determinant -= pivots.ln() as f32;
        simd::instruction_set().dispatch(Substitution { block, stride, start, triangle, scales });
    }

    /// Turns the covariances of the low-rank part into those of the whole channel.
    #[inline(always)]
    fn add_white(&mut self, white: f32) {
        for (marginal, factor) in self.marginals.iter_mut().zip(&self.factors) {
            for i in 0..LANES {
                let (s, t) = (marginal.get(i).1, factor.get(i).1);
                let a = absorb(white, t).0;
                let (top, bottom) = ([a[0], a[1]], [a[1], a[2]]);
                let covariance = [
                    inner(top, times(s, top)) + white * a[0],
                    inner(top, times(s, bottom)) + white * a[1],
                    inner(bottom, times(s, bottom)) + white * a[2],
                ];
                marginal.set(i, [0.0; 2], covariance);
            }
        }
    }

    /// The log of the integral of the prior times the factors, after an update.
    #[inline(always)]
    pub(super) fn log_partition(&self, white: f32) -> f32 {
        let mut sums = [0.0; LANES];
        for factor in &self.factors {
            for (i, sum) in sums.iter_mut().enumerate() {
                let (shift, t) = factor.get(i);
                let (a, determinant) = absorb(white, t);
                *sum += 0.5 * (white * inner(shift, times(a, shift)) - simd::ln(determinant));
            }
        }
        self.mean_term - self.log_determinant + simd::sum(&sums)
    }
}

/// Solves with the transpose of a block's upper triangle, for all its columns from `start` on.
struct Substitution<'a> {
    block: &'a mut [f32],
    stride: usize,
    start: usize,
    triangle: [[f32; BLOCK]; BLOCK],
    /// The reciprocals of its diagonal.
    scales: [f32; BLOCK],
}

impl WithSimd for Substitution<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (block, stride) = (S::as_mut_simd_f32s(self.block).0, self.stride / S::F32_LANES);
        for column in self.start / S::F32_LANES..stride {
            let mut solved = [simd.splat_f32s(0.0); BLOCK];
            for j in 0..BLOCK {
                let Some(value) = block.get_mut(j * stride + column) else { break };
                for (above, &solved) in self.triangle.iter().zip(&solved[..j]) {
                    *value = simd.mul_add_e_f32s(simd.splat_f32s(-above[j]), solved, *value);
                }
                *value = simd.mul_f32s(*value, simd.splat_f32s(self.scales[j]));
                solved[j] = *value;
            }
        }
    }
}

/// The real and imaginary halves of a row, vector by vector.
#[inline(always)]
fn halves(row: &[f32]) -> impl Iterator<Item = (&[f32; LANES], &[f32; LANES])> {
    let vectors = row.as_chunks::<LANES>().0;
    vectors.iter().zip(&vectors[vectors.len() / 2..])
}

/// Adds z zᵀ to the covariances, for the z that starts at `first` in each row of this `stride`.
#[inline(always)]
fn add_squares(marginals: &mut [Pairs], rows: &[f32], (stride, first): (usize, usize)) {
    let vectors = marginals.len();
    for (v, marginal) in marginals.iter_mut().enumerate() {
        let mut sums = marginal.matrix;
        for row in rows.chunks_exact(stride) {
            let z = row[first..].as_chunks::<LANES>().0;
            let (x, y) = (z[v], z[vectors + v]);
            for i in 0..LANES {
                sums[0][i] += x[i] * x[i];
                sums[1][i] += x[i] * y[i];
                sums[2][i] += y[i] * y[i];
            }
        }
        marginal.matrix = sums;
    }
}
