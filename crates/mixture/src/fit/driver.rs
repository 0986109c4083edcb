//! The EM loop that all structures share.

use qchest_core::Result;
use qchest_quant::internal::Probes;
use rayon::prelude::*;

use super::{
    Data, Fit, FitReport, MixtureTrainer,
    expectation::{self, Statistics},
    maximization::MStep,
    start,
};
use crate::{Mixture, Structure};

/// A component with less weight than this many samples has collapsed.
const COLLAPSED: f64 = 0.5;

pub(super) fn run(trainer: &MixtureTrainer, data: &Data) -> Result<Fit> {
    let m_step = MStep::new(trainer, data);
    let mut mixture = match trainer.start {
        Some(start) => Mixture { power: data.power, ..start.clone() },
        None => first_mixture(trainer, data, &m_step)?,
    };
    // Noise flattens the likelihood, so the same gain in accuracy shows less in it.
    let tolerance = trainer.tolerance.unwrap_or(if data.noisy { 2e-4 } else { 2e-3 });
    let mut report = FitReport::default();
    let mut twins = Vec::new();
    for iteration in 1..=trainer.max_iterations {
        let (statistics, log_likelihood) = expectation::run(data, &mixture, &twins)?;
        let updates = mixture.covariances.par_iter_mut().zip(&statistics);
        updates.filter(|(_, statistics)| statistics.weight >= COLLAPSED).try_for_each(
            |(covariance, statistics)| {
                m_step.run(statistics, Some(covariance)).map(|updated| *covariance = updated)
            },
        )?;
        mixture.weights = weights(&statistics);

        let gain =
            report.log_likelihoods.last().map_or(f64::INFINITY, |last| log_likelihood - last);
        report.log_likelihoods.push(log_likelihood);
        trainer.progress.update(
            iteration,
            trainer.max_iterations,
            &format!("log-likelihood {log_likelihood:.4}"),
        );
        let settled = gain.abs() < tolerance && twins.is_empty();
        // Data with fewer modes than components would otherwise restart for ever.
        let may_restart =
            report.restarts < 2 * trainer.components && iteration < trainer.max_iterations;
        twins = if may_restart { restart_collapsed(&mut mixture, &statistics) } else { Vec::new() };
        report.restarts += twins.len();
        if settled && twins.is_empty() {
            report.converged = true;
            break;
        }
    }
    mixture.probes = match (data.noisy, trainer.structure) {
        (true, _) => Probes::default(),
        // Full covariances add up to the training set's.
        (false, Structure::Full) => Probes::new(data.samples.rows(), data.power),
        (false, _) => Probes::new(data.samples.rows(), data.power)
            .with_covariance(data.samples, data.power)?,
    };
    Ok(Fit { mixture, report })
}

/// One M-step on the clusters of the start. An empty cluster takes the fit of all the data.
fn first_mixture(trainer: &MixtureTrainer, data: &Data, m_step: &MStep) -> Result<Mixture> {
    let labels = start::labels(data, trainer.components, trainer.seed);
    let statistics = expectation::from_labels(data, &labels, trainer.components)?;
    let mut all = data.empty_statistics()?;
    statistics.iter().for_each(|cluster| all.merge(cluster));
    let fit =
        |cluster: &Statistics| m_step.run(if cluster.weight > 0.0 { cluster } else { &all }, None);
    let covariances = statistics.par_iter().map(fit).collect::<Result<_>>()?;
    let (structure, geometry) = (trainer.structure, data.geometry);
    Ok(Mixture {
        structure,
        geometry,
        power: data.power,
        weights: weights(&statistics),
        covariances,
        probes: Probes::default(),
    })
}

fn weights(statistics: &[Statistics]) -> Vec<f64> {
    let total: f64 = statistics.iter().map(|s| s.weight).sum();
    statistics.iter().map(|s| s.weight / total).collect()
}

/// Makes each collapsed component a twin of a heavy one, which leaves the likelihood as it is. The
/// next E-step deals that one's samples out between the two.
fn restart_collapsed(mixture: &mut Mixture, statistics: &[Statistics]) -> Vec<(usize, usize)> {
    let mut by_weight: Vec<usize> = (0..statistics.len()).collect();
    by_weight.sort_by(|&a, &b| statistics[a].weight.total_cmp(&statistics[b].weight));
    let collapsed = by_weight.iter().take_while(|&&k| statistics[k].weight < COLLAPSED);
    let heavy = by_weight.iter().rev().take_while(|&&k| statistics[k].weight >= 4.0);
    let twins: Vec<_> = collapsed.copied().zip(heavy.copied()).collect();
    for &(new, old) in &twins {
        mixture.covariances[new] = mixture.covariances[old].clone();
        let half = 0.5 * (mixture.weights[old] + mixture.weights[new]);
        (mixture.weights[new], mixture.weights[old]) = (half, half);
    }
    twins
}
