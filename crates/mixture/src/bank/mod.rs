//! All components' linear models for one receiver, laid out for SIMD products.
//!
//! rᴴC⁻¹r is linear in the real numbers of r rᴴ. The log-likelihoods of a tile of observations
//! under all components are therefore one real matrix product.

mod circulant;
mod dense;
mod quadratic;

use qchest_core::{
    Complex32, Result,
    internal::{padded, simd},
};
use qchest_quant::internal::Link;

use crate::{Mixture, Structure};

/// What a bank is built for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// True log-likelihoods, and no filters.
    Training,
    /// Filters, and log-likelihoods up to a term that all components share.
    Estimating,
}

pub(crate) struct Bank {
    forms: Box<dyn Forms>,
    /// ln πₖ − ln det C_r. Padding gets no weight.
    offsets: Vec<f32>,
    /// Each component's expected squared error per antenna.
    pub(crate) error_variances: Vec<f32>,
}

/// A structure's quadratic forms and filters.
trait Forms: Send + Sync {
    fn worker(&self) -> Box<dyn FormsWorker + '_>;
}

/// Works on up to one tile. A row of weights or scores has one entry per component, padded.
pub(crate) trait FormsWorker: Send {
    /// Adds −rᴴC⁻¹r to `scores`.
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]);

    /// For the observations last scored, writes Σ wₖĥₖ to `estimates` and adds Σ wₖ‖ĥₖ‖²/N to
    /// `powers`.
    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        powers: Option<&mut [f32]>,
    );
}

/// What each structure reports of a component besides its forms.
struct Summary {
    log_determinant: f64,
    error_variance: f64,
}

impl Bank {
    pub(crate) fn new(mixture: &Mixture, link: &Link, purpose: Purpose) -> Result<Self> {
        let (forms, summaries) = match mixture.structure {
            Structure::Circulant => circulant::build(mixture, link)?,
            _ => dense::build(mixture, link, purpose)?,
        };
        let mut offsets = vec![f32::MIN; padded(summaries.len())];
        for ((offset, summary), weight) in offsets.iter_mut().zip(&summaries).zip(&mixture.weights)
        {
            *offset = ((weight.ln() - summary.log_determinant) as f32).max(f32::MIN);
        }
        Ok(Self {
            forms,
            offsets,
            error_variances: summaries.iter().map(|s| s.error_variance as f32).collect(),
        })
    }

    /// The length of a row of responsibilities.
    pub(crate) fn stride(&self) -> usize {
        self.offsets.len()
    }

    pub(crate) fn worker(&self) -> Box<dyn FormsWorker + '_> {
        self.forms.worker()
    }

    /// Fills `out` with each observation's responsibilities (`eq:resp_r`). Returns the sum of the
    /// observations' log-likelihoods, less the constant that is due to π.
    pub(crate) fn responsibilities(
        &self,
        worker: &mut dyn FormsWorker,
        observations: &[Complex32],
        out: &mut [f32],
    ) -> f64 {
        out.chunks_exact_mut(self.stride()).for_each(|row| row.copy_from_slice(&self.offsets));
        worker.score(observations, out);
        simd::run(
            #[inline(always)]
            || {
                let mut total = 0.0;
                for row in out.chunks_exact_mut(self.stride()) {
                    total += f64::from(simd::softmax(row));
                }
                total
            },
        )
    }
}

/// Stores `values` as column `k` of a table whose rows are `stride` long.
fn set_column(table: &mut [f32], stride: usize, k: usize, values: &[f32]) {
    table.chunks_exact_mut(stride).zip(values).for_each(|(row, &value)| row[k] = value);
}
