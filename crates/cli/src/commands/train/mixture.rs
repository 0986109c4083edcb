//! Training a mixture.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use qchest_core::Seed;
use qchest_mixture::{MixtureTrainer, Structure};
use qchest_quant::Inversion;

use super::{
    Train,
    data::{Data, Examples},
};
use crate::{advice, console::Bar, kind::Design, model::Model, options::usage};

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
enum InversionName {
    /// Invert the exact second moments, so that amplitudes count
    Exact,
    /// The paper's Algorithm 1: correlations from signs alone
    Arcsine,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Mixtures")]
pub(super) struct MixtureOptions {
    /// Number of components [default: 64]
    #[arg(long, value_name = "K")]
    components: Option<usize>,
    /// Most EM iterations [default: 100]
    #[arg(long, value_name = "COUNT")]
    max_iterations: Option<usize>,
    /// Stop once an iteration gains less log-likelihood per antenna; 0 runs every iteration [default: 2e-3, on observations 2e-4]
    #[arg(long)]
    tolerance: Option<f64>,
    /// Least eigenvalue of a covariance, relative to the data's power [default: 1e-4]
    #[arg(long)]
    floor: Option<f64>,
    /// How covariances are recovered from observations [default: exact]
    #[arg(long)]
    inversion: Option<InversionName>,
    /// Go on from this saved mixture
    #[arg(long, value_name = "FILE")]
    pub(super) warm_start: Option<PathBuf>,
}

pub(super) fn train(
    train: &Train,
    structure: Structure,
    start: Option<&Model>,
    data: &Data,
) -> Result<()> {
    let options = &train.mixture;
    let mut trainer = match (start, structure, train.latent) {
        (Some(model @ Model::Mixture(mixture)), _, None)
            if model.design().kind() == Design::Mixture(structure).kind() =>
        {
            MixtureTrainer::warm_start(mixture)
        }
        (Some(model), ..) => {
            return Err(usage(format!(
                "--warm-start keeps a mixture's kind and sizes, and the file holds a {}",
                model.design().kind()
            )));
        }
        (None, Structure::Factors { .. }, Some(latent)) => {
            MixtureTrainer::new(Structure::Factors { latent })
        }
        (None, ..) => MixtureTrainer::new(structure),
    };
    trainer = options.components.into_iter().fold(trainer, MixtureTrainer::components);
    trainer = options.max_iterations.into_iter().fold(trainer, MixtureTrainer::max_iterations);
    trainer = options.tolerance.into_iter().fold(trainer, MixtureTrainer::tolerance);
    trainer = options.floor.into_iter().fold(trainer, MixtureTrainer::floor);
    if options.inversion == Some(InversionName::Arcsine) {
        trainer = trainer.inversion(Inversion::Arcsine);
    }
    let fit = {
        let bar = Bar::new("fitting");
        let trainer = trainer.geometry(data.array).seed(Seed::new(train.seed)).progress(&bar);
        match &data.examples {
            Examples::Channels(channels) => trainer.fit(channels)?,
            Examples::Observations { sets, power } => {
                trainer.fit_observations(&sets[0].0, &sets[0].1, *power)?
            }
        }
    };
    let report = &fit.report;
    if options.tolerance != Some(0.0) {
        advice::on_fit(report);
    }
    let summary = format!(
        "{} after {} iterations{}, log-likelihood {:.4} per entry, {} restart(s)",
        if report.converged { "converged" } else { "stopped" },
        report.log_likelihoods.len(),
        if start.is_some() { " from a warm start" } else { "" },
        report.log_likelihoods.last().unwrap_or(&0.0),
        report.restarts
    );
    train.finish(Model::Mixture(fit.mixture), data, &summary)
}
