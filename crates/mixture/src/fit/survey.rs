//! The first pass: the rows' powers and covariance, a sample for the start, and the held-out rows.

use std::collections::BTreeMap;

use qchest_core::{
    Complex32, Result, SampleView, Samples,
    internal::{Powers, Scatter, linalg, row_power},
};
use qchest_quant::{Levels, internal::Probes};
use serde::{Deserialize, Serialize};

use super::{problem::Problem, split::Role, start};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Survey {
    pub(super) powers: Powers,
    /// Σ h hᴴ of clean channels, as [`linalg::pack`] gives it; or empty.
    pub(super) scatter: Vec<f64>,
    /// By row: the magnitude spectra that the start is fitted to.
    pub(super) points: BTreeMap<usize, Vec<f32>>,
    /// By row: real and imaginary parts in turn.
    held_out: BTreeMap<usize, Vec<f32>>,
}

impl Survey {
    /// Surveys rows of one set, from row `first` on.
    pub(super) fn new(
        problem: &Problem,
        set: usize,
        first: usize,
        rows: &SampleView,
    ) -> Result<Self> {
        if let Some(receiver) = &problem.sets[set].receiver {
            Levels::exact(receiver.quantizer()).check_values(rows.as_slice())?;
        }
        let mut survey = Self::default();
        let split = problem.split();
        let link = problem.link(set)?;
        let mut spectra = start::Spectra::new(problem.geometry, link.receiver.pilots());
        let lottery = start::Lottery::new(problem);
        for (index, row) in (first..).zip(rows.rows()) {
            let power = row_power(row);
            survey.powers.add(power);
            if power == 0.0 && !problem.is_observed() {
                continue;
            }
            if split.role(index) != Role::Training {
                survey.held_out.insert(index, bytemuck::cast_slice(row).to_vec());
            } else if lottery.draws(index) {
                survey.points.insert(index, spectra.of(row).collect());
            }
        }
        if !problem.is_observed() && problem.width() <= Probes::MOST_ANTENNAS {
            survey.scatter = scatter(rows);
        }
        Ok(survey)
    }

    pub(super) fn merge(&mut self, other: Self) -> Result<()> {
        self.powers.merge(&other.powers);
        self.points.extend(other.points);
        self.held_out.extend(other.held_out);
        linalg::add_sums(&mut self.scatter, &other.scatter)
    }

    /// For each set, its held-out rows with this role.
    pub(super) fn held_out(&self, problem: &Problem, role: Role) -> Result<Vec<Samples>> {
        let split = problem.split();
        let of_set = |range| {
            let rows = self.held_out.range(range).filter(|(index, _)| split.role(**index) == role);
            let parts = rows.flat_map(|(_, row)| row.as_chunks::<2>().0);
            Samples::new(parts.map(|&[re, im]| Complex32::new(re, im)).collect(), problem.width())
        };
        problem.ranges().map(of_set).collect()
    }
}

/// Σ h hᴴ in any unit, as [`linalg::pack`] gives it; empty if it is zero.
pub(super) fn scatter(rows: &SampleView) -> Vec<f64> {
    let power = row_power(rows.as_slice());
    let Some(first) = rows.rows().next().filter(|_| power > 0.0) else { return Vec::new() };
    let scale = power.sqrt().recip() as f32;
    let mut scatter = Scatter::new(first.len());
    scatter.add(rows.rows().map(|row| (row, 1.0)), scale);
    scatter.packed().iter().map(|sum| sum / f64::from(scale).powi(2)).collect()
}
