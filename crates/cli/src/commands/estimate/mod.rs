//! `estimate`.

mod stream;

use std::path::PathBuf;

use anyhow::{Context, Result};
use qchest_core::Estimator;
use qchest_io::ArrayWriter;
use qchest_quant::{Bits, Method};

use super::stored_levels;
use crate::{
    advice, console,
    model::Model,
    options::{EstimationOptions, InputOptions, MethodName, ReceiverOptions, check_output, usage},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest estimate --model m.qch --observations r.npy --bits 2 --snr 10 --out hhat.npy
  qchest estimate --model m.qch --observations r.mat --bits 3 --snr 20 --pilots 4 \\
      --method ep --variance-out v.mat --out hhat.mat")]
pub(crate) struct Estimate {
    /// Model file
    #[arg(long, value_name = "FILE")]
    model: PathBuf,
    /// File of observations: the quantizer's labels, or raw ADC codes
    #[arg(long, value_name = "FILE")]
    observations: PathBuf,
    /// Resolution: 1 to 8, or inf
    #[arg(long, value_name = "B", required_unless_present = "labels")]
    bits: Option<Bits>,
    /// Signal-to-noise ratio, relative to the model's channel power
    #[arg(long, value_name = "DB", allow_hyphen_values = true)]
    snr: f64,
    /// Inference method
    #[arg(long, default_value = "bussgang")]
    method: MethodName,
    /// File for the estimates: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// File for each estimate's expected squared error per antenna
    #[arg(long, value_name = "FILE")]
    variance_out: Option<PathBuf>,
    #[command(flatten)]
    estimation: EstimationOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Estimate {
    pub(super) fn run(self) -> Result<()> {
        if self.variance_out.as_ref().is_some_and(|path| {
            std::path::absolute(path).ok() == std::path::absolute(&self.out).ok()
        }) {
            return Err(usage("--out and --variance-out name the same file"));
        }
        for output in self.variance_out.iter().chain([&self.out]) {
            check_output(output, [&self.model, &self.observations])?;
        }
        let model = Model::load(&self.model)?;
        let (bits, pilots) =
            (self.receiver.bits(self.bits)?, self.receiver.pilots(model.network())?);
        let declared = self.receiver.build(bits, self.snr, &pilots, model.power())?;
        let config = self.estimation.config(self.method);
        // A network's objection to the receiver says more than the file's would.
        let refusal = |error: anyhow::Error| match model
            .network()
            .map(|network| network.prepare(&declared, Default::default()))
        {
            Some(Err(wrong_receiver)) => wrong_receiver.into(),
            _ => error,
        };
        let reader = self
            .input
            .observations(&self.observations, Some(model.geometry()), pilots.count())
            .map_err(refusal)?;
        let levels =
            stored_levels::detect(&self.observations, &reader, &declared, Some(model.power()))
                .map_err(refusal)?;
        let receiver = declared.with_quantizer(levels.quantizer().clone());
        let estimator =
            model.prepare(&receiver, config).with_context(|| self.model.display().to_string())?;
        advice::on_moments(config, &[receiver]);
        advice::on_use(&model, &[self.snr], config);
        if config.method == Method::Ep && estimator.ep_share() < 1.0 {
            console::note(format!(
                "with this receiver {:.0} % of EP's correction helps, and only that is applied",
                100.0 * estimator.ep_share()
            ));
        }
        let count = reader.count();
        let outputs = stream::Outputs {
            estimates: ArrayWriter::complex(&self.out, "hhat", count, estimator.antennas())?,
            variances: self
                .variance_out
                .as_ref()
                .map(|path| ArrayWriter::real(path, "variance", count))
                .transpose()?,
        };
        stream::run(&reader, &levels, &estimator, outputs)?;
        console::say(format!(
            "wrote {count} estimates ({}, {} antennas) to {}",
            model.design().label(),
            model.geometry(),
            self.out.display()
        ))
    }
}
