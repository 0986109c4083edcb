//! Training a mixture, or one Gaussian.

use qchest_mixture::{EmPlan, Fit, FitReport, HeldOut, MixtureTrainer, Structure};
use qchest_quant::{Bits, Gaussian, Receiver};

use super::{Examples, Trained, Trainer, Verdict, describe, suitability};
use crate::{Advice, Error, Kind, Model, Result};

/// The bits and SNRs at which a mixture is judged.
const JUDGED_AT: [(u8, f64); 3] = [(1, 0.0), (2, 10.0), (3, 20.0)];

impl Trainer<'_> {
    /// The steps of a mixture's [`fit`](Self::fit) on (`rows`, `antennas`) channels, for the caller to
    /// drive. [`conclude`](Self::conclude) takes their result.
    pub fn plan(&self, rows: usize, antennas: usize) -> Result<EmPlan> {
        Ok(self.mixture_trainer(antennas)?.plan(rows, antennas)?)
    }

    /// Like [`plan`](Self::plan), for observations of `width` entries. `sets` has the number of rows
    /// and the receiver of each set.
    pub fn plan_observations(
        &self,
        sets: &[(usize, &Receiver)],
        width: usize,
        channel_power: f64,
    ) -> Result<EmPlan> {
        let pilots = sets.first().map_or(1, |(_, receiver)| receiver.pilots().count());
        let trainer = self.mixture_trainer(width.div_ceil(pilots))?;
        Ok(trainer.plan_observations(sets, width, channel_power)?)
    }

    /// Judges and labels the `fit` that ended `plan`. Of the advice, only what needs no further
    /// look at the data is given.
    pub fn conclude(&self, plan: &EmPlan, fit: Fit) -> Result<Trained> {
        let receivers: Vec<_> = plan.receivers().collect();
        let mut trained = self.judged(fit, &receivers)?;
        if receivers.is_empty() {
            trained.advice.extend(Advice::on_powers(plan.powers()));
            trained.advice.extend(suitability::from_probes(
                (&trained.model, trained.verdict.as_ref()),
                plan.rows(),
            )?);
        }
        Ok(self.finished(trained, &describe(plan.rows(), !receivers.is_empty())))
    }

    pub(super) fn fit_mixture(&self, examples: Examples) -> Result<Trained> {
        let trainer = self.mixture_trainer(examples.antennas())?;
        match examples {
            Examples::Channels(channels) if self.kind == Kind::Gaussian => {
                let gaussian = Gaussian::fit_source(channels, self.progress)?;
                Ok(Trained::new(gaussian, "the sample covariance".into()))
            }
            Examples::Channels(channels) => self.judged(trainer.fit_source(channels)?, &[]),
            Examples::Observations(sets, power) => {
                let receivers: Vec<_> = sets.iter().map(|set| set.1).collect();
                self.judged(trainer.fit_observation_sources(sets, power)?, &receivers)
            }
        }
    }

    /// `receivers` are those of the observations, if it was fitted to any.
    fn judged(&self, fit: Fit, receivers: &[&Receiver]) -> Result<Trained> {
        let Fit { mixture, report, held_out, .. } = fit;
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
        if receivers.iter().any(|receiver| receiver.quantizer().keeps_only_signs()) {
            trained.advice.push(Advice::EqualPowersAssumed);
        }
        Ok(Trained { report: Some(report), ..trained })
    }

    fn mixture_trainer(&self, antennas: usize) -> Result<MixtureTrainer<'_>> {
        self.check_warm_start()?;
        if self.kind.has_epochs() {
            let reason = format!("only mixtures are fitted in steps, and a {} is none", self.kind);
            return Err(Error::unsupported(reason));
        }
        let mut trainer = match (self.warm_start.and_then(Model::mixture), self.kind) {
            (Some(start), _) => MixtureTrainer::warm_start(start),
            (None, Kind::GmmToeplitz) => MixtureTrainer::new(Structure::Toeplitz),
            (None, Kind::GmmCirculant) => MixtureTrainer::new(Structure::Circulant),
            (None, Kind::Mfa) => {
                MixtureTrainer::new(Structure::Factors { latent: self.latent_size(antennas) })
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
        trainer = trainer
            .inversion(self.inversion)
            .regularise(self.regularise)
            .power_levels(self.power_levels);
        Ok(trainer.seed(self.seed).progress(self.progress))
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
