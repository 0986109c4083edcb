//! From EM's last mixture to the fit: regularisation, power levels and probes.

use qchest_core::{
    Matrix, Progress, Result, Samples,
    internal::{check, linalg},
};
use qchest_quant::{
    Bits, EstimatorConfig, Gaussian, Pilots, Receiver,
    internal::{Link, Probes},
};
use serde::{Deserialize, Serialize};

use super::{
    expectation::Rows,
    levels,
    maximization::MStep,
    problem::Problem,
    regularise::{Judge, Strength, Unshrunk, least_background},
    split::Role,
    statistics::{self, Components},
    survey::{self, Survey},
};
use crate::{Mixture, Structure, covariance::Covariance};

/// Held-out channels are judged at this SNR. Without noise, detail that no receiver sees would
/// decide.
const JUDGED_AT_DB: f64 = 25.0;

/// A fitted mixture, and how the fit went.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Fit {
    /// The prior. It is usable whether or not the fit converged.
    pub mixture: Mixture,
    /// The course of the fit.
    pub report: FitReport,
    /// What the mixture can be judged by. There is none for a single full component, which is
    /// Buss-Scov itself, for clean channels above 512 antennas, or if no row could be spared.
    pub held_out: Option<HeldOut>,
}

/// Rows that had no part in a fit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum HeldOut {
    /// Clean channels.
    Channels {
        /// The (T, N) channels.
        channels: Samples,
        /// Buss-Scov's prior, from all other rows.
        baseline: Gaussian,
    },
    /// Observations, by their mean log-likelihood per entry in nats.
    Observations {
        /// Their number.
        rows: usize,
        /// Under the mixture.
        mixture: f64,
        /// Under one Gaussian that is fitted in the same way.
        baseline: f64,
    },
}

/// The course of an EM run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FitReport {
    /// For each iteration, the mean log-likelihood per entry of a sample, in nats, with the
    /// channel power scaled to one. For quantized data it is that of the Gaussian approximation.
    pub log_likelihoods: Vec<f64>,
    /// Whether the stopping rule was met before the iterations ran out.
    pub converged: bool,
    /// How often a component that had lost all its samples was started again.
    pub restarts: usize,
    /// How far regularisation has drawn the mixture towards one Gaussian, from 0 to 1.
    pub shrinkage: f64,
}

/// Where EM ended.
pub(super) struct Last<'a> {
    pub(super) mixture: Mixture,
    /// What the mixture was fitted to.
    pub(super) sums: &'a Components,
    pub(super) report: FitReport,
}

pub(super) fn run(
    problem: &Problem,
    survey: &Survey,
    last: Last,
    progress: &dyn Progress,
) -> Result<Fit> {
    let Last { mut mixture, sums, mut report } = last;
    let settings = &problem.settings;
    let validation = survey.held_out(problem, Role::Validation)?;
    let probes = survey.held_out(problem, Role::Probe)?;
    let counts = statistics::counts(sums);
    let pooled_structure =
        if settings.is_spectral() { settings.structure } else { Structure::Full };
    let is_baseline = settings.is_baseline();
    let keeps_powers = !problem.is_observed() && !is_baseline;

    let mut pooled_sums = statistics::pooled(sums)?;
    let pooled = MStep::new(problem)?.pooled(&pooled_sums, pooled_structure)?;
    let unshrunk = Unshrunk { mixture: &mixture, counts: &counts, pooled: &pooled, keeps_powers };
    let strength = if is_baseline {
        Strength { prior_samples: f64::INFINITY, diagonal_share: 0.0, background: None }
    } else if settings.regularise || problem.has_background {
        let least =
            least_background(settings.components, problem.rows(), &validation[0], &probes[0]);
        let background = problem.has_background.then_some(least);
        unshrunk.best_strength(&judge(problem, &validation)?, background, progress)?
    } else {
        Strength { prior_samples: 0.0, diagonal_share: 0.0, background: None }
    };
    let shares = mixture.weights.iter().zip(&counts).map(|(w, &count)| w * strength.share(count));
    let background = strength.background.unwrap_or(0.0);
    report.shrinkage = background + (1.0 - background) * shares.sum::<f64>();

    let mut held_out = None;
    let read_as_fading = pooled.clone();
    let mut m_step = MStep::new(problem)?;
    if problem.is_observed() {
        held_out = compare(&judge(problem, &probes)?, &unshrunk, strength, progress)?;
        // EM needs the variances that make a Gaussian fit the outputs; estimates need the true ones.
        m_step = m_step.rereading();
        mixture = m_step.improve(&mixture, sums)?;
    }
    add_rows(problem, &mut pooled_sums, &validation)?;
    if is_baseline {
        add_rows(problem, &mut pooled_sums, &probes)?;
    }
    let pooled = m_step.pooled(&pooled_sums, pooled_structure)?;
    let mut mixture =
        Unshrunk { mixture: &mixture, counts: &counts, pooled: &pooled, keeps_powers }
            .shrunk(strength);
    if problem.normalised {
        mixture.levels = levels::of(&survey.powers)?;
    }
    if problem.is_observed() {
        mixture.probes = stand_ins(problem, &mixture, &probes, &doubts(&read_as_fading, &pooled))?;
    } else {
        let channels = &probes[0];
        let all = covariance_without(problem, survey, &channels.select(|_| false))?;
        mixture.probes = Probes::new(channels.rows(), problem.power)
            .with_covariance(all.as_ref(), problem.power);
        // If the probes hold nearly all the energy, rounding can leave no covariance of the rest.
        let others =
            covariance_without(problem, survey, channels)?.and_then(|c| Gaussian::new(c).ok());
        held_out = others
            .filter(|_| !channels.is_empty())
            .map(|baseline| HeldOut::Channels { channels: channels.clone(), baseline });
    }
    Ok(Fit { mixture, report, held_out: held_out.filter(|_| !is_baseline) })
}

