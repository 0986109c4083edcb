//! The Gaussian posterior of a low-rank prior under one 2 × 2 factor per antenna.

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
    /// The factors as the low-rank part sees them, with the white part integrated out.
    reduced: Vec<Pairs>,
    /// Row j is [Rⱼ | Zⱼ], where RᵀR = I + V T Vᵀ and Z = R⁻ᵀV.
    table: Buffer,
    weighted: Buffer,
    multipliers: Buffer,
    /// The low-rank part's share of [`log_partition`](Self::log_partition).
    low_rank_term: f32,
}

impl Posterior {
    pub(super) fn new(antennas: usize) -> Self {
        let (pairs, width) =
            (vec![Pairs::default(); antennas.div_ceil(LANES)], 2 * padded(antennas));
        Self {
            factors: pairs.clone(),
            marginals: pairs.clone(),
            reduced: pairs,
            table: Buffer::zeros(width * 2 * width),
            weighted: Buffer::zeros(BLOCK * width),
            multipliers: Buffer::zeros(BLOCK * width),
            low_rank_term: 0.0,
        }
    }

    /// Sets the marginals to the prior's.
    #[inline(always)]
    pub(super) fn reset(&mut self, prior: &LowRank) {
        self.marginals.fill(Pairs::default());
        self.factors.fill(Pairs::default());
        for row in prior.rows.chunks_exact(2 * LANES * self.marginals.len()).take(prior.rank) {
            accumulate(&mut self.marginals, row, 0.0);
        }
        self.add_white(prior.white);
    }

    /// Computes the marginals from the factors.
    #[inline(always)]
    pub(super) fn update(&mut self, prior: &LowRank) {
        for (reduced, factor) in self.reduced.iter_mut().zip(&self.factors) {
            for i in 0..LANES {
                let (shift, t) = factor.get(i);
                let a = absorb(prior.white, t).0;
                let (left, right) = (times(a, [t[0], t[1]]), times(a, [t[1], t[2]]));
                reduced.set(i, times(a, shift), [left[0], right[0], right[1]]);
            }
        }
        self.marginals.fill(Pairs::default());
        self.low_rank_term = 0.0;
        for first in (0..prior.rank).step_by(BLOCK) {
            self.factorise_block(prior, first);
        }
        self.add_white(prior.white);
    }

    /// Rows `first..` of the table by left-looking Cholesky, and their share of the marginals.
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
                    [product[0][i], product[1][i]] = times(reduced.get(i).1, [re[i], im[i]]);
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
        for j in 0..rows {
            let (row, below) = block[j * stride..].split_at_mut(stride);
            // The pivots of I + V T Vᵀ are at least one; only rounding can say otherwise.
            let pivot = row[first + j].max(1.0);
            let scale = pivot.sqrt().recip();
            row[start..].iter_mut().for_each(|x| *x *= scale);
            for (k, other) in below.chunks_exact_mut(stride).enumerate() {
                simd::add_scaled(&mut other[start..], -row[first + j + 1 + k], &row[start..]);
            }
            let mut sums = [0.0; LANES];
            for (reduced, (re, im)) in self.reduced.iter().zip(halves(&row[square..])) {
                (0..LANES).for_each(|i| sums[i] += inner(reduced.get(i).0, [re[i], im[i]]));
            }
            let weight = simd::sum(&sums);
            accumulate(&mut self.marginals, &row[square..], weight);
            self.low_rank_term += 0.5 * (weight * weight - simd::ln(pivot));
        }
    }

    /// Turns the marginals of the low-rank part into those of the whole channel.
    #[inline(always)]
    fn add_white(&mut self, white: f32) {
        for (marginal, factor) in self.marginals.iter_mut().zip(&self.factors) {
            for i in 0..LANES {
                let ((mean, s), (shift, t)) = (marginal.get(i), factor.get(i));
                let a = absorb(white, t).0;
                let (top, bottom) = ([a[0], a[1]], [a[1], a[2]]);
                let covariance = [
                    inner(top, times(s, top)) + white * a[0],
                    inner(top, times(s, bottom)) + white * a[1],
                    inner(bottom, times(s, bottom)) + white * a[2],
                ];
                marginal.set(
                    i,
                    times(a, [mean[0] + white * shift[0], mean[1] + white * shift[1]]),
                    covariance,
                );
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
        self.low_rank_term + simd::sum(&sums)
    }
}

/// The real and imaginary halves of a row, vector by vector.
#[inline(always)]
fn halves(row: &[f32]) -> impl Iterator<Item = (&[f32; LANES], &[f32; LANES])> {
    let vectors = row.as_chunks::<LANES>().0;
    vectors.iter().zip(&vectors[vectors.len() / 2..])
}

/// Adds weight·z to the means and z zᵀ to the covariances.
#[inline(always)]
fn accumulate(marginals: &mut [Pairs], z: &[f32], weight: f32) {
    for (marginal, (&re, &im)) in marginals.iter_mut().zip(halves(z)) {
        for i in 0..LANES {
            let ((mean, s), x, y) = (marginal.get(i), re[i], im[i]);
            marginal.set(
                i,
                [mean[0] + weight * x, mean[1] + weight * y],
                [s[0] + x * x, s[1] + x * y, s[2] + y * y],
            );
        }
    }
}
