//! A dense linear filter in the form that the SIMD product wants.

use qchest_core::{
    Complex32, Matrix,
    internal::{Buffer, Lhs, Product, padded, simd},
};

/// Observations filtered in one product.
const GROUP: usize = 24;

/// ĥ = W r in single precision.
#[derive(Debug)]
pub struct Filter {
    /// Row d is column d of W, with real and imaginary parts interleaved.
    columns: Buffer,
    inputs: usize,
    antennas: usize,
}

/// Scratch memory for [`Filter::add_to`].
pub struct FilterScratch {
    gathered: Buffer,
    products: Buffer,
}

impl FilterScratch {
    /// For filters from `inputs` to `antennas` values.
    pub fn new(inputs: usize, antennas: usize) -> Self {
        let products = Buffer::zeros(2 * GROUP * padded(2 * antennas));
        Self { gathered: Buffer::zeros(2 * GROUP * inputs), products }
    }
}

impl Filter {
    /// The filter with this Wᴴ.
    pub fn new(adjoint: &Matrix) -> Self {
        let (inputs, antennas) = (adjoint.rows(), adjoint.columns());
        let stride = padded(2 * antennas);
        let mut columns = Buffer::zeros(inputs * stride);
        for (to, from) in
            columns.chunks_exact_mut(stride).zip(adjoint.as_slice().chunks_exact(antennas))
        {
            for (to, w) in to.as_chunks_mut::<2>().0.iter_mut().zip(from) {
                *to = [w.re as f32, -w.im as f32];
            }
        }
        Self { columns, inputs, antennas }
    }

    /// For each (row, weight) in `picks`, adds weight·W·r to that row of `estimates`, and
    /// weight·‖W r‖²/N to that entry of `powers`.
    pub fn add_to(
        &self,
        observations: &[Complex32],
        picks: &[(u32, f32)],
        scratch: &mut FilterScratch,
        estimates: &mut [Complex32],
        mut powers: Option<&mut [f32]>,
    ) {
        let (inputs, antennas) = (self.inputs, self.antennas);
        let stride = padded(2 * antennas);
        let (gathered, products) = (&mut *scratch.gathered, &mut *scratch.products);
        for group in picks.chunks(GROUP) {
            // Real and imaginary parts of r are separate rows: W r = W·Re r + j·W·Im r.
            simd::run(
                #[inline(always)]
                || {
                    for (pair, &(row, _)) in gathered.chunks_exact_mut(2 * inputs).zip(group) {
                        let (re, im) = pair.split_at_mut(inputs);
                        for ((re, im), r) in
                            re.iter_mut().zip(im).zip(&observations[row as usize * inputs..])
                        {
                            (*re, *im) = (r.re, r.im);
                        }
                    }
                },
            );
            let (lhs, rhs) = (Lhs::Rows(gathered, inputs), (&*self.columns, stride));
            Product { rows: 2 * group.len(), columns: stride, depth: inputs, lhs, rhs }
                .write(products);
            simd::run(
                #[inline(always)]
                || {
                    for (pair, &(row, weight)) in products.chunks_exact_mut(2 * stride).zip(group) {
                        let (of_re, of_im) = pair.split_at_mut(stride);
                        let out = &mut estimates[row as usize * antennas..][..antennas];
                        let parts =
                            of_re.as_chunks_mut::<2>().0.iter_mut().zip(of_im.as_chunks::<2>().0);
                        for (out, (x, y)) in out.iter_mut().zip(parts) {
                            *x = [x[0] - y[1], x[1] + y[0]];
                            *out += Complex32::new(x[0], x[1]) * weight;
                        }
                        if let Some(powers) = &mut powers {
                            powers[row as usize] +=
                                weight * simd::dot(of_re, of_re) / antennas as f32;
                        }
                    }
                },
            );
        }
    }
}
