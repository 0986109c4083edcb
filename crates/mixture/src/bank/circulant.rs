//! The bank for circulant covariances: FFTs and one small form per bin, with no dense matrix.
//!
//! The features of an observation are, for each pair of pilots (p, q) and each bin, the real part
//! of x_p·x_q* if p ≥ q and its imaginary part otherwise, where x is the DFT of a pilot's block.

use qchest_core::{
    Complex32, Complex64, Result,
    internal::{Buffer, Dft, Lhs, Product, TILE, check, padded, simd},
};
use qchest_quant::internal::{CirculantModel, Link};

use super::{Forms, FormsWorker, Summary, set_column};
use crate::Mixture;

/// Observations per product.
const SAMPLES: usize = 24;

struct Circulant {
    bins: usize,
    pilots: usize,
    components: usize,
    dft: Dft<f32>,
    /// Features × components, for −rᴴC⁻¹r.
    scores: Buffer,
    /// Features × components, for ‖ĥ‖²/N.
    powers: Buffer,
    /// One row per component: each pilot's weight in each bin.
    filters: Buffer,
}

pub(super) fn build(mixture: &Mixture, link: &Link) -> Result<(Box<dyn Forms>, Vec<Summary>)> {
    let (bins, pilots, components) =
        (mixture.geometry.antennas(), link.pilots(), mixture.weights.len());
    let (stride, features, filter_stride) =
        (padded(components), pilots * pilots * bins, padded(2 * pilots * bins));
    check::memory("preparing the mixture", 8.0 * features as f64 * (stride + SAMPLES) as f64)?;
    let (mut scores, mut powers) =
        (Buffer::zeros(features * stride), Buffer::zeros(features * stride));
    let mut filters = Buffer::zeros(components * filter_stride);
    let mut model = CirculantModel::new(link, mixture.geometry);
    // The transforms are not normalised, so their factors of N go into the tables.
    let scale = (bins as f64).recip();
    let mut summaries = Vec::new();
    for (k, spectrum) in mixture.covariances.iter().filter_map(|c| c.spectrum()).enumerate() {
        model.set(spectrum);
        let filter = model.filter();
        let precision = |p, q, f: usize| model.precision(p, q)[f] * -scale;
        let power = |p: usize, q: usize, f: usize| {
            filter[p * bins + f].conj() * filter[q * bins + f] * scale * scale
        };
        set_column(&mut scores, stride, k, &weights(pilots, bins, precision));
        set_column(&mut powers, stride, k, &weights(pilots, bins, power));
        for (to, w) in filters[k * filter_stride..].as_chunks_mut::<2>().0.iter_mut().zip(filter) {
            *to = [(w.re * scale) as f32, (w.im * scale) as f32];
        }
        summaries.push(Summary {
            log_determinant: model.log_determinant(),
            error_variance: model.error_variance(spectrum),
        });
    }
    let dft = Dft::new(mixture.geometry);
    Ok((Box::new(Circulant { bins, pilots, components, dft, scores, powers, filters }), summaries))
}

/// The weights whose inner product with the features is the sum over bins of xᴴMx.
fn weights(
    pilots: usize,
    bins: usize,
    entry: impl Fn(usize, usize, usize) -> Complex64,
) -> Vec<f32> {
    let weight = |at: usize| {
        let (p, q, f) = (at / bins / pilots, at / bins % pilots, at % bins);
        let entry = entry(p, q, f) * if p == q { 1.0 } else { 2.0 };
        (if p >= q { entry.re } else { entry.im }) as f32
    };
    (0..pilots * pilots * bins).map(weight).collect()
}

impl Forms for Circulant {
    fn worker(&self) -> Box<dyn FormsWorker + '_> {
        let size = self.pilots * self.bins;
        Box::new(CirculantWorker {
            bank: self,
            dft: self.dft.clone(),
            transformed: bytemuck::zeroed_vec(TILE * size),
            features: Buffer::zeros(SAMPLES * self.pilots * size),
            products: Buffer::zeros(SAMPLES * padded(self.components.max(2 * size))),
        })
    }
}

