//! The figure on covariance recovery.

use anyhow::Result;
use qchest_channel::ThreeGpp;
use qchest_core::{Geometry, Progress};
use qchest_eval::{CovarianceEstimator, RecoveryTrial};
use qchest_quant::{Bits, Inversion};
use rayon::prelude::*;

use crate::report::{Figure, NMSE_AXIS, Panel, Style, Table, bits_title};
use crate::{Cache, Settings};

pub(crate) const KEY: &str = "recovery";

/// Each estimator with its name, its label and its line.
const ESTIMATORS: [(CovarianceEstimator, &str, &str, usize); 3] = [
    (CovarianceEstimator::Sample, "scov", "Scov", 2),
    (CovarianceEstimator::Recovered(Inversion::Arcsine), "arcsine", "arcsine (paper)", 1),
    (CovarianceEstimator::Recovered(Inversion::Exact), "exact", "exact", 0),
];

/// Each point's resolution, index among the estimators and sample count.
fn points(settings: &Settings) -> Result<Vec<(Bits, usize, usize)>> {
    let mut curves = Vec::new();
    for bits in 2..=4 {
        let bits = Bits::new(bits)?;
        curves.extend((0..ESTIMATORS.len()).map(|estimator| (bits, estimator)));
    }
    curves.push((Bits::INFINITE, 0));
    Ok(curves
        .into_iter()
        .flat_map(|(bits, estimator)| {
            settings.recovery_samples.iter().map(move |&count| (bits, estimator, count))
        })
        .collect())
}

pub(crate) fn measure(settings: &Settings, cache: &Cache, progress: &dyn Progress) -> Result<()> {
    let (model, points) =
        (ThreeGpp::new(Geometry::linear(settings.antennas)?, 1)?, points(settings)?);
    let most = settings.recovery_samples.iter().copied().max().unwrap_or(1);
    let run = |index: usize| {
        progress.proceed()?;
        let covariance = model.covariance(index, settings.seed("covariances")).to_matrix();
        let mut trial =
            RecoveryTrial::new(covariance, most, settings.seed("recovery").child(index as u64))?;
        points
            .iter()
            .map(|&(bits, estimator, count)| trial.run(ESTIMATORS[estimator].0, bits, count))
            .collect::<qchest_core::Result<Vec<_>>>()
    };
    let trials = (0..settings.recovery_trials)
        .into_par_iter()
        .map(run)
        .collect::<qchest_core::Result<Vec<_>>>()?;
    let summary = |point: usize| {
        let scores = || trials.iter().map(|scores| scores[point]);
        let nmse = scores().map(|score| score.error).sum::<f64>()
            / scores().map(|score| score.energy).sum::<f64>();
        [
            10.0 * nmse.log10(),
            scores().map(|score| score.iterations).sum::<f64>() / trials.len() as f64,
        ]
    };
    cache.store(KEY, &(0..points.len()).flat_map(summary).collect::<Vec<_>>())
}

pub(crate) fn draw(settings: &Settings, cache: &Cache) -> Result<(Table, Figure)> {
    let points = points(settings)?;
    let mut table = Table::new(["estimator", "bits", "samples", "nmse_db", "iterations"]);
    let mut errors = Panel::new("Error of the covariance", "samples", NMSE_AXIS);
    let mut effort = Panel::new("Gauss–Newton iterations", "samples", "mean iterations");
    for (&(bits, estimator, count), [nmse, iterations]) in
        points.iter().zip(cache.rows(KEY, points.len())?)
    {
        let ((_, name, label, line), count) = (ESTIMATORS[estimator], count.to_string());
        table.push([
            name,
            &bits.to_string(),
            &count,
            &format!("{nmse:.4}"),
            &format!("{iterations:.3}"),
        ]);
        let label = format!("{label}, {}", bits_title(bits));
        let style = bits
            .finite()
            .map_or(Style::PERFECT, |bits| Style::nth(usize::from(bits) - 2).variant(line));
        errors.add_category(&label, style, &count, nmse);
        if iterations > 0.0 {
            effort.add_category(&label, style, &count, iterations);
        }
    }
    Ok((table, Figure { panels: vec![errors, effort], columns: 2 }))
}
