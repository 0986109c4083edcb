//! `estimate`.

mod station;
mod stream;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use qchest_core::{Estimator, SampleSource};
use qchest_io::ArrayWriter;
use qchest_quant::{Bits, Method};

use crate::{
    Advice, Model,
    cli::{
        console,
        options::{
            EstimationOptions, InputOptions, ReceiverOptions, Snr, StationOptions, are_one_file,
            check_output, method, usage,
        },
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest estimate --model m.qch --observations r.npy --bits 2 --snr 10 --out hhat.npy
  qchest estimate --model m.qch --observations r.mat --bits 3 --snr 20 --pilots 4 \\
      --method ep --variance-out v.mat --out hhat.mat
  qchest estimate --model m.qch --observations r.npy --users 8 --bits 2 --snr 10 --method ep --out hhat.npy
  qchest estimate --model m.qch --observations r.npy --bits 2 --snr auto --snr-out snr.npy --out hhat.npy")]
pub(crate) struct Estimate {
    /// Model file; with several users, one for all or one for each
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    model: Vec<PathBuf>,
    /// Files of observations, or a folder of them: the quantizer's labels, or raw ADC codes
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    observations: Vec<PathBuf>,
    /// Resolution: 1 to 16, or inf
    #[arg(long, value_name = "B", required_unless_present = "labels")]
    bits: Option<Bits>,
    /// Signal-to-noise ratio, relative to the model's channel power; or `auto`, to infer it for each row
    #[arg(long, value_name = "DB", allow_hyphen_values = true, required_unless_present_any = ["snr_file", "noise_covariance"])]
    snr: Option<Snr>,
    /// Inference method
    #[arg(long, default_value = "bussgang", value_parser = method())]
    method: Method,
    /// File for the estimates: .npy, .mat or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// File for each estimate's expected squared error per antenna
    #[arg(long, value_name = "FILE")]
    variance_out: Option<PathBuf>,
    /// File for the SNRs in dB that --snr auto infers
    #[arg(long, value_name = "FILE")]
    snr_out: Option<PathBuf>,
    #[command(flatten)]
    estimation: EstimationOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    station: StationOptions,
    #[command(flatten)]
    input: InputOptions,
}

impl Estimate {
    pub(super) fn run(self) -> Result<()> {
        let outputs: Vec<_> = self.outputs().collect();
        for (at, (flag, path)) in outputs.iter().enumerate() {
            if let Some((other, _)) =
                outputs[..at].iter().find(|(_, other)| are_one_file(other, path))
            {
                return Err(usage(format!("{other} and {flag} name the same file")));
            }
        }
        self.check_outputs(|| {
            self.observations.iter().chain(&self.model).chain(self.station.paths())
        })?;
        self.outputs().try_for_each(|(_, path)| ArrayWriter::check(path))?;
        if self.snr_out.is_some() && self.snr != Some(Snr::Auto) {
            return Err(usage("--snr-out needs --snr auto"));
        }
        let models = self.model.iter().map(Model::load).collect::<Result<Vec<_>, _>>()?;
        let subcarriers = self.station.grid.subcarriers(models.first())?.flatten();
        let design = self.station.design(
            &self.receiver,
            self.snr.as_slice(),
            (subcarriers, models.first()),
        )?;
        match (&models[..], self.snr) {
            ([model], Some(Snr::Db(snr_db))) if design.is_plain() => self.run_plain(model, snr_db),
            _ => self.run_at_station(&models, &design),
        }
    }

    /// Each with its flag.
    fn outputs(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let all = [
            ("--out", Some(&self.out)),
            ("--variance-out", self.variance_out.as_ref()),
            ("--snr-out", self.snr_out.as_ref()),
        ];
        all.into_iter().filter_map(|(flag, path)| Some((flag, path?)))
    }

    fn check_outputs<I: Iterator<Item: AsRef<Path>>>(&self, inputs: impl Fn() -> I) -> Result<()> {
        self.outputs().try_for_each(|(_, output)| check_output(output, inputs()))
    }

    /// For one user at one known SNR.
    fn run_plain(&self, model: &Model, snr_db: f64) -> Result<()> {
        let bits = self.receiver.bits(self.bits)?;
        let design = self.receiver.design(Some(model))?;
        let declared = design.receiver(bits, snr_db, model.power())?;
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
            self.observations.iter().map(|path| (path.as_path(), snr_db)).collect();
        let observations = self
            .input
            .observations(&sources, Some(model.geometry()), (&design, bits), Some(model.power()))
            .map_err(refusal)?;
        self.check_outputs(|| observations.paths())?;
        let receivers: Vec<_> = observations.sets().map(|(_, receiver)| receiver.clone()).collect();
        let [receiver] = &receivers[..] else {
            return Err(usage("the files differ in their quantizer's step; estimate each alone"));
        };
        let estimator =
            model.prepare(receiver, config).with_context(|| self.model[0].display().to_string())?;
        console::advise(&Advice::on_use(model, &receivers, config));
        console::advise(&Advice::on_guard(&estimator, config));
        console::advise(&model.check(&observations, receiver, &estimator)?);
        let count = observations.count();
        let outputs = stream::Outputs {
            estimates: ArrayWriter::complex(&self.out, "hhat", count, estimator.antennas())?
                .column_major(
                    self.input.output_order(Some(model.geometry()), &Default::default())?,
                ),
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
