//! The work between passes: the start, the M-step, restarts and the stopping rule.

use qchest_core::{
    Error, Progress, Result,
    internal::{Powers, check},
};
use qchest_quant::Receiver;
use serde::{Deserialize, Serialize};

use super::{
    EmPass, EmStatistics, Fit, FitReport, finish,
    maximization::{COLLAPSED_SAMPLES, MStep},
    pass::Task,
    problem::Problem,
    start,
    statistics::{self, Components},
    survey::Survey,
};
use crate::Mixture;

/// A fit in steps that the caller drives, for data that is spread over files or machines. Until
/// [`update`](Self::update) returns the fit: give every chunk to the present [`pass`](Self::pass),
/// in any order, and merge the statistics.
///
/// Only the pass and the statistics need to travel. The plan holds up to 512 rows of the data; it
/// can be serialised as a checkpoint, for the same release to read. The first pass surveys the data, and its statistics hold the held-out
/// rows and up to 32 MB of spectra. Later ones hold N² numbers a component, or N for a circulant mixture. Chunks may have any size, which
/// changes only the rounding. A missing or repeated row is an error.
///
/// ```
/// use qchest_channel::{ChannelModel, ThreeGpp};
/// use qchest_core::{Geometry, Seed};
/// use qchest_mixture::{EmStatistics, MixtureTrainer, Structure};
///
/// let cell = ThreeGpp::new(Geometry::linear(16)?, 1)?;
/// let mut plan = MixtureTrainer::new(Structure::Full).components(8).plan(3000, 16)?;
/// let fit = loop {
///     let mut total = EmStatistics::default();
///     for first in [2000, 0, 1000] {
///         let chunk = cell.generate_range(first..first + 1000, Seed::new(0))?;
///         total.merge(plan.pass().accumulate(first, &chunk, &())?)?;
///     }
///     if let Some(fit) = plan.update(total, &())? {
///         break fit;
///     }
/// };
/// assert!(fit.report.converged);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EmPlan {
    pass: EmPass,
    /// The mixture of a warm start, until the survey is done.
    start: Option<Mixture>,
    survey: Survey,
    report: FitReport,
}

impl EmPlan {
    pub(super) fn new(problem: Problem, start: Option<&Mixture>) -> Result<Self> {
        problem.check()?;
        let components = problem.settings.components;
        if start.is_some_and(|s| (s.geometry, s.weights.len()) != (problem.geometry, components)) {
            let reason = "it must keep the model's array and number of components";
            return Err(Error::invalid("warm start", reason));
        }
        problem.check_count(problem.rows())?;
        let each = (problem.width() as f64).powi(if problem.takes_periodograms() { 1 } else { 2 });
        let copies = 8 * (rayon::current_num_threads() + problem.sets.len() + 9) * components;
        check::memory("fitting the mixture", copies as f64 * each)?;
        Ok(Self {
            pass: EmPass { problem, number: 0, task: Task::Survey },
            start: start.cloned(),
            survey: Survey::default(),
            report: FitReport::default(),
        })
    }

    /// The pass that is due.
    pub fn pass(&self) -> &EmPass {
        &self.pass
    }

    /// The number of rows in all the data.
    pub fn rows(&self) -> usize {
        self.pass.problem.rows()
    }

    /// The receiver of each set of observations. Clean channels have none.
    pub fn receivers(&self) -> impl Iterator<Item = &Receiver> {
        self.pass.problem.sets.iter().filter_map(|set| set.receiver.as_ref())
    }

    /// The rows' powers, once the first pass has found them.
    #[doc(hidden)]
    pub fn powers(&self) -> &Powers {
        &self.survey.powers
    }

    /// The course of the fit so far.
    pub fn report(&self) -> &FitReport {
        &self.report
    }

    /// Takes the statistics of all rows. Returns the fit if it is finished; otherwise another pass
    /// is due. After an error the plan is as it was. `progress` counts iterations, and can cancel.
    pub fn update(
        &mut self,
        statistics: EmStatistics,
        progress: &dyn Progress,
    ) -> Result<Option<Fit>> {
        self.pass.check()?;
        statistics.check_complete(self.pass.number, self.pass.problem.rows())?;
        progress.proceed()?;
        let problem = &self.pass.problem;
        match &self.pass.task {
            Task::Survey => self.begin(statistics.survey, progress)?,
            Task::Cluster(_) => {
                let mixture = first_mixture(problem, &statistics.components)?;
                self.pass.task = Task::Expect(Box::new(mixture), Vec::new());
            }
            Task::Expect(mixture, twins) => {
                let mut mixture = MStep::new(problem)?.improve(mixture, &statistics.components)?;
                let mut report = self.report.clone();
                let entries = statistics.training_rows as f64 * problem.width() as f64;
                let log_likelihood = statistics.log_likelihood / entries;
                let settled = twins.is_empty() && has_settled(problem, &report, log_likelihood);
                report.log_likelihoods.push(log_likelihood);
                let (iteration, most) =
                    (report.log_likelihoods.len(), problem.settings.max_iterations);
                progress.update(iteration, most, &format!("log-likelihood {log_likelihood:.4}"));

                let mut twins = Vec::new();
                // Data with fewer modes than components would otherwise restart for ever.
                if report.restarts < 2 * problem.settings.components && iteration < most {
                    twins = restart_collapsed(
                        &mut mixture,
                        &statistics::counts(&statistics.components),
                    );
                }
                report.restarts += twins.len();
                report.converged = settled && twins.is_empty();
                if report.converged || iteration >= most {
                    let last = finish::Last { mixture, sums: &statistics.components, report };
                    return finish::run(problem, &self.survey, last, progress).map(Some);
                }
                self.report = report;
                self.pass.task = Task::Expect(Box::new(mixture), twins);
            }
        }
        self.pass.number += 1;
        Ok(None)
    }

