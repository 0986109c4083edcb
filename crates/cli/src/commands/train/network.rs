//! Training a network, with checkpoints and a plot of the losses.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use qchest_core::Seed;
use qchest_neural::{
    Architecture, EncoderInput, Losses, Network, NetworkTrainer, Training, TrainingObserver,
};

use super::{
    Train,
    data::{Data, Examples},
};
use crate::{
    console::{self, Bar},
    interrupt::Watch,
    model::Model,
    options::usage,
    report::{Figure, Panel, Style},
};

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum InputName {
    /// Magnitudes of the oversampled DFT
    Magnitudes,
    /// The paper's: real and imaginary parts of the DFT
    Parts,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Networks")]
pub(super) struct NetworkOptions {
    /// Most passes over the data [default: vae 30, spectral 2, dnn 12; more below 100,000 samples]
    #[arg(long)]
    epochs: Option<usize>,
    /// Samples per step [default: by kind]
    #[arg(long, value_name = "COUNT")]
    batch_size: Option<usize>,
    /// Peak learning rate [default: by kind]
    #[arg(long, value_name = "RATE")]
    learning_rate: Option<f64>,
    /// What the VAE's encoder sees [default: magnitudes]
    #[arg(long, value_name = "INPUT")]
    pub(super) encoder_input: Option<InputName>,
    /// Neurons in each hidden layer of the DNN; the paper has 2N² [default: 512]
    #[arg(long)]
    pub(super) width: Option<usize>,
}

/// Keeps the best network so far in a file of its own, which outlives a kill.
struct Checkpoint<'a> {
    train: &'a Train,
    data: &'a Data,
    path: PathBuf,
    watch: Watch,
}

impl TrainingObserver for Checkpoint<'_> {
    fn improved(&self, network: &Network) {
        let (model, provenance) = self.train.to_save(
            Model::Network(network.clone()),
            self.data,
            "checkpoint of an unfinished run",
        );
        if let Err(error) = model.save(&self.path, &provenance) {
            console::warn(format!("no checkpoint: {error:#}"));
        }
    }

    fn should_stop(&self) -> bool {
        self.watch.requested()
    }
}

pub(super) fn train(train: &Train, architecture: Architecture, data: &Data) -> Result<()> {
    let (options, plot) = (&train.network, train.out.with_extension("loss.svg"));
    qchest_io::check_writable(&plot)?;
    let architecture = match architecture {
        Architecture::Vae { latent, input } => Architecture::Vae {
            latent: train.latent.unwrap_or(latent),
            input: if options.encoder_input == Some(InputName::Parts) {
                EncoderInput::Parts
            } else {
                input
            },
        },
        Architecture::Dnn { width } => Architecture::Dnn { width: options.width.unwrap_or(width) },
        other => other,
    };
    let checkpoint = Checkpoint {
        train,
        data,
        path: train.out.with_extension("checkpoint.qch"),
        watch: Watch::new(),
    };
    let mut trainer = NetworkTrainer::new(architecture)
        .geometry(data.array)
        .seed(Seed::new(train.seed))
        .observer(&checkpoint);
    trainer = options.epochs.into_iter().fold(trainer, NetworkTrainer::epochs);
    trainer = options.batch_size.into_iter().fold(trainer, NetworkTrainer::batch_size);
    trainer = options.learning_rate.into_iter().fold(trainer, NetworkTrainer::learning_rate);
    // Only a model that is safe in its own file, or worthless, takes its checkpoint with it.
    let discard = || drop(std::fs::remove_file(&checkpoint.path));
    let training =
        fit(train, trainer.progress(&Bar::new("training")), data).inspect_err(|error| {
            if matches!(error.downcast_ref(), Some(qchest_core::Error::Numerical(_))) {
                discard();
            }
        })?;
    let summary = format!(
        "best of {} epochs: epoch {}, validation loss {:.4}{}",
        training.losses.len(),
        training.best_epoch,
        training.losses[training.best_epoch - 1].validation,
        if training.interrupted { " (interrupted)" } else { "" }
    );
    train.finish(Model::Network(training.network), data, &summary)?;
    discard();
    loss_figure(&training.losses).write(&plot)?;
    console::say(format!("wrote {}", plot.display()))?;
    ensure!(!training.interrupted, "interrupted; the best model so far is saved");
    Ok(())
}

fn fit(train: &Train, trainer: NetworkTrainer, data: &Data) -> Result<Training> {
    let channels = match &data.examples {
        Examples::Channels(channels) => channels,
        Examples::Observations { sets, power } => {
            let sets: Vec<_> = sets.iter().map(|(samples, receiver)| (samples, receiver)).collect();
            return Ok(trainer.fit_observations(&sets, *power)?);
        }
    };
    let (trainer, noise) = match train.snr[..] {
        [] => (trainer, 0.0),
        [only] => (trainer.snr_db(only..=only), 10f64.powf(-only / 10.0)),
        [lowest, highest] => {
            (trainer.snr_db(lowest..=highest), 10f64.powf(-(lowest + highest) / 20.0))
        }
        _ => {
            return Err(usage(
                "with channels, --snr takes a network's lowest and highest SNR, such as -10,20",
            ));
        }
    };
    // A quantizer in the channels' units is taken to be the one in the middle of the SNR range.
    let input_variance =
        if train.receiver.is_fixed() { channels.power()? * (1.0 + noise) } else { 1.0 };
    let quantizer =
        train.receiver.unit_quantizer(train.receiver.bits(train.bits)?, input_variance)?;
    Ok(trainer.fit(channels, &quantizer, &train.receiver.pilots(None)?)?)
}

fn loss_figure(losses: &[Losses]) -> Figure {
    let mut panel = Panel::new("Training", "epoch", "loss");
    for (epoch, losses) in (1..).zip(losses) {
        panel.add("training", Style::nth(0), f64::from(epoch), losses.training);
        panel.add("validation", Style::nth(1), f64::from(epoch), losses.validation);
    }
    Figure { panels: vec![panel], columns: 1 }
}
