//! `estimate`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use qchest_core::SampleSource;
use qchest_io::ArrayWriter;
use qchest_quant::{Bits, Method};

use crate::{
    Advice, Model, Station, StationDesign, StationEstimates,
    cli::{
        blocks::in_blocks,
        console,
        decoded::Decoded,
        options::{
            EstimationOptions, InputOptions, ReceiverOptions, Snr, StationOptions, check_distinct,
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
        check_distinct(self.outputs())?;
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
        let (station, observations) = match self.snr {
            Some(Snr::Db(snr_db)) if design.is_plain() => self.open_plain(&models[0], snr_db)?,
            _ => self.open(&models[0], &design)?,
        };
        self.estimate(&station, &models, &*observations)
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

    /// For one user at one known SNR, each file may store the levels in a way of its own.
    fn open_plain(&self, model: &Model, snr_db: f64) -> Result<(Station, Box<dyn SampleSource>)> {
        let (bits, design) = (self.receiver.bits(self.bits)?, self.receiver.design(Some(model))?);
        let declared = design.receiver(bits, snr_db, model.power())?;
        // A network's objection to the receiver says more than the file's would.
        let refusal = |error: anyhow::Error| {
            let objection = model
                .network()
                .and_then(|network| network.prepare(&declared, Default::default()).err());
            objection.map_or(error, Into::into)
        };
        let sources: Vec<_> =
            self.observations.iter().map(|path| (path.as_path(), snr_db)).collect();
        let files = self
            .input
            .observations(&sources, Some(model.geometry()), (&design, bits), Some(model.power()))
            .map_err(refusal)?;
        self.check_outputs(|| files.paths())?;
        let receivers: Vec<_> = files.sets().map(|(_, receiver)| receiver).collect();
        let [receiver] = receivers[..] else {
            return Err(usage("the files differ in their quantizer's step; estimate each alone"));
        };
        Ok((Station::of_receiver(receiver, model.power())?, Box::new(files)))
    }

    /// At any other station, the first rows tell how all are stored.
    fn open(
        &self,
        model: &Model,
        design: &StationDesign,
    ) -> Result<(Station, Box<dyn SampleSource>)> {
        let (receiver, bits) = (self.receiver.design(Some(model))?, self.receiver.bits(self.bits)?);
        let mut station =
            Station::new(&receiver, design, bits, self.snr.and_then(Snr::db), model.power())?;
        let adcs = station.adcs(model.geometry())?;
        let files = match &design.grid {
            Some(grid) => {
                self.input.stored_symbols(&self.observations, Some(adcs), (grid, None))?
            }
            None => self.input.stored_observations(&self.observations, adcs, station.pilots())?,
        };
        self.check_outputs(|| files.counts().map(|(path, _)| path))?;
        let rows = Decoded::new(files, &mut station)?;
        Ok((station, Box::new(rows)))
    }

    fn estimate(
        &self,
        station: &Station,
        models: &[Model],
        observations: &dyn SampleSource,
    ) -> Result<()> {
        let (config, array) =
            (self.estimation.config().with_method(self.method), models[0].geometry());
        let estimator = station
            .prepare(&Vec::from_iter(models), config)
            .with_context(|| self.model[0].display().to_string())?;
        console::advise(&estimator.advice_on_use(config));
        console::advise(&estimator.advice(config));
        console::advise(&estimator.check_source(observations, station.conditions())?);

        let (count, users) = (observations.count(), station.users());
        let axes = [vec![count], station.design().channel_axes()].concat();
        let shape = [&axes[..], &[array.antennas()]].concat();
        let real = |path: &Option<PathBuf>, name, shape| {
            path.as_ref().map(|path| ArrayWriter::with_shape(path, name, shape, false)).transpose()
        };
        let mut estimates = ArrayWriter::with_shape(&self.out, "hhat", &shape, true)?
            .column_major(self.input.output_order(Some(array), station.design())?);
        let (mut variances, mut snrs) =
            (real(&self.variance_out, "variance", &axes)?, real(&self.snr_out, "snr", &axes[..1])?);
        let (mut advice, mut done) = (Vec::new(), 0);
        in_blocks(
            "estimating",
            [count, observations.width().max(shape[1..].iter().product())],
            |rows, progress| {
                let (block, conditions) =
                    (observations.read(rows.clone())?, station.conditions().of_rows(rows, users));
                Ok(match self.variance_out {
                    Some(_) => estimator.estimate_with_variance(&block, conditions, progress)?,
                    None => estimator.estimate(&block, conditions, progress)?,
                })
            },
            |found: &StationEstimates| {
                Advice::gather(&mut advice, &found.advice, done, count);
                done += found.channels.len();
                variances.iter_mut().try_for_each(|writer| writer.write_real(&found.variances))?;
                snrs.iter_mut().try_for_each(|writer| writer.write_real(&found.snrs_db))?;
                Ok(estimates.write(&found.channels)?)
            },
        )?;
        variances.into_iter().chain(snrs).chain([estimates]).try_for_each(ArrayWriter::finish)?;
        console::advise(&advice);
        let users = if users > 1 { format!(" of {users} users") } else { String::new() };
        console::say(format!(
            "wrote {count} estimates{users} ({}, {array} antennas) to {}",
            models[0].label(),
            self.out.display()
        ))
    }
}
