//! The E-step: chunks of data become sufficient statistics, which are merged in a fixed order.

use std::{f64::consts::PI, ops::Range};

use qchest_core::{
    Complex32, Error, Result,
    internal::{Buffer, TILE},
};
use qchest_quant::internal::RecoveryStatistics;
use rayon::prelude::*;

use super::Data;
use crate::{
    Mixture,
    bank::{Bank, Purpose},
};

/// Rows in a chunk, at most.
const CHUNK: usize = 8192;
/// A sample does not count for a component that has less responsibility for it.
const NEGLIGIBLE: f32 = 1e-4;

/// For each component, its samples within a chunk and their weights.
type Picks = Vec<Vec<(usize, f32)>>;

/// What the M-step needs of one component's samples.
pub(super) struct Statistics<'a> {
    pub(super) sums: RecoveryStatistics<'a>,
    /// Σ γ.
    pub(super) weight: f64,
    /// Σ γ².
    squared_weight: f64,
}

impl Statistics<'_> {
    pub(super) fn merge(&mut self, other: &Self) {
        self.sums.merge(&other.sums);
        self.weight += other.weight;
        self.squared_weight += other.squared_weight;
    }

    /// The number of equally weighted samples that would be as precise.
    pub(super) fn effective_samples(&self) -> f64 {
        self.weight * self.weight / self.squared_weight
    }
}

impl Data<'_> {
    pub(super) fn empty_statistics(&self) -> Result<Statistics<'_>> {
        let sums = RecoveryStatistics::new(
            self.link.receiver.quantizer(),
            self.samples.width(),
            self.recovery,
        )?;
        Ok(Statistics { sums, weight: 0.0, squared_weight: 0.0 })
    }

    pub(super) fn rows(&self, rows: Range<usize>) -> &[Complex32] {
        &self.samples.as_slice()[rows.start * self.samples.width()..rows.end * self.samples.width()]
    }
}

/// Each component's statistics under `mixture`, and the mean log-likelihood per entry. The samples
/// of a pair of `twins` go to each in turn.
pub(super) fn run<'a>(
    data: &'a Data,
    mixture: &Mixture,
    twins: &[(usize, usize)],
) -> Result<(Vec<Statistics<'a>>, f64)> {
    let bank = Bank::new(mixture, &data.link, Purpose::Training)?;
    let (statistics, total) = over_chunks(data, mixture.weights.len(), |rows, picks| {
        let (mut worker, mut weights) = (bank.worker(), Buffer::zeros(TILE * bank.stride()));
        let (mut scaled, mut total) = (Vec::new(), 0.0);
        for first in rows.clone().step_by(TILE) {
            let tile = first..rows.end.min(first + TILE);
            scaled.clear();
            scaled.extend(data.rows(tile.clone()).iter().map(|x| x * data.link.input_scale));
            let weights = &mut weights[..tile.len() * bank.stride()];
            total += bank.responsibilities(&mut *worker, &scaled, weights);
            for (t, weights) in tile.zip(weights.chunks_exact_mut(bank.stride())) {
                for &(new, old) in twins {
                    let both = weights[new] + weights[old];
                    (weights[new], weights[old]) =
                        if t % 2 == 0 { (both, 0.0) } else { (0.0, both) };
                }
                for (picks, &weight) in
                    picks.iter_mut().zip(weights.iter()).filter(|(_, w)| **w >= NEGLIGIBLE)
                {
                    picks.push((t, weight));
                }
            }
        }
        total
    })?;
    if !total.is_finite() || statistics.iter().all(|s| s.weight == 0.0) {
        return Err(Error::Numerical(
            "the likelihood overflowed; check the data's units and outliers".into(),
        ));
    }
    Ok((statistics, total / data.samples.as_slice().len() as f64 - PI.ln()))
}

/// The statistics of a hard assignment.
pub(super) fn from_labels<'a>(
    data: &'a Data,
    labels: &[usize],
    components: usize,
) -> Result<Vec<Statistics<'a>>> {
    let assign = |rows: Range<usize>, picks: &mut Picks| {
        rows.for_each(|t| picks[labels[t]].push((t, 1.0)));
        0.0
    };
    Ok(over_chunks(data, components, assign)?.0)
}

/// Sums the statistics of the samples that `assign` picks in each chunk, and what it returns.
fn over_chunks<'a>(
    data: &'a Data,
    components: usize,
    assign: impl Fn(Range<usize>, &mut Picks) -> f64 + Sync,
) -> Result<(Vec<Statistics<'a>>, f64)> {
    let len = data.samples.len();
    // The chunks depend on the data alone, and their number divides evenly among a few threads.
    let size = len.div_ceil(len.div_ceil(CHUNK).next_multiple_of(4));
    let chunks: Vec<_> = (0..len).step_by(size).map(|first| first..len.min(first + size)).collect();
    let of_chunk = |rows: &Range<usize>| {
        let mut picks = vec![Vec::new(); components];
        let value = assign(rows.clone(), &mut picks);
        let of_component = |picks: &Vec<(usize, f32)>| {
            let mut statistics = data.empty_statistics()?;
            statistics
                .sums
                .add(picks.iter().map(|&(t, w)| (data.rows(t..t + 1), w)), data.link.input_scale);
            statistics.weight = picks.iter().map(|&(_, w)| f64::from(w)).sum();
            statistics.squared_weight = picks.iter().map(|&(_, w)| f64::from(w * w)).sum();
            Ok(statistics)
        };
        Ok((picks.par_iter().map(of_component).collect::<Result<Vec<_>>>()?, value))
    };
    let mut sums = (0..components).map(|_| data.empty_statistics()).collect::<Result<Vec<_>>>()?;
    let mut total = 0.0;
    for wave in chunks.chunks(rayon::current_num_threads()) {
        for (statistics, value) in wave.par_iter().map(of_chunk).collect::<Result<Vec<_>>>()? {
            sums.par_iter_mut().zip(&statistics).for_each(|(sum, term)| sum.merge(term));
            total += value;
        }
    }
    Ok((sums, total))
}
