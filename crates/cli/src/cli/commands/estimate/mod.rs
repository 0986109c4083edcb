//! `estimate`.

mod stream;

use std::path::PathBuf;

use anyhow::{Context, Result};
use qchest_core::{Estimator, SampleSource};
use qchest_io::ArrayWriter;
use qchest_quant::{Bits, Method};

use crate::{
    Advice, Model,
    cli::{
        console,
        options::{
            EstimationOptions, InputOptions, ReceiverOptions, are_one_file, check_output, method,
            usage,
        },
    },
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
    /// Files of observations, or a folder of them: the quantizer's labels, or raw ADC codes
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    observations: Vec<PathBuf>,
    /// Resolution: 1 to 16, or inf
    #[arg(long, value_name = "B", required_unless_present = "labels")]
    bits: Option<Bits>,
    /// Signal-to-noise ratio, relative to the model's channel power
    #[arg(long, value_name = "DB", allow_hyphen_values = true)]
    snr: f64,
    /// Inference method
    #[arg(long, default_value = "bussgang", value_parser = method())]
    method: Method,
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
        if self.variance_out.as_ref().is_some_and(|path| are_one_file(path, &self.out)) {
            return Err(usage("--out and --variance-out name the same file"));
        }
        let outputs = || self.variance_out.iter().chain([&self.out]);
        outputs().try_for_each(|output| {
            check_output(output, self.observations.iter().chain([&self.model]))
        })?;
        outputs().try_for_each(ArrayWriter::check)?;
        let model = Model::load(&self.model)?;
        let bits = self.receiver.bits(self.bits)?;
        let design = self.receiver.design(Some(&model))?;
        let declared = design.receiver(bits, self.snr, model.power())?;
        let config = self.estimation.config().with_method(self.method);
        // A network's objection to the receiver says more than the file's would.
        let refusal = |error: anyhow::Error| match model
            .network()
            .map(|network| network.prepare(&declared, Default::default()))
        {
            Some(Err(wrong_receiver)) => wrong_receiver.into(),
            _ => error,
        };
        let sources: Vec<_> =
            self.observations.iter().map(|path| (path.as_path(), self.snr)).collect();
        let observations = self
            .input
            .observations(&sources, Some(model.geometry()), (&design, bits), Some(model.power()))
            .map_err(refusal)?;
        outputs().try_for_each(|output| check_output(output, observations.paths()))?;
        let receivers: Vec<_> = observations.sets().map(|(_, receiver)| receiver.clone()).collect();
        let [receiver] = &receivers[..] else {
            return Err(usage("the files differ in their quantizer's step; estimate each alone"));
        };
        let estimator =
            model.prepare(receiver, config).with_context(|| self.model.display().to_string())?;
        console::advise(&Advice::on_use(&model, &receivers, config));
        console::advise(&Advice::on_guard(&estimator, config));
        console::advise(&model.check(&observations, receiver, &estimator)?);
        let count = observations.count();
        let outputs = stream::Outputs {
            estimates: ArrayWriter::complex(&self.out, "hhat", count, estimator.antennas())?
                .column_major(self.input.output_order(Some(model.geometry()))),
            variances: self
                .variance_out
                .as_ref()
                .map(|path| ArrayWriter::real(path, "variance", count))
                .transpose()?,
        };
        stream::run(&observations, &estimator, outputs)?;
        console::say(format!(
            "wrote {count} estimates ({}, {} antennas) to {}",
            model.label(),
            model.geometry(),
            self.out.display()
        ))
    }
}
