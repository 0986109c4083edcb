//! The E-step: rows are shared out among the components, and summed for each.

use qchest_core::{
    Complex32, Result,
    internal::{Dft, TILE, simd},
};
use qchest_quant::internal::{Link, Sums};
use rayon::prelude::*;

use super::{
    problem::Problem,
    start::{Centres, Spectra},
};
use crate::bank::Bank;

/// A sample does not count for a component that has less responsibility for it. Estimators skip components at the
/// same weight.
const LEAST_RESPONSIBILITY: f32 = 1e-4;

/// For each component, its rows and their weights.
type Picks = Vec<Vec<(usize, f32)>>;

/// Rows of one set, in the units of its link.
pub(super) struct Rows<'a> {
    problem: &'a Problem,
    link: &'a Link,
    values: Vec<Complex32>,
    /// Each row's index in all the data.
    indices: Vec<usize>,
}

impl<'a> Rows<'a> {
    pub(super) fn new<'r>(
        problem: &'a Problem,
        link: &'a Link,
        rows: impl Iterator<Item = (usize, &'r [Complex32])>,
    ) -> Self {
        let mut values = Vec::with_capacity(rows.size_hint().1.unwrap_or(0) * problem.width());
        let kept = rows.filter(|(_, row)| problem.push_scaled(link, row, &mut values));
        let indices = kept.map(|(index, _)| index).collect();
        Self { problem, link, values, indices }
    }

    pub(super) fn count(&self) -> usize {
        self.indices.len()
    }

    pub(super) fn values(&self) -> &[Complex32] {
        &self.values
    }

    /// The sums of the rows nearest to each of the start's centres.
    pub(super) fn by_centre(&self, centres: &Centres) -> Result<Vec<Sums>> {
        let mut spectra = Spectra::new(self.problem.geometry, self.link.receiver.pilots());
        let mut picks = vec![Vec::new(); self.problem.fitted_components()];
        let mut points = Vec::new();
        for (tile, rows) in self.values.chunks(TILE * self.problem.width()).enumerate() {
            points.clear();
            for row in rows.chunks_exact(self.problem.width()) {
                points.extend(spectra.of(row));
            }
            for (t, k) in centres.nearest(&points).into_iter().enumerate() {
                picks[k].push((tile * TILE + t, 1.0));
            }
        }
        self.sums(&picks)
    }

    /// The sums of all rows together.
    pub(super) fn pooled(&self) -> Result<Sums> {
        Ok(self.sums(&vec![(0..self.count()).map(|t| (t, 1.0)).collect()])?.remove(0))
    }

    fn sums(&self, picks: &Picks) -> Result<Vec<Sums>> {
        if self.problem.takes_periodograms() {
            return Ok(self.periodogram_sums(picks));
        }
        let recoverer = self.problem.recoverer(self.link)?;
        let width = self.problem.width();
        let row = |&(t, weight): &(usize, f32)| (&self.values[t * width..][..width], weight);
        let of_component = |picks: &Vec<(usize, f32)>| match picks.is_empty() {
            true => Sums::default(),
            false => recoverer.sums(picks.iter().map(row), 1.0),
        };
        Ok(picks.par_iter().map(of_component).collect())
    }

    fn periodogram_sums(&self, picks: &Picks) -> Vec<Sums> {
        let bins = self.problem.width();
        let mut dft = Dft::new(self.problem.geometry);
        let mut signal = vec![Complex32::ZERO; bins];
        let mut periodograms = Vec::with_capacity(self.values.len());
        for row in self.values.chunks_exact(bins) {
            signal.copy_from_slice(row);
            dft.forward(&mut signal);
            periodograms.extend(signal.iter().map(Complex32::norm_sqr));
        }
        let of_component = |picks: &Vec<(usize, f32)>| {
            let mut sum = PeriodogramSum::new(bins);
            picks
                .iter()
                .for_each(|&(t, weight)| sum.add(weight, &periodograms[t * bins..][..bins]));
            sum.finish()
        };
        picks.iter().map(of_component).collect()
    }
}

/// One component's weighted periodograms.
#[derive(Clone)]
struct PeriodogramSum {
    sums: Sums,
    total: Vec<f32>,
}

impl PeriodogramSum {
    fn new(bins: usize) -> Self {
        Self { sums: Sums::default(), total: vec![0.0; bins] }
    }

    #[inline(always)]
    fn add(&mut self, weight: f32, periodogram: &[f32]) {
        self.sums.count(weight);
        simd::add_scaled(&mut self.total, weight, periodogram);
    }

    fn finish(mut self) -> Sums {
        self.sums.moments =
            self.total.iter().map(|&sum| f64::from(sum) / self.total.len() as f64).collect();
        self.sums
    }
}

/// What an E-step finds in some rows.
#[derive(Default)]
pub(super) struct Expectation {
    pub(super) sums: Vec<Sums>,
    pub(super) log_likelihood: f64,
    /// Those that count.
    pub(super) rows: usize,
}

/// The E-step on rows with their indices. The samples of a pair of `twins` go to each in turn.
pub(super) fn expect<'r>(
    (problem, link): (&Problem, &Link),
    mut rows: impl Iterator<Item = (usize, &'r [Complex32])>,
    bank: &Bank,
    twins: &[(usize, usize)],
) -> Result<Expectation> {
    let (width, components, mut found) =
        (problem.width(), problem.fitted_components(), Expectation::default());
    let part = |weights: &mut [f32], index: usize| {
        for &(new, old) in twins {
            let both = weights[new] + weights[old];
            weights[new] = if index.is_multiple_of(2) { both } else { 0.0 };
            weights[old] = both - weights[new];
        }
    };
    let Some(mut visitor) = bank.circulant_visitor().filter(|_| problem.takes_periodograms())
    else {
        let (rows, mut picks) = (Rows::new(problem, link, rows), vec![Vec::new(); components]);
        bank.visit(&rows.values, width, |t, weights, log_likelihood| {
            found.log_likelihood += log_likelihood;
            part(weights, rows.indices[t]);
            simd::for_each_at_least(weights, LEAST_RESPONSIBILITY, |k| {
                picks[k].push((t, weights[k]))
            });
        })?;
        return Ok(Expectation { sums: rows.sums(&picks)?, rows: rows.count(), ..found });
    };

    // The bank's own periodograms are summed, a few rows at a time, while they are in the first cache.
    let mut sums = vec![PeriodogramSum::new(width); components];
    let (mut values, mut indices) = (Vec::new(), Vec::new());
    loop {
        values.clear();
        indices.clear();
        let kept = rows.by_ref().filter(|(_, row)| problem.push_scaled(link, row, &mut values));
        indices.extend(kept.map(|(index, _)| index).take(bank.tile()));
        if indices.is_empty() {
            return Ok(Expectation {
                sums: sums.into_iter().map(PeriodogramSum::finish).collect(),
                ..found
            });
        }
        let (weights, log_likelihoods, worker) = visitor.score(&values, width)?;
        found.log_likelihood += log_likelihoods.sum::<f64>();
        found.rows += indices.len();
        simd::run(
            #[inline(always)]
            || {
                for ((weights, periodogram), &index) in weights
                    .chunks_exact_mut(bank.stride())
                    .zip(worker.periodograms().chunks_exact(width))
                    .zip(&indices)
                {
                    part(weights, index);
                    simd::for_each_at_least(
                        weights,
                        LEAST_RESPONSIBILITY,
                        #[inline(always)]
                        |k| sums[k].add(weights[k], periodogram),
                    );
                }
            },
        );
    }
}
