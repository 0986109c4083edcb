//! `train`.

mod data;
mod mixture;
mod network;

use std::path::PathBuf;

use anyhow::Result;
use qchest_quant::Bits;

use crate::{
    advice, console,
    kind::{Design, Kind},
    model::{Model, Provenance},
    options::{ArrayOptions, GeneratorOptions, InputOptions, ReceiverOptions, check_output, usage},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest train --model gmm --channels h.npy --out gmm.qch
  qchest train --model gmm-circulant --channels h.mat --array 8x8 --out planar.qch
  qchest train --model gmm --observations r.npy --bits 2 --snr 10 --out cell.qch
  qchest train --warm-start cell.qch --observations new.npy --bits 2 --snr 10 --out cell.qch
  qchest train --model vae --channels h.npy --bits 2 --out vae.qch
  qchest train --model vae --observations r0.npy --snr 0 --observations r10.npy --snr 10 --bits 2")]
pub(crate) struct Train {
    /// Kind of model [default: gmm]
    #[arg(long, value_name = "KIND")]
    model: Option<Kind>,
    /// File of clean channels [default: generated ones]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["observations", "samples"])]
    channels: Option<PathBuf>,
    /// File of quantized observations, in place of channels; the VAE takes several
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "snr", conflicts_with = "samples")]
    observations: Vec<PathBuf>,
    /// Resolution of the observations, or that a network is trained for: 1 to 8, or inf
    #[arg(long, value_name = "B")]
    bits: Option<Bits>,
    /// SNR of each file of observations; with channels, a network's lowest and highest [default: -10,20]
    #[arg(long, value_name = "DB", value_delimiter = ',', allow_hyphen_values = true)]
    snr: Vec<f64>,
    /// Channel power per antenna behind the observations [default: inferred]
    #[arg(long, requires = "observations")]
    power: Option<f64>,
    /// Latent size of the MFA or the VAE [default: a quarter of the antennas]
    #[arg(long, value_name = "L")]
    latent: Option<usize>,
    /// Number of generated channels, if no file is given [default: 100000]
    #[arg(long, value_name = "T")]
    samples: Option<usize>,
    /// Keep nothing of the training set in the model; EP then runs without its guard
    #[arg(long)]
    no_probes: bool,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Model file to write
    #[arg(long, value_name = "FILE", default_value = "model.qch")]
    out: PathBuf,
    #[command(flatten)]
    mixture: mixture::MixtureOptions,
    #[command(flatten)]
    network: network::NetworkOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
}

impl Train {
    pub(super) fn run(self) -> Result<()> {
        check_output(&self.out, self.channels.iter().chain(&self.observations))?;
        let start = self.mixture.warm_start.as_deref().map(Model::load).transpose()?;
        let kind =
            self.model.or(start.as_ref().map(|start| start.design().kind())).unwrap_or(Kind::Gmm);
        self.check_options(kind)?;
        let data = data::Data::load(&self, start.as_ref())?;
        match kind.design(data.array.antennas()) {
            Design::Mixture(structure) => mixture::train(&self, structure, start.as_ref(), &data),
            Design::Network(architecture) => network::train(&self, architecture, &data),
        }
    }

    fn check_options(&self, kind: Kind) -> Result<()> {
        let (network, observed) = (kind.is_network(), !self.observations.is_empty());
        if network && self.mixture.warm_start.is_some() {
            return Err(usage("--warm-start refits mixtures only"));
        }
        if network || observed {
            self.receiver.bits(self.bits)?;
        }
        if !network && self.observations.len() > 1 {
            return Err(usage(
                "a mixture learns from one file of observations at a time; go on to the next with --warm-start",
            ));
        }
        let ignored = [
            (network && self.mixture != Default::default(), "the options for mixtures"),
            (!network && self.network != Default::default(), "the options for networks"),
            (
                !network && !observed && (self.bits.is_some() || !self.snr.is_empty()),
                "--bits and --snr: it serves every receiver",
            ),
            (self.latent.is_some() && !matches!(kind, Kind::Mfa | Kind::Vae), "--latent"),
            (network && self.network.width.is_some() && kind != Kind::Dnn, "--width"),
            (
                network && self.network.encoder_input.is_some() && kind != Kind::Vae,
                "--encoder-input",
            ),
        ];
        for (_, what) in ignored.iter().filter(|(given, _)| *given) {
            console::warn(format!("a {kind} model ignores {what}"));
        }
        Ok(())
    }

    /// The model as it is saved, with its provenance. `fit` says how training went.
    fn to_save(&self, model: Model, data: &data::Data, fit: &str) -> (Model, Provenance) {
        let facts = [
            ("trained on", data.description.as_str()),
            ("fit", fit),
            ("seed", &self.seed.to_string()),
            ("written by", concat!("qchest ", env!("CARGO_PKG_VERSION"))),
        ];
        let provenance = facts.map(|(topic, text)| (topic.into(), text.into())).into();
        (if self.no_probes { model.without_probes() } else { model }, provenance)
    }

    fn finish(&self, model: Model, data: &data::Data, fit: &str) -> Result<()> {
        advice::on_sample_count(&model, data.count());
        let (model, provenance) = self.to_save(model, data, fit);
        model.save(&self.out, &provenance)?;
        console::say(format!(
            "{} with {} parameters, trained on {}\n{fit}\nwrote {}",
            model.design().label(),
            model.parameters(),
            data.description,
            self.out.display()
        ))
    }
}
