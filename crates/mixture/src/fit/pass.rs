//! One pass over the data: from chunks to statistics.

use std::ops::Range;

use qchest_core::{
    Error, Progress, Result, SampleSource,
    internal::{check, stream},
};
use qchest_quant::internal::Link;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    EmStatistics,
    expectation::{Rows, expect},
    problem::Problem,
    start::Centres,
    survey::Survey,
};
use crate::{
    Mixture,
    bank::{Bank, Purpose},
};

/// A thread takes at most this many rows at a time.
const MOST_ROWS_AT_ONCE: usize = 8192;
/// Wide rows are fewer, so that they fit in 16 MB.
const MOST_VALUES_AT_ONCE: usize = 1 << 21;

/// What a worker needs to turn a chunk into statistics: the settings and the present model, and no
/// data. It can be serialised, for the same release to read. See [`EmPlan`](super::EmPlan).
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EmPass {
    pub(super) problem: Problem,
    pub(super) number: usize,
    pub(super) task: Task,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Task {
    Survey,
    /// Sum the rows nearest to each centre of the start.
    Cluster(Vec<f32>),
    /// An E-step, with the pairs of a restarted component and the one that it copies.
    Expect(Box<Mixture>, Vec<(usize, usize)>),
}

/// A task, made ready for one set.
enum Ready<'a> {
    Survey,
    Cluster(Centres),
    Expect(Bank, &'a [(usize, usize)]),
}

impl EmPass {
    /// The statistics of `chunk`, which holds the data's rows from `first` on. It is read in pieces,
    /// on all cores. `progress` is asked whether to stop.
    pub fn accumulate(
        &self,
        first: usize,
        chunk: &dyn SampleSource,
        progress: &dyn Progress,
    ) -> Result<EmStatistics> {
        self.check()?;
        let what = "the length of a sample (antennas × pilots)";
        check::length(what, self.problem.width(), chunk.width())?;
        let end = first.saturating_add(chunk.count());
        if end > self.problem.rows() {
            let reason = format!("it ends at row {end}, but the plan has {}", self.problem.rows());
            return Err(Error::invalid("chunk", reason));
        }
        let mut total = EmStatistics::default();
        for (set, rows) in self.problem.ranges().enumerate() {
            let rows = rows.start.max(first)..rows.end.min(end);
            if rows.is_empty() {
                continue;
            }
            let link = self.problem.link(set)?;
            let ready = self.ready(&link)?;
            let of_piece = |rows: &Range<usize>| {
                progress.proceed()?;
                let values = stream::read(chunk, rows.start - first..rows.end - first)?;
                let mut statistics = EmStatistics {
                    pass: self.number,
                    seen: vec![rows.clone()],
                    ..Default::default()
                };
                let held_out = self.problem.split().held_out(rows);
                let training = rows.clone().zip(values.rows());
                let training = training
                    .filter(|(index, _)| !held_out.iter().any(|block| block.contains(index)));
                match &ready {
                    Ready::Survey => {
                        statistics.survey = Survey::new(&self.problem, set, rows.start, &values)?;
                    }
                    Ready::Cluster(centres) => {
                        let rows = Rows::new(&self.problem, &link, training);
                        statistics.components.insert(set, rows.by_centre(centres)?);
                    }
                    Ready::Expect(bank, twins) => {
                        let found = expect((&self.problem, &link), training, bank, twins)?;
                        statistics.components.insert(set, found.sums);
                        statistics.log_likelihood = found.log_likelihood;
                        statistics.training_rows = found.rows;
                    }
                }
                Ok(statistics)
            };
            // Sums merge in the order of the pieces, whatever the number of threads.
            // Small ones can wait for each other in greater numbers.
            let waiting = if self.problem.takes_periodograms() { 16 } else { 1 };
            for wave in pieces(rows, chunk.width()).chunks(waiting * rayon::current_num_threads()) {
                for statistics in wave.par_iter().map(of_piece).collect::<Result<Vec<_>>>()? {
                    total.merge(statistics)?;
                }
            }
        }
        Ok(total)
    }

    fn ready(&self, link: &Link) -> Result<Ready<'_>> {
        Ok(match &self.task {
            Task::Survey => Ready::Survey,
            Task::Cluster(centres) => {
                Ready::Cluster(Centres::new(centres, self.problem.geometry.antennas()))
            }
            Task::Expect(mixture, twins) => {
                Ready::Expect(Bank::new(mixture, link, Purpose::Training)?, twins)
            }
        })
    }

    /// Checks a pass that may have come from another process.
    pub(super) fn check(&self) -> Result<()> {
        let problem = &self.problem;
        problem.check()?;
        let components = problem.fitted_components();
        let fits = match &self.task {
            Task::Survey => true,
            Task::Cluster(centres) => centres.len() == components * problem.geometry.antennas(),
            Task::Expect(mixture, twins) => {
                (mixture.structure, mixture.geometry)
                    == (problem.settings.structure, problem.geometry)
                    && (mixture.weights.len(), mixture.levels.len()) == (components, 1)
                    && twins.iter().all(|&(new, old)| new.max(old) < components)
            }
        };
        if fits {
            Ok(())
        } else {
            Err(Error::invalid("pass", "its model does not fit its settings"))
        }
    }
}

/// The pieces depend on the data alone, and their number divides evenly among a few threads.
fn pieces(rows: Range<usize>, width: usize) -> Vec<Range<usize>> {
    let most = MOST_ROWS_AT_ONCE.min(MOST_VALUES_AT_ONCE.div_ceil(width));
    let size = rows.len().div_ceil(rows.len().div_ceil(most).next_multiple_of(4));
    rows.clone().step_by(size).map(|first| first..rows.end.min(first + size)).collect()
}
