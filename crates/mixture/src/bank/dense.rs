//! The bank for covariances that are handled as dense matrices.

use qchest_core::{
    Complex32, Matrix, Result,
    internal::{
        Buffer, TILE, check,
        linalg::{self, Cholesky},
        padded,
    },
};
use qchest_quant::{
    Bussgang, MatrixReceiver,
    internal::{Average, Filter, FilterScratch, LinearModel, Link},
};
use rayon::prelude::*;

use super::{Built, Forms, FormsWorker, Purpose, quadratic, set_column};
use crate::Mixture;

struct Dense {
    size: usize,
    antennas: usize,
    stride: usize,
    table: Buffer,
    filters: Vec<Filter>,
    skip_below: f32,
}

pub(super) fn build(mixture: &Mixture, link: &Link, purpose: Purpose) -> Result<Built> {
    let (receiver, moments) = (&link.receiver, link.config.moments);
    build_from(
        mixture,
        mixture.geometry.antennas() * link.pilots(),
        link,
        purpose,
        |channel, filters| {
            if !filters {
                return Ok((
                    Cholesky::new(&Bussgang::unchecked(channel, receiver, moments).covariance)?,
                    None,
                ));
            }
            Ok(parts(LinearModel::new(channel, receiver, moments)?))
        },
    )
}

pub(super) fn build_behind(
    mixture: &Mixture,
    receiver: &MatrixReceiver,
    link: &Link,
) -> Result<Built> {
    build_from(mixture, receiver.matrix().rows(), link, Purpose::Estimating, |channel, _| {
        Ok(parts(receiver.linear_model(channel, link)?))
    })
}

fn parts(model: LinearModel) -> (Cholesky, Option<Filter>) {
    let filter = Filter::new(&model);
    (model.factor, Some(filter))
}

/// For observations of `size` entries. `linearise` takes a covariance to its factorised C_r and, if
/// asked, its filter.
fn build_from(
    mixture: &Mixture,
    size: usize,
    link: &Link,
    purpose: Purpose,
    linearise: impl Fn(&Matrix, bool) -> Result<(Cholesky, Option<Filter>)> + Sync,
) -> Result<Built> {
    let terms = mixture.terms();
    let antennas = mixture.geometry.antennas();
    let stride = padded(terms.len());
    let per_entry = 16 * stride + 80 * rayon::current_num_threads();
    check::memory("preparing the mixture", per_entry as f64 * (size * size.max(antennas)) as f64)?;
    // At high SNR all precisions share large terms, which would drown their differences in f32.
    let shared = match purpose {
        Purpose::Training => linalg::zeros(size, size),
        Purpose::Estimating => linearise(&mixture.overall_covariance(), false)?.0.inverse(),
    };
    let components = terms.par_iter().map(|term| {
        let channel = mixture.matrix(term.component).scaled(term.gain);
        let (factor, filter) = linearise(&channel, purpose == Purpose::Estimating)?;
        let mut precision = factor.inverse();
        linalg::add_scaled(&mut precision, -1.0, &shared);
        Ok((quadratic::weights(&precision), filter, factor.log_determinant()))
    });
    let components = components.collect::<Result<Vec<_>>>()?;
    let mut table = Buffer::zeros(quadratic::feature_count(size) * stride);
    let mut filters = Vec::new();
    let mut log_determinants = Vec::new();
    for (k, (weights, filter, log_determinant)) in components.into_iter().enumerate() {
        set_column(&mut table, stride, k, &weights);
        filters.extend(filter);
        log_determinants.push(log_determinant);
    }
    let skip_below = (link.config.skip_below as f32).max(f32::MIN_POSITIVE);
    Ok((Box::new(Dense { size, antennas, stride, table, filters, skip_below }), log_determinants))
}

impl Forms for Dense {
    fn worker(&self) -> Box<dyn FormsWorker + '_> {
        Box::new(DenseWorker {
            bank: self,
            quadratic: quadratic::Scratch::new(self.size),
            filter: FilterScratch::new(self.size, self.antennas),
            picks: self.filters.iter().map(|_| Vec::with_capacity(TILE)).collect(),
        })
    }
}

struct DenseWorker<'a> {
    bank: &'a Dense,
    quadratic: quadratic::Scratch,
    filter: FilterScratch,
    /// For each component, the rows that it matters to.
    picks: Vec<Vec<(u32, f32)>>,
}

impl FormsWorker for DenseWorker<'_> {
    fn score(&mut self, observations: &[Complex32], scores: &mut [f32]) {
        self.quadratic.score(&self.bank.table, self.bank.stride, observations, scores);
    }

    fn combine(
        &mut self,
        observations: &[Complex32],
        weights: &[f32],
        estimates: &mut [Complex32],
        averages: &mut [Average],
        _wanted: bool,
    ) {
        for (row, weights) in weights.chunks_exact(self.bank.stride).enumerate() {
            let mut least = self.bank.skip_below;
            // However high the threshold, an estimate needs its leading term.
            if averages[row].weight == 0.0 && weights.iter().all(|&weight| weight < least) {
                least = weights.iter().copied().fold(0.0, f32::max);
            }
            for (picks, &weight) in self.picks.iter_mut().zip(weights) {
                if weight >= least {
                    picks.push((row as u32, weight));
                }
            }
        }
        for (filter, picks) in self.bank.filters.iter().zip(&mut self.picks) {
            if !picks.is_empty() {
                filter.add_to(observations, picks, &mut self.filter, estimates, averages);
                picks.clear();
            }
        }
    }
}