    /// Settles the units from the survey, and finds the start.
    fn begin(&mut self, mut survey: Survey, progress: &dyn Progress) -> Result<()> {
        let mut problem = self.pass.problem.clone();
        let power = survey.powers.mean()?;
        if !problem.is_observed() {
            problem.check_count(survey.powers.count() as usize)?;
            problem.power = power;
            let may_normalise = problem.settings.regularise
                && problem.settings.has_power_levels
                && !problem.settings.is_baseline();
            problem.normalised = may_normalise && survey.powers.are_wide();
            problem.check()?;
        }
        let antennas = problem.geometry.antennas();
        let components = problem.fitted_components();
        let mut points: Vec<f32> =
            std::mem::take(&mut survey.points).into_values().flatten().collect();
        // Among mostly all-zero rows, none may have been drawn.
        points.resize(points.len().max(antennas), 0.0);
        self.pass.task = match &self.start {
            Some(start) => Task::Expect(Box::new(resumed(start, &problem)), Vec::new()),
            None => Task::Cluster(start::centres(
                &points,
                antennas,
                components,
                problem.settings.seed,
                progress,
            )?),
        };
        self.pass.problem = problem;
        self.start = None;
        self.survey = survey;
        Ok(())
    }
}

fn has_settled(problem: &Problem, report: &FitReport, log_likelihood: f64) -> bool {
    // Noise flattens the likelihood, so the same gain in accuracy shows less in it.
    let usual = if problem.is_observed() { 2e-4 } else { 2e-3 };
    let tolerance = problem.settings.tolerance.unwrap_or(usual);
    report.log_likelihoods.last().is_some_and(|last| (log_likelihood - last).abs() < tolerance)
}

/// The components of `start` that EM goes on with.
fn resumed(start: &Mixture, problem: &Problem) -> Mixture {
    let kept = problem.fitted_components();
    let total: f64 = start.weights.iter().take(kept).sum();
    let weights = start.weights.iter().take(kept).map(|weight| weight / total).collect();
    let covariances = start.covariances.iter().take(kept).cloned().collect();
    let mut mixture =
        Mixture::plain((start.structure, start.geometry), problem.power, weights, covariances);
    mixture.shared.clone_from(&start.shared);
    if let Some(shared) = &mut mixture.shared {
        shared.amounts.truncate(kept);
    }
    mixture
}

/// One M-step on the clusters of the start. An empty cluster takes the fit of all the data.
fn first_mixture(problem: &Problem, clusters: &Components) -> Result<Mixture> {
    let m_step = MStep::new(problem)?;
    let all = m_step.pooled(&statistics::pooled(clusters)?, problem.settings.structure)?;
    let components = problem.fitted_components();
    let form = (problem.settings.structure, problem.geometry);
    let undivided =
        Mixture::plain(form, problem.power, vec![1.0; components], vec![all; components]);
    m_step.afresh().improve(&undivided, clusters)
}

/// Makes each collapsed component a twin of a heavy one, which leaves the likelihood as it is. The
/// next E-step deals that one's samples out between the two.
fn restart_collapsed(mixture: &mut Mixture, counts: &[f64]) -> Vec<(usize, usize)> {
    let mut by_weight: Vec<usize> = (0..counts.len()).collect();
    by_weight.sort_by(|&a, &b| counts[a].total_cmp(&counts[b]));
    let collapsed = by_weight.iter().take_while(|&&k| counts[k] < COLLAPSED_SAMPLES);
    let heavy = by_weight.iter().rev().take_while(|&&k| counts[k] >= 4.0);
    let twins: Vec<_> = collapsed.copied().zip(heavy.copied()).collect();
    for &(new, old) in &twins {
        mixture.covariances[new] = mixture.covariances[old].clone();
        let half = 0.5 * (mixture.weights[old] + mixture.weights[new]);
        mixture.weights[new] = half;
        mixture.weights[old] = half;
    }
    twins
}
