//! The bank for circulant covariances: FFTs and one small form per bin, with no dense matrix.
//!
//! The features of an observation are, for each pair of pilots (p, q) and each bin, the real part
//! of x_p·x_q* if p ≥ q and its imaginary part otherwise, where x is the DFT of a pilot's block.

use qchest_core::{
    Complex32, Complex64, Result,
    internal::{Buffer, Dft, Lhs, Product, check, narrow, padded, simd},
};
use qchest_quant::internal::{Average, CirculantModel, Link};

use super::forms::{Built, Forms, FormsWorker, set_column};
use crate::Mixture;

/// Observations per product.
const SAMPLES: usize = 24;

pub(super) struct Circulant {
    bins: usize,
    pilots: usize,
    components: usize,
    dft: Dft<f32>,
    /// Features × components, for −rᴴC⁻¹r.
    scores: Buffer,
    /// Features × components, for ‖ĥ − ĥ₀‖²/N, where ĥ₀ comes from the `reference` filter.
    distances: Buffer,
    /// One row per component: each pilot's weight in each bin.
    filters: Buffer,
    /// The mean filter. At high SNR all are near it, and distances from it keep their digits.
    reference: Vec<Complex32>,
    error_variances: Vec<f32>,
}

pub(super) fn build(mixture: &Mixture, link: &Link) -> Result<Built<Circulant>> {
    let terms = mixture.terms();
    let (bins, pilots, components) = (mixture.geometry.antennas(), link.pilots(), terms.len());
    let stride = padded(components);
    let features = pilots * pilots * bins;
    check::memory(
        "preparing the mixture",
        12.0 * features as f64 * (stride + SAMPLES * rayon::current_num_threads()) as f64,
    )?;
    let mut scores = Buffer::zeros(features * stride);
    let mut model = CirculantModel::new(link, mixture.geometry);
    // The transforms are not normalised, so their factors of N go into the tables.
    let scale = (bins as f64).recip();
    let mut reference = vec![Complex64::ZERO; pilots * bins];
    let mut own_filters: Vec<Vec<Complex64>> = Vec::new();
    let mut log_determinants = Vec::new();
    let mut error_variances = vec![0.0; stride];
    for (k, term) in terms.iter().enumerate() {
        let covariance = mixture.covariances[term.component].scaled(term.gain);
        let spectrum = covariance.spectrum().unwrap_or_default();
        model.set(spectrum);
        let precision = |p, q, f: usize| model.precision(p, q)[f] * -scale;
        set_column(&mut scores, stride, k, &weights(pilots, bins, precision));
        own_filters.push(model.filter().iter().map(|w| w * scale).collect());
        reference.iter_mut().zip(&own_filters[k]).for_each(|(sum, w)| *sum += w * term.weight);
        log_determinants.push(model.log_determinant());
        error_variances[k] = model.error_variance(spectrum) as f32;
    }
    let filter_stride = padded(2 * pilots * bins);
    let mut filters = Buffer::zeros(components * filter_stride);
    let mut distances = Buffer::zeros(features * stride);
    for (k, filter) in own_filters.iter().enumerate() {
        let apart = |at: usize| filter[at] - reference[at];
        let distance = |p: usize, q: usize, f| apart(p * bins + f).conj() * apart(q * bins + f);
        set_column(&mut distances, stride, k, &weights(pilots, bins, distance));
        for (to, w) in filters[k * filter_stride..].as_chunks_mut::<2>().0.iter_mut().zip(filter) {
            *to = [w.re as f32, w.im as f32];
        }
    }
    let bank = Circulant {
        bins,
        pilots,
        components,
        dft: Dft::new(mixture.geometry),
        scores,
        distances,
        filters,
        reference: reference.into_iter().map(narrow).collect(),
        error_variances,
    };
    Ok((Box::new(bank), log_determinants))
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
    fn tile(&self) -> usize {
        SAMPLES
    }

    fn worker(&self) -> Box<dyn FormsWorker + '_> {
        Box::new(CirculantWorker::new(self))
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

pub(crate) struct CirculantWorker<'a> {
    bank: &'a Circulant,
    dft: Dft<f32>,
    transformed: Vec<Complex32>,
    features: Buffer,
    mixed_filters: Buffer,
    distances: Buffer,
    estimate: Vec<Complex32>,
    apart: Vec<Complex32>,
}