/// Held-out rows, as a receiver sees them.
fn judge(problem: &Problem, sets: &[Samples]) -> Result<Judge> {
    let of_set = |(set, rows): (usize, &Samples)| {
        let link = problem.link(set)?;
        if problem.is_observed() {
            return Ok((rows.clone(), link));
        }
        let scaled = Rows::new(problem, &link, rows.rows().enumerate());
        let channels = Samples::new(scaled.values().to_vec(), problem.width())?;
        let receiver = Receiver::at_snr(Bits::INFINITE, JUDGED_AT_DB, Pilots::paper(1)?, 1.0)?;
        let observations = receiver.observe(&channels, problem.settings.seed)?;
        Ok((observations, Link::new(&receiver, 1.0, EstimatorConfig::default())?))
    };
    sets.iter().enumerate().map(of_set).collect::<Result<_>>().map(Judge)
}

fn compare(
    probes: &Judge,
    fit: &Unshrunk,
    strength: Strength,
    progress: &dyn Progress,
) -> Result<Option<HeldOut>> {
    let own = probes.log_likelihoods(&fit.shrunk(strength), progress)?;
    let baseline = probes.log_likelihoods(&fit.single(0.0), progress)?;
    let mean = |values: &[f64]| values.iter().sum::<f64>() / probes.entries() as f64;
    let scores =
        HeldOut::Observations { rows: own.len(), mixture: mean(&own), baseline: mean(&baseline) };
    Ok((!own.is_empty()).then_some(scores))
}

fn add_rows(problem: &Problem, pooled: &mut Components, sets: &[Samples]) -> Result<()> {
    for (&set, sums) in pooled {
        let link = problem.link(set)?;
        sums[0].merge(&Rows::new(problem, &link, sets[set].rows().enumerate()).pooled()?)?;
    }
    Ok(())
}

/// Each antenna's relative error in amplitude, or nothing if all antennas have one power. An antenna
/// that overloads the quantizer hides its power, so a third of what rereading it changed stays in
/// doubt. A change that all antennas share is fixed by their known mean.
fn doubts(before: &Covariance, after: &Covariance) -> Vec<f32> {
    let (Covariance::Full(before), Covariance::Full(after)) = (before, after) else {
        return Vec::new();
    };
    let change = |n: usize| (1.0 - (after[(n, n)].re / before[(n, n)].re).sqrt()).max(0.0) as f32;
    let changes: Vec<f32> = (0..after.rows()).map(change).collect();
    let shared = changes.iter().copied().fold(1.0, f32::min);
    changes.iter().map(|change| (change - shared) / 3.0).collect()
}

fn stand_ins(
    problem: &Problem,
    mixture: &Mixture,
    probes: &[Samples],
    doubts: &[f32],
) -> Result<Probes> {
    let mut values = Vec::new();
    for (set, observations) in problem.sets.iter().zip(probes) {
        if let Some(receiver) = set.receiver.as_ref().filter(|_| !observations.is_empty()) {
            let estimator = mixture.prepare(receiver, EstimatorConfig::default())?;
            values.extend(Probes::stand_ins(&estimator, observations, receiver)?);
        }
    }
    let antennas = problem.geometry.antennas();
    for (t, row) in values.chunks_exact_mut(antennas).enumerate() {
        for (n, (value, doubt)) in row.iter_mut().zip(doubts).enumerate() {
            *value *= if (t + n).is_multiple_of(2) { 1.0 + doubt } else { 1.0 - doubt };
        }
    }
    Ok(Probes::of_stand_ins(&values, antennas, problem.power))
}

/// The sample covariance of all channels but these, if the survey has summed it.
fn covariance_without(
    problem: &Problem,
    survey: &Survey,
    left_out: &Samples,
) -> Result<Option<Matrix>> {
    if survey.scatter.is_empty() {
        return Ok(None);
    }
    check::length("the size of the statistics", problem.width().pow(2), survey.scatter.len())?;
    let mut sum = survey.scatter.clone();
    sum.iter_mut().zip(survey::scatter(&left_out.view())).for_each(|(sum, term)| *sum -= term);
    let rows = survey.powers.count() as f64 - left_out.len() as f64;
    Ok(Some(linalg::unpack(&sum).scaled(rows.recip())))
}
