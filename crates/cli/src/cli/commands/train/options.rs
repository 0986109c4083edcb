//! The options of one family of models.

use std::path::PathBuf;

use clap::{Args, builder::TypedValueParser};
use qchest_neural::EncoderInput;
use qchest_quant::Inversion;

use crate::{Kind, Trainer, cli::options::one_of};

pub(super) fn kind() -> impl TypedValueParser<Value = Kind> {
    one_of([
        (Kind::Gmm, "Gaussian mixture with full covariances"),
        (Kind::GmmToeplitz, "Gaussian mixture with (block-)Toeplitz covariances"),
        (Kind::GmmCirculant, "Gaussian mixture with (block-)circulant covariances"),
        (Kind::Mfa, "Mixture of factor analysers"),
        (Kind::Vae, "Variational autoencoder"),
        (Kind::Spectral, "Shift-equivariant spectral network"),
        (Kind::Dnn, "The paper's three-layer baseline"),
        (Kind::Gaussian, "One Gaussian: the paper's Buss-Scov"),
        (
            Kind::Wideband,
            "Network for channels over subcarriers and antennas, for any OFDM receiver",
        ),
    ])
}

fn inversion() -> impl TypedValueParser<Value = Inversion> {
    one_of([
        (Inversion::Exact, "Invert the exact second moments, so that amplitudes count"),
        (Inversion::Arcsine, "The paper's Algorithm 1: correlations from signs alone"),
    ])
}

fn encoder_input() -> impl TypedValueParser<Value = EncoderInput> {
    one_of([
        (EncoderInput::Magnitudes, "Magnitudes of the oversampled DFT"),
        (EncoderInput::Parts, "The paper's: real and imaginary parts of the DFT"),
    ])
}

#[derive(Args)]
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
    #[arg(long, value_parser = inversion())]
    inversion: Option<Inversion>,
    /// Plain maximum likelihood on all rows: no regularisation, power levels, probes or verdict
    #[arg(long)]
    unregularised: bool,
    /// Start from this saved mixture; the result fits the new data alone
    #[arg(long, value_name = "FILE")]
    pub(super) warm_start: Option<PathBuf>,
}

impl MixtureOptions {
    pub(super) fn apply(&self, trainer: &mut Trainer) {
        trainer.components = self.components;
        trainer.max_iterations = self.max_iterations;
        trainer.tolerance = self.tolerance;
        trainer.floor = self.floor;
        trainer.inversion = self.inversion.unwrap_or_default();
        trainer.regularise = !self.unregularised;
    }
}

#[derive(Args)]
#[command(next_help_heading = "Networks")]
pub(super) struct NetworkOptions {
    /// Most passes over the data [default: vae 30, spectral 2, dnn 12, more below 100,000 samples; wideband 3 for 6,000]
    #[arg(long)]
    epochs: Option<usize>,
    /// Samples per step; a larger batch keeps more cores busy [default: by kind]
    #[arg(long, value_name = "COUNT")]
    batch_size: Option<usize>,
    /// Peak learning rate [default: by kind]
    #[arg(long, value_name = "RATE")]
    learning_rate: Option<f64>,
    /// What the VAE's encoder sees [default: magnitudes]
    #[arg(long, value_name = "INPUT", value_parser = encoder_input())]
    encoder_input: Option<EncoderInput>,
    /// Neurons in each hidden layer of the DNN; the paper has 2N² [default: 512]
    #[arg(long)]
    width: Option<usize>,
}

impl NetworkOptions {
    pub(super) fn apply(&self, trainer: &mut Trainer) {
        trainer.epochs = self.epochs;
        trainer.batch_size = self.batch_size;
        trainer.learning_rate = self.learning_rate;
        trainer.encoder_input = self.encoder_input.unwrap_or_default();
        trainer.width = self.width;
    }
}