impl Circulant {
    /// Adds the features of a few transformed observations, times `table`, to `out`.
    fn apply(
        &self,
        table: &[f32],
        transformed: &[Complex32],
        features: &mut [f32],
        out: &mut [f32],
    ) {
        let (bins, size, stride) = (self.bins, self.pilots * self.bins, padded(self.components));
        let depth = self.pilots * size;
        simd::run(
            #[inline(always)]
            || {
                for (x, features) in
                    transformed.chunks_exact(size).zip(features.chunks_exact_mut(depth))
                {
                    for p in 0..self.pilots {
                        for q in 0..self.pilots {
                            let run = features[p * size + q * bins..][..bins].iter_mut();
                            let parts = run.zip(x[p * bins..].iter().zip(&x[q * bins..]));
                            match p >= q {
                                true => {
                                    parts.for_each(|(out, (a, b))| *out = a.re * b.re + a.im * b.im)
                                }
                                false => {
                                    parts.for_each(|(out, (a, b))| *out = a.im * b.re - a.re * b.im)
                                }
                            }
                        }
                    }
                }
            },
        );
        let (rows, lhs) = (transformed.len() / size, Lhs::Rows(features, depth));
        Product { rows, columns: stride, depth, lhs, rhs: (table, stride) }.add_to(out, stride);
    }
}

struct CirculantWorker<'a> {
    bank: &'a Circulant,
    dft: Dft<f32>,
    transformed: Vec<Complex32>,
    features: Buffer,
    products: Buffer,
}

impl FormsWorker for CirculantWorker<'_> {
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        let bank = self.bank;
        let (group, stride) = (SAMPLES * bank.pilots * bank.bins, padded(bank.components));
        let groups = observations.chunks(group).zip(self.transformed.chunks_mut(group));
        for ((observations, transformed), scores) in groups.zip(scores.chunks_mut(SAMPLES * stride))
        {
            let transformed = &mut transformed[..observations.len()];
            transformed.copy_from_slice(observations);
            self.dft.forward(transformed);
            bank.apply(&bank.scores, transformed, &mut self.features, scores);
        }
    }

    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        mut powers: Option<&mut [f32]>,
    ) {
        let bank = self.bank;
        let (bins, size, stride) = (bank.bins, bank.pilots * bank.bins, padded(bank.components));
        let groups = self.transformed[..observations.len()]
            .chunks(SAMPLES * size)
            .zip(weights.chunks(SAMPLES * stride));
        for (g, ((transformed, weights), estimates)) in
            groups.zip(estimates.chunks_mut(SAMPLES * bins)).enumerate()
        {
            let (rows, columns) = (estimates.len() / bins, padded(2 * size));
            let (lhs, rhs) = (Lhs::Rows(weights, stride), (&*bank.filters, columns));
            Product { rows, columns, depth: bank.components, lhs, rhs }.write(&mut self.products);
            estimates.fill(Complex32::ZERO);
            simd::run(
                #[inline(always)]
                || {
                    for (t, estimate) in estimates.chunks_exact_mut(bins).enumerate() {
                        let filter: &[Complex32] =
                            bytemuck::cast_slice(&self.products[t * columns..][..2 * size]);
                        for p in 0..bank.pilots {
                            let terms =
                                filter[p * bins..].iter().zip(&transformed[t * size + p * bins..]);
                            estimate.iter_mut().zip(terms).for_each(|(h, (w, x))| *h += w * x);
                        }
                    }
                },
            );
            self.dft.inverse(estimates);
            if let Some(powers) = &mut powers {
                self.products[..rows * stride].fill(0.0);
                bank.apply(&bank.powers, transformed, &mut self.features, &mut self.products);
                let rows = weights.chunks_exact(stride).zip(self.products.chunks_exact(stride));
                powers[g * SAMPLES..]
                    .iter_mut()
                    .zip(rows)
                    .for_each(|(power, (w, each))| *power += simd::dot(w, each));
            }
        }
    }
}