impl<'a> CirculantWorker<'a> {
    pub(super) fn new(bank: &'a Circulant) -> Self {
        let size = bank.pilots * bank.bins;
        Self {
            bank,
            dft: bank.dft.clone(),
            transformed: bytemuck::zeroed_vec(SAMPLES * size),
            features: Buffer::zeros(SAMPLES * bank.pilots * size),
            mixed_filters: Buffer::zeros(SAMPLES * padded(2 * size)),
            distances: Buffer::zeros(SAMPLES * padded(bank.components)),
            estimate: bytemuck::zeroed_vec(bank.bins),
            apart: bytemuck::zeroed_vec(bank.bins),
        }
    }

    /// With one pilot, the periodograms of the observations last scored.
    pub(crate) fn periodograms(&self) -> &[f32] {
        &self.features
    }
}

impl FormsWorker for CirculantWorker<'_> {
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        let transformed = &mut self.transformed[..observations.len()];
        transformed.copy_from_slice(observations);
        self.dft.forward(transformed);
        self.bank.apply(&self.bank.scores, transformed, &mut self.features, scores);
    }

    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
        wanted: bool,
    ) {
        let bank = self.bank;
        let (bins, size, stride) = (bank.bins, bank.pilots * bank.bins, padded(bank.components));
        let columns = padded(2 * size);
        let (transformed, rows) = (&self.transformed[..observations.len()], averages.len());
        let (lhs, rhs) = (Lhs::Rows(weights, stride), (&*bank.filters, columns));
        Product { rows, columns, depth: bank.components, lhs, rhs }.write(&mut self.mixed_filters);
        if wanted {
            self.distances[..rows * stride].fill(0.0);
            bank.apply(&bank.distances, transformed, &mut self.features, &mut self.distances);
        }
        simd::run(
            #[inline(always)]
            || {
                for (t, x) in transformed.chunks_exact(size).enumerate() {
                    let weights = &weights[t * stride..][..stride];
                    let weight = simd::sum(weights);
                    if weight < 1e-20 {
                        continue;
                    }
                    let filter =
                        bytemuck::cast_slice(&self.mixed_filters[t * columns..][..2 * size]);
                    self.estimate.fill(Complex32::ZERO);
                    add_filtered(&mut self.estimate, weight.recip(), filter, x);
                    let mut variance = 0.0;
                    if wanted {
                        self.apart.copy_from_slice(&self.estimate);
                        add_filtered(&mut self.apart, -1.0, &bank.reference, x);
                        let apart: &[f32] = bytemuck::cast_slice(&self.apart);
                        let distance = simd::dot(weights, &self.distances[t * stride..][..stride]);
                        variance = (distance / weight - simd::dot(apart, apart)).max(0.0)
                            + simd::dot(weights, &bank.error_variances) / weight;
                    }
                    self.dft.inverse(&mut self.estimate);
                    let mean = bytemuck::cast_slice_mut(&mut estimates[t * bins..][..bins]);
                    let estimate = bytemuck::cast_slice_mut(&mut self.estimate);
                    averages[t].add(mean, estimate, weight, variance);
                }
            },
        );
    }
}

/// Adds `factor` times the sum over pilots of the filter's weight times x, bin by bin.
#[inline(always)]
fn add_filtered(out: &mut [Complex32], factor: f32, filter: &[Complex32], x: &[Complex32]) {
    for (filter, x) in filter.chunks_exact(out.len()).zip(x.chunks_exact(out.len())) {
        for ((out, w), x) in out.iter_mut().zip(filter).zip(x) {
            *out += w * x * factor;
        }
    }
}
