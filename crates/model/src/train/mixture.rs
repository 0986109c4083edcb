//! Training a mixture, or one Gaussian.

use qchest_mixture::{Fit, FitReport, HeldOut, MixtureTrainer, Structure};
use qchest_quant::{Bits, Gaussian};

use super::{Examples, Trained, Trainer, Verdict};
use crate::{Advice, Kind, Model, Result};

/// The bits and SNRs at which a mixture is judged.
const JUDGED_AT: [(u8, f64); 3] = [(1, 0.0), (2, 10.0), (3, 20.0)];

impl Trainer<'_> {
    pub(super) fn fit_mixture(&self, examples: Examples) -> Result<Trained> {
        let trainer = self.mixture_trainer(examples);
        let Fit { mixture, report, held_out, .. } = match examples {
            Examples::Channels(channels) if self.kind == Kind::Gaussian => {
                let gaussian = Gaussian::fit_source(channels, self.progress)?;
                return Ok(Trained::new(gaussian, "the sample covariance".into()));
            }
            Examples::Channels(channels) => trainer.fit_source(channels)?,
            Examples::Observations(sets, power) => trainer.fit_observation_sources(sets, power)?,
        };
        let model: Model = match self.kind {
            Kind::Gaussian => mixture.to_gaussian()?.into(),
            _ => mixture.into(),
        };
        let mut trained = Trained::new(model, self.summary(&report));
        trained.verdict = match held_out {
            Some(HeldOut::Channels { channels, baseline, .. }) => {
                let mut receivers = Vec::new();
                for (bits, snr_db) in JUDGED_AT {
                    receivers.push(trained.model.receiver(Bits::new(bits)?, snr_db)?);
                }
                Some(Verdict::on_channels(
                    &trained.model,
                    &baseline,
                    &channels,
                    &receivers,
                    self.progress,
                )?)
            }
            Some(HeldOut::Observations { rows, mixture, baseline, .. }) => {
                Some(Verdict::Observations { rows, model: mixture, baseline })
            }
            _ => None,
        };
        if !report.converged && self.tolerance != Some(0.0) {
            trained.advice.push(Advice::NotConverged { iterations: report.log_likelihoods.len() });
        }
        if self.warm_start.is_some() {
            trained.advice.push(Advice::WarmStartForgets);
        }
        if let Examples::Observations(sets, _) = examples
            && sets.iter().any(|(_, receiver)| receiver.quantizer().keeps_only_signs())
        {
            trained.advice.push(Advice::EqualPowersAssumed);
        }
        Ok(Trained { report: Some(report), ..trained })
    }

    fn mixture_trainer(&self, examples: Examples) -> MixtureTrainer<'_> {
        let mut trainer = match (self.warm_start.and_then(Model::mixture), self.kind) {
            (Some(start), _) => MixtureTrainer::warm_start(start),
            (None, Kind::GmmToeplitz) => MixtureTrainer::new(Structure::Toeplitz),
            (None, Kind::GmmCirculant) => MixtureTrainer::new(Structure::Circulant),
            (None, Kind::Mfa) => {
                MixtureTrainer::new(Structure::Factors { latent: self.latent_size(examples) })
            }
            (None, _) => MixtureTrainer::new(Structure::Full),
        };
        if self.kind == Kind::Gaussian {
            trainer = trainer.components(1);
        } else if let Some(components) = self.components {
            trainer = trainer.components(components);
        }
        if let Some(array) = self.array {
            trainer = trainer.geometry(array);
        }
        if let Some(most) = self.max_iterations {
            trainer = trainer.max_iterations(most);
        }
        if let Some(tolerance) = self.tolerance {
            trainer = trainer.tolerance(tolerance);
        }
        if let Some(floor) = self.floor {
            trainer = trainer.floor(floor);
        }
        trainer
            .inversion(self.inversion)
            .regularise(self.regularise)
            .seed(self.seed)
            .progress(self.progress)
    }

    fn summary(&self, report: &FitReport) -> String {
        format!(
            "{} after {} iterations{}, log-likelihood {:.4} per entry, {} restart(s), drawn {:.0} % towards one Gaussian",
            if report.converged { "converged" } else { "stopped" },
            report.log_likelihoods.len(),
            if self.warm_start.is_some() { " from a warm start" } else { "" },
            report.log_likelihoods.last().unwrap_or(&0.0),
            report.restarts,
            100.0 * report.shrinkage
        )
    }
}
