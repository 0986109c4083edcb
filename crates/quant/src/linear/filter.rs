//! A dense linear filter in the form that the SIMD product wants.

use qchest_core::{
    Complex32, Matrix,
    internal::{Buffer, Lhs, Product, padded, simd},
};

use super::bussgang::LinearModel;

/// Observations filtered in one product.
const GROUP: usize = 24;

/// ĥ = W r in single precision.
#[derive(Debug)]
pub struct Filter {
    /// Row d is column d of W, with real and imaginary parts interleaved.
    columns: Buffer,
    inputs: usize,
    antennas: usize,
    error_variance: f32,
}

/// Scratch memory for [`Filter::add_to`].
pub struct FilterScratch {
    gathered: Buffer,
    products: Buffer,
}

/// The weights that a running mean of estimates has taken in, and their spread about it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Average {
    /// Σ w.
    pub weight: f32,
    /// Σ w·(‖ĥ − mean‖²/N + error variance).
    pub spread: f32,
}

impl Average {
    /// Moves `mean`, which starts at zero, towards an estimate that has this positive weight and
    /// this error variance. West's update never subtracts two large sums, so the variance keeps
    /// its digits at any SNR. `estimate` is used up.
    #[inline(always)]
    pub fn add(&mut self, mean: &mut [f32], estimate: &mut [f32], weight: f32, variance: f32) {
        let before = self.weight;
        self.weight += weight;
        let share = weight / self.weight;
        for (mean, step) in mean.iter_mut().zip(estimate.iter_mut()) {
            *step -= *mean;
            *mean += share * *step;
        }
        self.spread += weight * variance;
        if before > 0.0 {
            self.spread += before * share * simd::dot(estimate, estimate) / (mean.len() / 2) as f32;
        }
    }

    /// The expected squared error of the mean, per antenna.
    pub fn variance(self) -> f32 {
        self.spread / self.weight
    }
}

impl FilterScratch {
    /// For filters from `inputs` to `antennas` values.
    pub fn new(inputs: usize, antennas: usize) -> Self {
        let products = Buffer::zeros(2 * GROUP * padded(2 * antennas));
        Self { gathered: Buffer::zeros(2 * GROUP * inputs), products }
    }
}

impl Filter {
    /// The filter of this model.
    pub fn new(model: &LinearModel) -> Self {
        Self::of_adjoint(&model.filter_adjoint, model.error_variance)
    }

    /// From Wᴴ and the estimate's error variance.
    pub fn of_adjoint(adjoint: &Matrix, error_variance: f64) -> Self {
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
        Self { columns, inputs, antennas, error_variance: error_variance as f32 }
    }

    /// For each (row, weight) in `picks`, takes W·r into the running mean in that row of
    /// `estimates`.
    pub fn add_to(
        &self,
        observations: &[Complex32],
        picks: &[(u32, f32)],
        scratch: &mut FilterScratch,
        estimates: &mut [Complex32],
        averages: &mut [Average],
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
                        for (x, y) in parts {
                            *x = [x[0] - y[1], x[1] + y[0]];
                        }
                        averages[row as usize].add(
                            bytemuck::cast_slice_mut(out),
                            &mut of_re[..2 * antennas],
                            weight,
                            self.error_variance,
                        );
                    }
                },
            );
        }
    }
}
