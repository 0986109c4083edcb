//! All components' linear models for one receiver, laid out for SIMD products.
//!
//! rᴴC⁻¹r is linear in the real numbers of r rᴴ. The log-likelihoods of a tile of observations
//! under all components are therefore one real matrix product.

mod circulant;
mod dense;
mod form;
mod forms;
mod quadratic;
mod screen;
mod subspace;

use std::{f64::consts::PI, ops::Range, sync::Arc};

use circulant::{Circulant, CirculantWorker};
use forms::{Built, Forms};
pub(crate) use forms::{FormsWorker, Hints, Purpose};
use qchest_core::{
    Complex32, Error, Result,
    internal::{Buffer, padded, simd},
};
use qchest_quant::{
    MatrixReceiver,
    internal::{Link, PowerEvidence},
};

use crate::{Mixture, Structure};

pub(crate) struct Bank {
    forms: Structured,
    /// ln πₖ − ln det C_r. Padding gets no weight.
    offsets: Vec<f32>,
    /// Terms whose score may exceed the best of the earlier terms by no more than this.
    capped: Option<(Range<usize>, f32)>,
    /// What the cells say of the power levels.
    levels: Option<Arc<PowerEvidence>>,
}

/// Circulant forms keep their type, since training reads their periodograms.
enum Structured {
    Circulant(Box<Circulant>),
    Other(Box<dyn Forms>),
}

impl Bank {
    pub(crate) fn new(mixture: &Mixture, link: &Link, purpose: Purpose) -> Result<Self> {
        let mut bank = match mixture.structure {
            Structure::Circulant => {
                Self::weighted(mixture, circulant::build(mixture, link)?, Structured::Circulant)
            }
            _ => Self::weighted(mixture, dense::build(mixture, link, purpose)?, Structured::Other),
        };
        if let Purpose::Estimating(hints) = purpose {
            bank.levels = hints.levels.cloned();
        }
        Ok(bank)
    }

    /// For estimating behind an observation matrix, whose link is `link`.
    pub(crate) fn behind(
        mixture: &Mixture,
        receiver: &MatrixReceiver,
        link: &Link,
    ) -> Result<Self> {
        Ok(Self::weighted(
            mixture,
            dense::build_behind(mixture, receiver, link)?,
            Structured::Other,
        ))
    }

    fn weighted<F: ?Sized>(
        mixture: &Mixture,
        (forms, log_determinants): Built<F>,
        wrap: fn(Box<F>) -> Structured,
    ) -> Self {
        let mut offsets = vec![f32::MIN; padded(log_determinants.len())];
        for (k, term) in mixture.terms().iter().enumerate() {
            offsets[k] = ((term.weight.ln() - log_determinants[k]) as f32).max(f32::MIN);
        }
        Self { forms: wrap(forms), offsets, capped: None, levels: None }
    }

    /// Holds the responsibility of each of the last `terms` to about `most`, which is below one.
    pub(crate) fn cap(&mut self, terms: Range<usize>, most: f64) {
        self.capped = Some((terms, (most / (1.0 - most)).ln() as f32));
    }

    fn forms(&self) -> &dyn Forms {
        match &self.forms {
            Structured::Circulant(forms) => &**forms,
            Structured::Other(forms) => &**forms,
        }
    }

    /// The length of a row of responsibilities.
    pub(crate) fn stride(&self) -> usize {
        self.offsets.len()
    }

    /// The most rows that a worker takes at a time.
    pub(crate) fn tile(&self) -> usize {
        self.forms().tile()
    }

    pub(crate) fn worker(&self) -> Box<dyn FormsWorker + '_> {
        self.forms().worker()
    }

    /// Fills `out` with each observation's responsibilities (`eq:resp_r`), and `log_likelihoods`
    /// with its log-likelihood, less the constant that is due to π. Returns whether all are finite.
    pub(crate) fn responsibilities(
        &self,
        worker: &mut (impl FormsWorker + ?Sized),
        observations: &[Complex32],
        out: &mut [f32],
        log_likelihoods: &mut [f32],
    ) -> bool {
        out.chunks_exact_mut(self.stride()).for_each(|row| row.copy_from_slice(&self.offsets));
        if let Some(levels) = &self.levels {
            let rows = observations.chunks_exact(observations.len() / (out.len() / self.stride()));
            rows.zip(out.chunks_exact_mut(self.stride()))
                .for_each(|(row, scores)| levels.add_to(row, scores));
        }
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
        let mut visitor = self.visitor(self.worker());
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

    /// A visitor that also gives periodograms, if the forms are circulant.
    pub(crate) fn circulant_visitor(&self) -> Option<Visitor<'_, CirculantWorker<'_>>> {
        let Structured::Circulant(forms) = &self.forms else { return None };
        Some(self.visitor(Box::new(CirculantWorker::new(forms))))
    }

    fn visitor<W: ?Sized>(&self, worker: Box<W>) -> Visitor<'_, W> {
        Visitor {
            bank: self,
            worker,
            weights: Buffer::zeros(self.tile() * self.stride()),
            values: vec![0.0; self.tile()],
        }
    }
}

/// Scores one tile after another.
pub(crate) struct Visitor<'a, W: ?Sized> {
    bank: &'a Bank,
    worker: Box<W>,
    weights: Buffer,
    values: Vec<f32>,
}

impl<W: FormsWorker + ?Sized> Visitor<'_, W> {
    /// The rows' responsibilities, their log-likelihoods in nats, and the worker that has scored them.
    pub(crate) fn score(
        &mut self,
        rows: &[Complex32],
        width: usize,
    ) -> Result<(&mut [f32], impl Iterator<Item = f64>, &W)> {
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
            &self.worker,
        ))
    }
}
