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

/// A sample does not count for a component that has less responsibility for it.
const NEGLIGIBLE: f32 = 1e-4;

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

    /// Each component's sums under a mixture's bank, and the rows' log-likelihood. The samples of a
    /// pair of `twins` go to each in turn.
    pub(super) fn by_responsibility(
        &self,
        bank: &Bank,
        twins: &[(usize, usize)],
    ) -> Result<(Vec<Sums>, f64)> {
        let mut picks = vec![Vec::new(); self.problem.fitted_components()];
        let mut total = 0.0;
        bank.visit(&self.values, self.problem.width(), |t, weights, log_likelihood| {
            total += log_likelihood;
            for &(new, old) in twins {
                let both = weights[new] + weights[old];
                weights[new] = if self.indices[t].is_multiple_of(2) { both } else { 0.0 };
                weights[old] = both - weights[new];
            }
            for (picks, &weight) in picks.iter_mut().zip(weights.iter()) {
                if weight >= NEGLIGIBLE {
                    picks.push((t, weight));
                }
            }
        })?;
        Ok((self.sums(&picks)?, total))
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
            let mut sums = Sums::default();
            let mut total = vec![0.0; bins];
            simd::run(
                #[inline(always)]
                || {
                    for &(t, weight) in picks {
                        sums.count(weight);
                        simd::add_scaled(&mut total, weight, &periodograms[t * bins..][..bins]);
                    }
                },
            );
            sums.moments = total.iter().map(|&sum| f64::from(sum) / bins as f64).collect();
            sums
        };
        picks.iter().map(of_component).collect()
    }
}
