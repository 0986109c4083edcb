//! What each structure's bank provides.

use std::sync::Arc;

use qchest_core::{Complex32, Samples};
use qchest_quant::internal::{Average, PowerEvidence};

/// What a bank is built for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// True log-likelihoods.
    Training,
    /// Log-likelihoods up to a term that all components share.
    Responsibilities,
    /// Those and the filters, with the shortcuts that the link allows.
    Estimating(Hints<'a>),
}

/// What an estimator tells its bank.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hints<'a> {
    /// Observed probes, without which there is no screen.
    pub(crate) probes: Option<&'a Samples>,
    /// The screen keeps terms so many nats beyond its own margin.
    pub(crate) reach: f32,
    /// What the cells say of the power levels.
    pub(crate) levels: Option<&'a Arc<PowerEvidence>>,
}

/// A structure's quadratic forms and filters.
pub(crate) trait Forms: Send + Sync {
    /// The most rows that a worker takes at a time.
    fn tile(&self) -> usize;

    fn worker(&self) -> Box<dyn FormsWorker + '_>;
}

/// Works on up to one tile. A row of weights or scores has one entry per term, padded.
pub(crate) trait FormsWorker: Send {
    /// Adds −rᴴC⁻¹r to `scores`.
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]);

    /// For the observations last scored, takes the terms' estimates into the running means in
    /// `estimates`. The spreads in `averages` are right only if they are `wanted`.
    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
        wanted: bool,
    );
}

/// A structure's forms, and ln det C_r for each term.
pub(super) type Built<F = dyn Forms> = (Box<F>, Vec<f64>);

/// Stores `values` as column `k` of a table whose rows are `stride` long.
pub(super) fn set_column(table: &mut [f32], stride: usize, k: usize, values: &[f32]) {
    table.chunks_exact_mut(stride).zip(values).for_each(|(row, &value)| row[k] = value);
}
