//! `estimate`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use qchest_core::{Geometry, SampleSource};
use qchest_io::{ArrayWriter, PendingFile};
use qchest_quant::{Bits, Method};

use crate::{
    Advice, ArrayFiles, Model, Station, StationDesign, StationEstimates, StationEstimator,
    cli::{
        blocks::in_blocks,
        console,
        decoded::Decoded,
        options::{
            DataOptions, EstimationOptions, InputOptions, Priors, ReceiverOptions, Snr,
            StationOptions, check_distinct, check_output, method, usage,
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
    /// Model file; with several users, one for all or one for each. Without it, --antennas selects the built-in model
    #[arg(long, value_name = "FILE", num_args = 1.., required_unless_present = "antennas")]
    model: Vec<PathBuf>,
    /// Number of antennas, for the built-in model
    #[arg(long, value_name = "N", conflicts_with = "model")]
    antennas: Option<usize>,
    /// Channel power per antenna that the SNR refers to, for the built-in model
    #[arg(long, default_value_t = 1.0, conflicts_with = "model")]
    power: f64,
    /// Files of observations, or a folder of them: the quantizer's labels, or raw ADC codes
    #[arg(long, value_name = "FILE", num_args = 1.., required = true)]
    observations: Vec<PathBuf>,
    /// Resolution: 1 to 16, or inf; or a list with each antenna's, which is repeated if it is shorter
    #[arg(long, value_name = "B", value_delimiter = ',', required_unless_present_any = ["labels", "antenna_bits"])]
    bits: Vec<Bits>,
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
    /// File for the (T, U, D, B) log P(1)/P(0) of the data
    #[arg(long, value_name = "FILE", requires = "modulation")]
    llr_out: Option<PathBuf>,
    /// File of a decoder's LLRs in that shape
    #[arg(long, value_name = "FILE", requires = "modulation")]
    priors: Option<PathBuf>,
    #[command(flatten)]
    data: DataOptions,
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
            self.observations
                .iter()
                .chain(&self.model)
                .chain(&self.priors)
                .chain(self.station.paths())
        })?;
        self.outputs().try_for_each(|(_, path)| ArrayWriter::check(path))?;
        if self.snr_out.is_some() && self.snr != Some(Snr::Auto) {
            return Err(usage("--snr-out needs --snr auto"));
        }
        let models = self.model.iter().map(Model::load).collect::<Result<Vec<_>, _>>()?;
        let subcarriers = self.station.subcarriers(models.first())?.flatten();
        let mut design = self.station.design(
            &self.receiver,
            self.snr.as_slice(),
            (subcarriers, models.first()),
        )?;
        let array = models
            .first()
            .map_or(Geometry::linear(self.antennas.unwrap_or(1)), |model| Ok(model.geometry()))?;
        let bits = self.station.settle_bits(
            (&self.receiver, &self.bits),
            &mut design,
            array.antennas(),
        )?;
        let (station, observations) = match (self.snr, models.first()) {
            (Some(Snr::Db(snr_db)), Some(model))
                if design.is_plain() && self.data.modulation.is_empty() =>
            {
                self.open_plain(model, bits, snr_db)?
            }
            (_, model) => self.open((model, array), bits, &design)?,
        };
        let config = self.estimation.config().with_method(self.method);
        let estimator = match self.model.first() {
            Some(path) => station
                .prepare(&Vec::from_iter(&models), config)
                .with_context(|| path.display().to_string())?,
            None => station.prepare_built_in(array.antennas(), config)?,
        };
        console::advise(&estimator.advice_on_use(config));
        console::advise(&estimator.advice(config));
        let count = self.estimate(&estimator, array, &*observations)?;
        let users = if station.users() > 1 {
            format!(" of {} users", station.users())
        } else {
            String::new()
        };
        let label = models.first().map_or("built-in".into(), Model::label);
        console::say(format!(
            "wrote {count} estimates{users} ({label}, {array} antennas) to {}",
            self.out.display()
        ))
    }

    /// Each with its flag.
    fn outputs(&self) -> impl Iterator<Item = (&'static str, &PathBuf)> {
        let all = [
            ("--out", Some(&self.out)),
            ("--variance-out", self.variance_out.as_ref()),
            ("--snr-out", self.snr_out.as_ref()),
            ("--llr-out", self.llr_out.as_ref()),
        ];
        all.into_iter().filter_map(|(flag, path)| Some((flag, path?)))
    }

    fn check_outputs<I: Iterator<Item: AsRef<Path>>>(&self, inputs: impl Fn() -> I) -> Result<()> {
        self.outputs().try_for_each(|(_, output)| check_output(output, inputs()))
    }

    /// For one user at one known SNR, each file may store the levels in a way of its own.
    fn open_plain(
        &self,
        model: &Model,
        bits: Bits,
        snr_db: f64,
    ) -> Result<(Station, Box<dyn SampleSource>)> {
        let design = self.receiver.design(Some(model))?;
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
        (model, array): (Option<&Model>, Geometry),
        bits: Bits,
        design: &StationDesign,
    ) -> Result<(Station, Box<dyn SampleSource>)> {
        let (receiver, power) =
            (self.receiver.design(model)?, model.map_or(self.power, Model::power));
        let mut station = Station::new(&receiver, design, bits, self.snr.and_then(Snr::db), power)?;
        let (paths, adcs, pilots) = (&self.observations, station.adcs(array)?, station.pilots());
        let (files, each) = match (&design.grid, design.snapshots) {
            _ if !self.data.modulation.is_empty() => {
                design.check_data()?;
                self.open_data(adcs, pilots)?
            }
            (Some(grid), _) => (
                InputOptions::stored_symbols(
                    paths,
                    &self.input.of_symbols(Some(adcs), grid, None)?,
                    grid,
                )?,
                grid.symbols(),
            ),
            (_, Some(snapshots)) => {
                let files = self.input.stored_vectors(paths, adcs, pilots)?;
                files.check_groups(snapshots, "snapshots")?;
                (files, snapshots)
            }
            _ => (self.input.stored_observations(paths, adcs, pilots)?, 1),
        };
        if !files.count().is_multiple_of(each) {
            return Err(usage(format!(
                "the files' {} rows do not make whole observations of {each}",
                files.count()
            )));
        }
        self.check_outputs(|| files.counts().map(|(path, _)| path))?;
        let rows = Decoded::new(files, each, &mut station)?;
        Ok((station, Box::new(rows)))
    }

    /// Observations of so many `pilots` and of data, with the number of the files' rows in each.
    fn open_data(&self, array: Geometry, pilots: usize) -> Result<(ArrayFiles, usize)> {
        if let Some(symbols) = self.data.data_symbols {
            return Ok((
                self.input.stored_observations(
                    &self.observations,
                    array,
                    pilots.saturating_add(symbols),
                )?,
                1,
            ));
        }
        let files = self.input.stored_vectors(&self.observations, array, 1)?;
        let each = files.group().ok_or_else(|| {
            usage("unless the observations are (T, P + D, N), give --data-symbols")
        })?;
        Ok((files, each))
    }

    /// Writes all outputs, and gives their number of rows.
    fn estimate(
        &self,
        estimator: &StationEstimator,
        array: Geometry,
        observations: &dyn SampleSource,
    ) -> Result<usize> {
        let (station, count, modulations) =
            (estimator.station(), observations.count(), &self.data.modulation);
        let axes = [vec![count], station.design().channel_axes()].concat();
        let shape = [&axes[..], &[array.antennas()]].concat();
        let symbols = (observations.width() / array.antennas()).saturating_sub(station.pilots());
        let of_bits = [&axes[..], &[symbols, self.data.bits()]].concat();
        console::advise(&match modulations.is_empty() {
            true => estimator.check_source(observations, station.conditions())?,
            false => estimator.check_pilots(observations, station.conditions())?,
        });
        let priors = self.priors.as_ref().map(|path| Priors::open(path, &of_bits)).transpose()?;

        let real = |path: &Option<PathBuf>, name, shape| {
            path.as_ref().map(|path| ArrayWriter::with_shape(path, name, shape, false)).transpose()
        };
        let mut estimates = ArrayWriter::with_shape(&self.out, "hhat", &shape, true)?
            .column_major(self.input.output_order(Some(array), station.design())?);
        let mut reals = [
            real(&self.variance_out, "variance", &axes)?,
            real(&self.snr_out, "snr", &axes[..1])?,
            real(&self.llr_out, "llr", &of_bits)?,
        ];
        let (mut advice, mut done) = (Vec::new(), 0);
        in_blocks(
            "estimating",
            [count, observations.width().max(shape[1..].iter().product())],
            |rows, progress| {
                let (block, conditions) = (
                    observations.read(rows.clone())?,
                    station.conditions().of_rows(rows.clone(), station.users()),
                );
                let priors = priors.as_ref().map_or(Ok(Vec::new()), |priors| priors.read(rows))?;
                Ok(match self.variance_out {
                    _ if !modulations.is_empty() => {
                        estimator.detect(&block, modulations, &priors, conditions, progress)?
                    }
                    Some(_) => estimator.estimate_with_variance(&block, conditions, progress)?,
                    None => estimator.estimate(&block, conditions, progress)?,
                })
            },
            |found: &StationEstimates| {
                Advice::gather(&mut advice, &found.advice, done, count);
                done += found.channels.len();
                for (writer, values) in
                    reals.iter_mut().zip([&found.variances, &found.snrs_db, &found.llrs])
                {
                    writer.iter_mut().try_for_each(|writer| writer.write_real(values))?;
                }
                Ok(estimates.write(&found.channels)?)
            },
        )?;
        let closed = reals.into_iter().flatten().chain([estimates]).map(ArrayWriter::close);
        PendingFile::commit_all(closed.collect::<qchest_io::Result<_>>()?)?;
        console::advise(&advice);
        Ok(count)
    }
}
