//! All components' linear models for one receiver, laid out for SIMD products.
//!
//! rᴴC⁻¹r is linear in the real numbers of r rᴴ. The log-likelihoods of a tile of observations
//! under all components are therefore one real matrix product.

mod circulant;
mod dense;
mod form;
mod quadratic;
mod screen;
mod subspace;

use std::{f64::consts::PI, ops::Range};

use qchest_core::{
    Complex32, Error, Result, Samples,
    internal::{Buffer, TILE, padded, simd},
};
use qchest_quant::{
    MatrixReceiver,
    internal::{Average, Link},
};

use crate::{Mixture, Structure};

/// What a bank is built for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// True log-likelihoods.
    Training,
    /// Log-likelihoods up to a term that all components share.
    Responsibilities,
    /// Those and the filters, with the shortcuts that the link allows. The screen needs observed `probes`, and keeps
    /// terms so many nats beyond its own `reach`.
    Estimating { probes: Option<&'a Samples>, reach: f32 },
}

pub(crate) struct Bank {
    forms: Box<dyn Forms>,
    /// ln πₖ − ln det C_r. Padding gets no weight.
    offsets: Vec<f32>,
    /// Terms whose score may exceed the best of the earlier terms by no more than this.
    capped: Option<(Range<usize>, f32)>,
}

/// A structure's quadratic forms and filters.
trait Forms: Send + Sync {
    /// The most rows that a worker takes at a time.
    fn tile(&self) -> usize {
        TILE
    }

    fn worker(&self) -> Box<dyn FormsWorker + '_>;
}

/// Works on up to one tile. A row of weights or scores has one entry per term, padded.
pub(crate) trait FormsWorker: Send {
    /// Adds −rᴴC⁻¹r to `scores`.
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]);

    /// Under circulant forms and one pilot, the periodograms of the observations last scored.
    fn periodograms(&self) -> &[f32] {
        &[]
    }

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
type Built = (Box<dyn Forms>, Vec<f64>);

impl Bank {
    pub(crate) fn new(mixture: &Mixture, link: &Link, purpose: Purpose) -> Result<Self> {
        let built = match mixture.structure {
            Structure::Circulant => circulant::build(mixture, link)?,
            _ => dense::build(mixture, link, purpose)?,
        };
        Ok(Self::weighted(mixture, built))
    }

    /// For estimating behind an observation matrix, whose link is `link`.
    pub(crate) fn behind(
        mixture: &Mixture,
        receiver: &MatrixReceiver,
        link: &Link,
    ) -> Result<Self> {
        Ok(Self::weighted(mixture, dense::build_behind(mixture, receiver, link)?))
    }

    fn weighted(mixture: &Mixture, (forms, log_determinants): Built) -> Self {
        let mut offsets = vec![f32::MIN; padded(log_determinants.len())];
        for (k, term) in mixture.terms().iter().enumerate() {
            offsets[k] = ((term.weight.ln() - log_determinants[k]) as f32).max(f32::MIN);
        }
        Self { forms, offsets, capped: None }
    }

    /// Holds the responsibility of each of the last `terms` to about `most`, which is below one.
    pub(crate) fn cap(&mut self, terms: Range<usize>, most: f64) {
        self.capped = Some((terms, (most / (1.0 - most)).ln() as f32));
    }

    /// The length of a row of responsibilities.
    pub(crate) fn stride(&self) -> usize {
        self.offsets.len()
    }

    /// The most rows that a worker takes at a time.
    pub(crate) fn tile(&self) -> usize {
        self.forms.tile()
    }

    pub(crate) fn worker(&self) -> Box<dyn FormsWorker + '_> {
        self.forms.worker()
    }

    /// Fills `out` with each observation's responsibilities (`eq:resp_r`), and `log_likelihoods`
    /// with its log-likelihood, less the constant that is due to π. Returns whether all are finite.
    pub(crate) fn responsibilities(
        &self,
        worker: &mut dyn FormsWorker,
        observations: &[Complex32],
        out: &mut [f32],
        log_likelihoods: &mut [f32],
    ) -> bool {
        out.chunks_exact_mut(self.stride()).for_each(|row| row.copy_from_slice(&self.offsets));
        worker.score(observations, out);
        simd::run(
            #[inline(always)]
            || {
                let mut finite = true;
                for (row, value) in out.chunks_exact_mut(self.stride()).zip(log_likelihoods) {
                    if let Some((terms, lead)) = &self.capped {
                        let most =
                            row[..terms.start].iter().copied().fold(f32::MIN, f32::max) + lead;
                        row[terms.clone()].iter_mut().for_each(|score| *score = score.min(most));
                    }
                    *value = simd::softmax(row);
                    finite &= value.abs() < f32::MAX;
                }
                finite
            },
        )
    }

    /// Hands `visit` each row's index, responsibilities and log-likelihood in nats. The rows are
    /// `width` long, and in the units of the bank's link.
    pub(crate) fn visit(
        &self,
        rows: &[Complex32],
        width: usize,
        mut visit: impl FnMut(usize, &mut [f32], f64),
    ) -> Result<()> {
        let mut visitor = self.visitor();
        for (tile, rows) in rows.chunks(self.tile() * width).enumerate() {
            let (weights, values, _) = visitor.score(rows, width)?;
            for (t, (weights, value)) in
                weights.chunks_exact_mut(self.stride()).zip(values).enumerate()
            {
                visit(tile * self.tile() + t, weights, value);
            }
        }
        Ok(())
    }

    pub(crate) fn visitor(&self) -> Visitor<'_> {
        Visitor {
            bank: self,
            worker: self.worker(),
            weights: Buffer::zeros(self.tile() * self.stride()),
            values: vec![0.0; self.tile()],
        }
    }
}

/// Scores one tile after another.
pub(crate) struct Visitor<'a> {
    bank: &'a Bank,
    worker: Box<dyn FormsWorker + 'a>,
    weights: Buffer,
    values: Vec<f32>,
}

impl Visitor<'_> {
    /// The rows' responsibilities, their log-likelihoods in nats, and [`FormsWorker::periodograms`].
    pub(crate) fn score(
        &mut self,
        rows: &[Complex32],
        width: usize,
    ) -> Result<(&mut [f32], impl Iterator<Item = f64>, &[f32])> {
        let count = rows.len() / width;
        let weights = &mut self.weights[..count * self.bank.stride()];
        if !self.bank.responsibilities(&mut *self.worker, rows, weights, &mut self.values) {
            return Err(Error::Numerical(
                "the likelihood overflowed; check the data's units and outliers".into(),
            ));
        }
        let constant = width as f64 * PI.ln();
        Ok((
            weights,
            self.values[..count].iter().map(move |&value| f64::from(value) - constant),
            self.worker.periodograms(),
        ))
    }
}

/// Stores `values` as column `k` of a table whose rows are `stride` long.
fn set_column(table: &mut [f32], stride: usize, k: usize, values: &[f32]) {
    table.chunks_exact_mut(stride).zip(values).for_each(|(row, &value)| row[k] = value);
}
