//! Training a network.

use qchest_core::{SampleSource, internal::stream};
use qchest_neural::{Architecture, Losses, Network, NetworkTrainer, Training, TrainingObserver};

use super::{Examples, Trained, Trainer, Verdict};
use crate::{Error, Kind, Model, Result};

/// Hands each best network to the caller's checkpoint.
struct Checkpoints<'a> {
    trainer: &'a Trainer<'a>,
    examples: Examples<'a>,
}

impl TrainingObserver for Checkpoints<'_> {
    fn improved(&self, network: &Network) {
        self.trainer.keep_checkpoint(network.clone().into(), self.examples);
    }
}

pub(super) fn summary(losses: &[Losses], best_epoch: usize, interrupted: bool) -> String {
    let best = match best_epoch.checked_sub(1) {
        Some(index) => {
            format!("epoch {best_epoch}, validation loss {:.4}", losses[index].validation)
        }
        None => "the built-in weights".into(),
    };
    format!(
        "best of {} epochs: {best}{}",
        losses.len(),
        if interrupted { " (interrupted)" } else { "" }
    )
}

impl Trainer<'_> {
    pub(super) fn keep_checkpoint(&self, model: Model, examples: Examples) {
        if let Some(checkpoint) = self.checkpoint {
            checkpoint(self.labelled(
                model,
                &examples.describe(),
                "checkpoint of an unfinished run",
            ));
        }
    }

    pub(super) fn fit_network(&self, examples: Examples) -> Result<Trained> {
        if self.kind == Kind::Wideband {
            let Examples::Channels(channels) = examples else {
                return Err(Error::invalid(
                    "receiver",
                    "a wideband model learns from the slots of a station with a pilot grid",
                ));
            };
            return self.fit_wideband(channels);
        }
        let checkpoints = Checkpoints { trainer: self, examples };
        let trainer = self.network_trainer(examples).observer(&checkpoints);
        let Training { network, losses, best_epoch, interrupted, held_out, .. } = match examples {
            Examples::Channels(channels) => self.fit_channels(&trainer, channels)?,
            Examples::Observations(sets, power) => trainer.fit_observation_sources(sets, power)?,
        };
        let summary = summary(&losses, best_epoch, interrupted);
        let (lowest, highest) = network.snr_db().into_inner();
        let mut snrs = [0.0, 10.0, 20.0].map(|snr: f64| snr.clamp(lowest, highest)).to_vec();
        snrs.dedup();
        let receivers =
            snrs.iter().map(|&snr| network.receiver(snr)).collect::<qchest_core::Result<Vec<_>>>();
        let mut trained = Trained::new(network, summary);
        if let (Some(channels), Ok(baseline)) = (held_out, trained.model.to_gaussian()) {
            // The model must reach its file even if the job is cancelled.
            trained.verdict =
                Some(Verdict::on_channels(&trained.model, &baseline, &channels, &receivers?, &())?);
        }
        let losses = losses.iter().map(|epoch| (epoch.training, epoch.validation)).collect();
        Ok(Trained { losses, interrupted, ..trained })
    }

    fn network_trainer(&self, examples: Examples) -> NetworkTrainer<'_> {
        let architecture = match (self.kind, self.width) {
            (Kind::Spectral, _) => Architecture::Spectral,
            (Kind::Dnn, Some(width)) => Architecture::Dnn { width },
            (Kind::Dnn, None) => Architecture::dnn(),
            _ => Architecture::Vae {
                latent: self.latent_size(examples.antennas()),
                input: self.encoder_input,
            },
        };
        let mut trainer = NetworkTrainer::new(architecture).seed(self.seed).progress(self.progress);
        if let Some(array) = self.array {
            trainer = trainer.geometry(array);
        }
        if let Some(snr_db) = &self.snr_db {
            trainer = trainer.snr_db(snr_db.clone());
        }
        if let Some(epochs) = self.epochs {
            trainer = trainer.epochs(epochs);
        }
        if let Some(batch_size) = self.batch_size {
            trainer = trainer.batch_size(batch_size);
        }
        if let Some(learning_rate) = self.learning_rate {
            trainer = trainer.learning_rate(learning_rate);
        }
        trainer
    }

    fn fit_channels(
        &self,
        trainer: &NetworkTrainer,
        channels: &dyn SampleSource,
    ) -> Result<Training> {
        let adc = &self.design.adc;
        let bits = self.bits.or(adc.bits()).ok_or_else(|| {
            Error::invalid("number of bits", "a network serves one resolution; give bits=B")
        })?;
        // A quantizer in the channels' units is taken to be the one in the middle of the SNR range.
        let mut input_variance = 1.0;
        if adc.is_fixed() {
            let middle = self.snr_db.as_ref().map(|range| 0.5 * (range.start() + range.end()));
            let noise = middle.map_or(0.0, |snr_db| 10f64.powf(-snr_db / 10.0));
            input_variance = stream::power(channels, self.progress)? * (1.0 + noise);
        }
        let quantizer = adc.quantizer(bits, input_variance)?.for_unit_input(input_variance)?;
        Ok(trainer.fit_source(channels, &quantizer, &self.design.pilots)?)
    }
}
