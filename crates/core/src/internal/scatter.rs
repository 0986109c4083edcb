//! The weighted sum of outer products: the sufficient statistic of a zero-mean Gaussian.

use super::{Buffer, Lhs, Product, padded, simd};
use crate::{Complex32, Complex64, Matrix};

/// Rows multiplied in f32 before they join the f64 sum.
const BLOCK: usize = 256;

/// Σ wₜ·xₜxₜᴴ and Σ wₜ. Sums over separate chunks of data can be merged.
#[derive(Debug, Clone)]
pub struct Scatter {
    /// The lower triangle.
    sum: Matrix,
    weight: f64,
}

impl Scatter {
    /// The empty sum for vectors of this length.
    pub fn new(size: usize) -> Self {
        Self { sum: Matrix::from_fn(size, size, |_, _| Complex64::ZERO), weight: 0.0 }
    }

    /// Adds weighted rows, each multiplied by `scale`.
    pub fn add<R: AsRef<[Complex32]>>(&mut self, rows: impl Iterator<Item = (R, f32)>, scale: f32) {
        let stride = padded(2 * self.sum.rows());
        let (mut block, mut gram) = (Buffer::zeros(BLOCK * stride), Buffer::zeros(stride * stride));
        let mut filled = 0;
        for (row, weight) in rows {
            let factor = scale * weight.sqrt();
            let parts: &[f32] = bytemuck::cast_slice(row.as_ref());
            for (to, from) in block[filled * stride..].iter_mut().zip(parts) {
                *to = from * factor;
            }
            self.weight += f64::from(weight);
            filled += 1;
            if filled == BLOCK {
                self.add_block(&block, filled, &mut gram);
                filled = 0;
            }
        }
        if filled > 0 {
            self.add_block(&block, filled, &mut gram);
        }
    }

    fn add_block(&mut self, block: &[f32], depth: usize, gram: &mut [f32]) {
        const BAND: usize = 64;
        let size = self.sum.rows();
        let stride = padded(2 * size);
        gram.fill(0.0);
        for first in (0..2 * size).step_by(BAND) {
            let rows = BAND.min(2 * size - first);
            let lhs = Lhs::Columns(&block[first..], stride);
            Product { rows, columns: padded(first + rows), depth, lhs, rhs: (block, stride) }
                .add_to(&mut gram[first * stride..], stride);
        }
        let sums = self.sum.as_mut_slice();
        simd::run(
            #[inline(always)]
            || {
                for (i, pair) in gram.chunks_exact(2 * stride).take(size).enumerate() {
                    let (re, im) = (pair.as_chunks::<2>().0, pair[stride..].as_chunks::<2>().0);
                    for ((sum, re), im) in sums[i * size..][..=i].iter_mut().zip(re).zip(im) {
                        *sum += Complex64::new((re[0] + im[1]).into(), (im[0] - re[1]).into());
                    }
                }
            },
        );
    }

    /// Adds the sums of another chunk.
    pub fn merge(&mut self, other: &Self) {
        super::linalg::add_scaled(&mut self.sum, 1.0, &other.sum);
        self.weight += other.weight;
    }

    /// Σ wₜ.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// Σ wₜ·xₜxₜᴴ, as [`pack`](super::linalg::pack) lays it out.
    pub fn packed(&self) -> Vec<f64> {
        super::linalg::pack(&self.sum).collect()
    }

    /// The weighted sample covariance.
    pub fn mean(&self) -> Matrix {
        super::linalg::hermitian(self.sum.rows(), |i, j| self.sum[(i, j)] / self.weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::{narrow, random, widen};

    #[test]
    fn merged_chunks_equal_the_plain_sum() {
        let (size, mut rng) = (37, random::rng(crate::Seed::new(1)));
        let x: Vec<_> = (0..600 * size).map(|_| narrow(random::complex_normal(&mut rng))).collect();
        let rows = || x.chunks(size).enumerate().map(|(t, row)| (row, (t % 3) as f32));
        let (mut first, mut second) = (Scatter::new(size), Scatter::new(size));
        first.add(rows().take(300), 1.0);
        second.add(rows().skip(300), 1.0);
        first.merge(&second);
        let plain = Matrix::from_fn(size, size, |i, j| {
            rows().map(|(x, w)| widen(x[i] * x[j].conj() * w) / 600.0).sum()
        });
        for (a, b) in first.mean().as_slice().iter().zip(plain.as_slice()) {
            assert!((a - b).norm() < 1e-5);
        }
    }
}
