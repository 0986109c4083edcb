//! One Hermitian form, for single vectors.

use pulp::{Simd, WithSimd};
use qchest_core::{
    Complex32, Matrix,
    internal::{Buffer, LANES, padded, simd, widen},
};

/// The L of −xᴴMx = Re xᴴLx, which is lower triangular. Each band of [`LANES`] rows is held column by column up to
/// the diagonal, as real and then imaginary parts.
pub(super) struct Form(Buffer);

/// Where a band starts.
fn start(band: usize) -> usize {
    band * (band + 1) * LANES * LANES
}

impl Form {
    /// For M = `matrix` − `less`.
    pub(super) fn new(matrix: &Matrix, less: &Matrix) -> Self {
        let size = matrix.rows();
        let mut table = Buffer::zeros(start(size.div_ceil(LANES)));
        for (j, (row, less)) in
            matrix.as_slice().chunks_exact(size).zip(less.as_slice().chunks_exact(size)).enumerate()
        {
            for band in j / LANES..size.div_ceil(LANES) {
                let (re, im) =
                    table[start(band) + 2 * LANES * j..][..2 * LANES].split_at_mut(LANES);
                for i in j.max(band * LANES)..size.min((band + 1) * LANES) {
                    let entry = (row[i] - less[i]).conj() * if i == j { -1.0 } else { -2.0 };
                    (re[i % LANES], im[i % LANES]) = (entry.re as f32, entry.im as f32);
                }
            }
        }
        Self(table)
    }

    /// Entry (i, j) of L, for i ≥ j.
    pub(super) fn entry(&self, i: usize, j: usize) -> Complex32 {
        let at = start(i / LANES) + 2 * LANES * j + i % LANES;
        Complex32::new(self.0[at], self.0[at + LANES])
    }

    /// The form's mean over vectors with this covariance.
    pub(super) fn mean(&self, covariance: &Matrix) -> f64 {
        let row = |i: usize| {
            (0..=i).map(|j| (widen(self.entry(i, j)) * covariance[(i, j)].conj()).re).sum::<f64>()
        };
        (0..covariance.rows()).map(row).sum()
    }

    /// Scratch memory for vectors of this size.
    pub(super) fn planes(size: usize) -> Buffer {
        Buffer::zeros(2 * padded(size))
    }

    /// −xᴴMx.
    pub(super) fn of(&self, x: &[Complex32], planes: &mut [f32]) -> f32 {
        simd::instruction_set().dispatch(Evaluation { table: &self.0, x, planes })
    }
}

struct Evaluation<'a> {
    table: &'a [f32],
    x: &'a [Complex32],
    planes: &'a mut [f32],
}

impl WithSimd for Evaluation<'_> {
    type Output = f32;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f32 {
        let (re, im) = self.planes.split_at_mut(self.planes.len() / 2);
        for ((re, im), x) in re.iter_mut().zip(im.iter_mut()).zip(self.x) {
            (*re, *im) = (x.re, x.im);
        }
        let (per_band, zero) = (LANES / S::F32_LANES, simd.splat_f32s(0.0));
        let mut total = zero;
        for (vector, (&x, &y)) in
            S::as_simd_f32s(re).0.iter().zip(S::as_simd_f32s(im).0).enumerate()
        {
            let (band, part) = (vector / per_band, vector % per_band);
            let columns = S::as_simd_f32s(&self.table[start(band)..start(band + 1)]).0;
            // Two columns at a time give eight sums, which keep the multipliers busy.
            let mut sums = [[zero; 4]; 2];
            for (pair, (re, im)) in columns
                .chunks_exact(4 * per_band)
                .zip(re.as_chunks::<2>().0.iter().zip(im.as_chunks::<2>().0))
            {
                for (k, sums) in sums.iter_mut().enumerate() {
                    let (a, b) =
                        (pair[2 * k * per_band + part], pair[(2 * k + 1) * per_band + part]);
                    let (u, v) = (simd.splat_f32s(re[k]), simd.splat_f32s(im[k]));
                    sums[0] = simd.mul_add_e_f32s(a, u, sums[0]);
                    sums[1] = simd.mul_add_e_f32s(b, v, sums[1]);
                    sums[2] = simd.mul_add_e_f32s(a, v, sums[2]);
                    sums[3] = simd.mul_add_e_f32s(b, u, sums[3]);
                }
            }
            for [au, bv, av, bu] in sums {
                total = simd.mul_add_e_f32s(x, simd.sub_f32s(au, bv), total);
                total = simd.mul_add_e_f32s(y, simd.add_f32s(av, bu), total);
            }
        }
        simd.reduce_sum_f32s(total)
    }
}
