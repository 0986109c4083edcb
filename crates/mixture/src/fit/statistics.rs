//! What a pass learns from a chunk.

use std::{collections::BTreeMap, ops::Range};

use qchest_core::{Error, Result, internal::check};
use qchest_quant::internal::Sums;
use serde::{Deserialize, Serialize};

use super::survey::Survey;

/// For each set of rows, the sums of each component.
pub(super) type Components = BTreeMap<usize, Vec<Sums>>;

/// What an [`EmPass`](super::EmPass) has learnt from some chunks. Its size is bounded, whatever the
/// number of rows. The default has seen none.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct EmStatistics {
    /// The number of the pass.
    pub(super) pass: usize,
    /// The rows seen, in order and joined up.
    pub(super) seen: Vec<Range<usize>>,
    pub(super) survey: Survey,
    pub(super) components: Components,
    /// The sum over the training rows in nats, and their number.
    pub(super) log_likelihood: f64,
    pub(super) training_rows: usize,
}

impl EmStatistics {
    /// Adds the statistics of other chunks from the same pass. The order changes only the rounding.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        if other.seen.is_empty() {
            return Ok(());
        }
        if !self.seen.is_empty() && self.pass != other.pass {
            return Err(Error::invalid("statistics", "they come from different passes"));
        }
        self.seen = joined([self.seen.clone(), other.seen].concat())?;
        self.pass = other.pass;
        self.survey.merge(other.survey)?;
        for (set, terms) in other.components {
            let sums = self.components.entry(set).or_default();
            if sums.is_empty() {
                *sums = terms;
                continue;
            }
            check::length("the statistics' number of components", sums.len(), terms.len())?;
            sums.iter_mut().zip(&terms).try_for_each(|(sum, term)| sum.merge(term))?;
        }
        self.log_likelihood += other.log_likelihood;
        self.training_rows = self.training_rows.saturating_add(other.training_rows);
        Ok(())
    }

    /// Checks that these are the statistics of all `rows` in this pass.
    pub(super) fn check_complete(&self, pass: usize, rows: usize) -> Result<()> {
        let whole = self.seen.first().filter(|seen| seen.start == 0).map_or(0, |seen| seen.end);
        if whole != rows {
            let reason = format!("row {whole} of {rows} is missing; merge those of every chunk");
            return Err(Error::invalid("statistics", reason));
        }
        if self.pass != pass {
            let reason = "they come from another pass; accumulate with the plan's present one";
            return Err(Error::invalid("statistics", reason));
        }
        Ok(())
    }
}

fn joined(mut ranges: Vec<Range<usize>>) -> Result<Vec<Range<usize>>> {
    ranges.sort_by_key(|range| range.start);
    let mut joined: Vec<Range<usize>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if range.start < last.end => {
                let reason = format!(
                    "row {} is counted twice; give each chunk its own first row",
                    range.start
                );
                return Err(Error::invalid("statistics", reason));
            }
            Some(last) if range.start == last.end => last.end = range.end,
            _ => joined.push(range),
        }
    }
    Ok(joined)
}

/// Each component's weight in all sets together.
pub(super) fn counts(components: &Components) -> Vec<f64> {
    let mut counts = vec![0.0; components.values().next().map_or(0, Vec::len)];
    for sums in components.values() {
        counts.iter_mut().zip(sums).for_each(|(count, sums)| *count += sums.weight);
    }
    counts
}

/// The sums of all components as those of a single one.
pub(super) fn pooled(components: &Components) -> Result<Components> {
    let mut pooled = Components::new();
    for (&set, sums) in components {
        let mut all = Sums::default();
        sums.iter().try_for_each(|sums| all.merge(sums))?;
        // Each row counts once, however it was shared out.
        all.squared_weight = all.weight;
        pooled.insert(set, vec![all]);
    }
    Ok(pooled)
}
