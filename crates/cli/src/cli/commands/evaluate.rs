//! `evaluate`.

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::{Geometry, SampleSource, Samples, Seed};
use qchest_quant::{Bits, Method};
use qchest_study::report::{FILES, Report};

use crate::{
    Choice, Evaluation, Generator, Kind, Model, StationDesign,
    cli::{
        console::{self, Bar},
        options::{
            ArrayOptions, DataOptions, EstimationOptions, GeneratorOptions, InputOptions,
            ReceiverOptions, Snr, StationOptions, check_output, method, prepare_folder, usage,
        },
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest evaluate
  qchest evaluate --clusters 3 --estimators scov,gmm,mfa,genie --method bussgang,ep --bits 2
  qchest evaluate --channels h.mat
  qchest evaluate --users 8 --method bussgang,ep --snr 0,10
  qchest evaluate --model wide.qch --channels wide-test.npy --method bussgang,ep --snr 0,10
  qchest evaluate --model gmm.qch --model vae.qch --channels test.npy --bits 2 --snr -10,0,10")]
pub(crate) struct Evaluate {
    /// Saved model; give it again for more
    #[arg(long, value_name = "FILE")]
    model: Vec<PathBuf>,
    /// A saved model for each of several users, which together are one estimator
    #[arg(long, value_name = "FILE", num_args = 1..)]
    user_models: Vec<PathBuf>,
    /// Files or a folder of test channels; alone, their end is the test set and the rest the training set [default: generated ones]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    channels: Vec<PathBuf>,
    /// Files or a folder of training channels, for Buss-Scov and the kinds in --estimators
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "channels")]
    train_channels: Vec<PathBuf>,
    /// Baselines (bls, scov, gamp, genie), built-in, and kinds of model to train on the spot [default: bls,scov,genie and, without --model, gmm]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    estimators: Vec<Choice>,
    /// Resolutions, each 1 to 16 or inf [default: 1,2,3, or those of the given networks]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    bits: Vec<Bits>,
    /// SNRs in dB; with `auto` among them, the models are not told [default: -10,-5,0,5,10,15,20]
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    snr: Vec<Snr>,
    /// Inference method, or both
    #[arg(long, value_delimiter = ',', default_value = "bussgang", value_parser = method())]
    method: Vec<Method>,
    /// Components of a mixture that is trained on the spot
    #[arg(long, value_name = "K", default_value_t = 64)]
    components: usize,
    /// Number of generated training channels [default: as for `train`]
    #[arg(long, value_name = "T", conflicts_with = "channels")]
    train_samples: Option<usize>,
    /// Number of generated test channels [default: 10000, or 500 wideband ones]
    #[arg(long, value_name = "T", conflicts_with = "channels")]
    test_samples: Option<usize>,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Folder for results.csv, users.csv, nmse.svg and rate.svg
    #[arg(long, value_name = "DIR", default_value = "results")]
    out: PathBuf,
    #[command(flatten)]
    data: DataOptions,
    #[command(flatten)]
    estimation: EstimationOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    station: StationOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
}

impl Evaluate {
    pub(super) fn trains_networks(&self) -> bool {
        // The baselines of a grid need a model too.
        let lacks_model =
            self.model.is_empty() && matches!(self.station.subcarriers(None), Ok(Some(_)));
        lacks_model
            || self
                .estimators
                .iter()
                .any(|choice| matches!(choice, Choice::Kind(kind) if kind.has_epochs()))
    }

    pub(super) fn run(self) -> Result<()> {
        let models = self
            .model
            .iter()
            .chain(&self.user_models)
            .map(Model::load)
            .collect::<Result<Vec<_>, _>>()?;
        let array = self.array.or_of_model(models.first().map(Model::geometry))?;
        let band = self.station.subcarriers(models.first())?;
        let design = |subcarriers| {
            self.station.design(&self.receiver, &self.snr, (subcarriers, models.first()))
        };
        if self.channels.is_empty() {
            return self.on_generated(&models, design(band.flatten())?, array);
        }

        self.generator.check_unused()?;
        let open = |paths: &[PathBuf], array, band| match band {
            Some(subcarriers) => self.input.wideband_channels(paths, array, subcarriers),
            None => {
                self.input.channels_of_users(paths, array, design(None)?.channels_per_row() > 1)
            }
        };
        let mut test = open(&self.channels, array, band)?;
        let station = design(test.subcarriers())?;
        test.check_station(&station)?;
        if !self.user_models.is_empty() || station.keeps_places() {
            test = test.with_zero_rows();
        }
        let line = Geometry::linear(test.width() / test.subcarriers().unwrap_or(1))?;
        let training = match self.train_channels.is_empty() {
            true => None,
            false => Some(open(
                &self.train_channels,
                array.or(Some(line)),
                test.subcarriers().map(Some),
            )?),
        };
        prepare_folder(&self.out, &FILES)?;
        for file in FILES {
            let inputs = test
                .paths()
                .chain(
                    self.model
                        .iter()
                        .chain(&self.user_models)
                        .chain(self.station.paths())
                        .map(PathBuf::as_path),
                )
                .chain(training.iter().flat_map(|files| files.paths()));
            check_output(&self.out.join(file), inputs)?;
        }
        let mut evaluation = Evaluation::new(&test);
        evaluation.training = training.as_ref().map(|files| files as &dyn SampleSource);
        evaluation.array = array;
        evaluation.station = station;
        self.report(evaluation, &models)
    }

    fn on_generated(
        &self,
        models: &[Model],
        station: StationDesign,
        array: Option<Geometry>,
    ) -> Result<()> {
        let (mut band, tracked) =
            (self.station.grid.slot.band(), station.snapshots.map(|seen| seen + station.ahead));
        let mut for_test =
            self.generator.build(array)?.with_vectors(tracked, station.user_antennas, &mut band)?;
        if let Some(grid) = &station.grid {
            let band = models.first().map_or(Ok(band), |model| band.of_model(model))?;
            for_test = for_test.wideband(grid.subcarriers(), band, grid.symbols())?;
        } else if self.station.subcarriers(None)?.is_some() {
            return Err(usage("generated wideband channels need --subcarriers"));
        }
        prepare_folder(&self.out, &FILES)?;
        let (users, [usual, usual_tested]) = (station.user_count(), for_test.usual_counts());
        // A wideband model keeps all that the baselines need.
        let trains = station.grid.is_none()
            || models.is_empty()
            || self.estimators.contains(&Choice::Kind(Kind::Wideband));
        let trained = self.train_samples.unwrap_or(if trains { usual } else { 0 });
        let tested =
            station.conditions().rows(users).map_or(
                self.test_samples.unwrap_or(usual_tested.next_multiple_of(users)),
                |rows| rows * users,
            );
        console::note(format!(
            "no --channels given: using generated {for_test}, {trained} to train and {tested} to test"
        ));
        let seed = Seed::new(self.seed);
        let generate = |generator: &Generator, count, purpose| {
            generator.generate_with(count, seed.named(purpose), &Bar::new("generating"))
        };
        let training = generate(&for_test.standing()?, trained, "train")?;
        // A moving user's symbols are channels of their own.
        let test = Samples::new(generate(&for_test, tested, "test")?.into_vec(), training.width())?;
        let mut evaluation = Evaluation::new(&test);
        evaluation.training = Some(&training);
        evaluation.origin = Some((&for_test, seed.named("test")));
        evaluation.array = array;
        evaluation.station = station;
        self.report(evaluation, models)
    }

    /// Runs an evaluation whose channels are set.
    fn report(&self, evaluation: Evaluation, models: &[Model]) -> Result<()> {
        let bar = Bar::new("evaluating");
        let mut evaluation = evaluation;
        let names = self.model.iter().map(|path| path.display().to_string());
        evaluation.models = names.zip(models).collect();
        evaluation.estimators.clone_from(&self.estimators);
        evaluation.methods.clone_from(&self.method);
        evaluation.bits.clone_from(&self.bits);
        if self.station.has_antenna_bits() {
            let antennas = evaluation.channels.width();
            let bits = self.station.settle_bits(
                (&self.receiver, &[]),
                &mut evaluation.station,
                antennas,
            )?;
            evaluation.bits.extend(evaluation.station.antenna_bits.is_none().then_some(bits));
        }
        evaluation.modulations.clone_from(&self.data.modulation);
        evaluation.data_symbols = self.data.data_symbols.unwrap_or(evaluation.data_symbols);
        evaluation.user_models = models[self.model.len()..].iter().collect();
        evaluation.set_snrs(self.snr.iter().filter_map(|snr| snr.db()).collect());
        evaluation.design =
            self.receiver.design(models.iter().find(|model| model.kind().is_network()))?;
        evaluation.config = self.estimation.config();
        evaluation.components = Some(self.components);
        evaluation.seed = Seed::new(self.seed);
        evaluation.progress = &bar;
        let results = evaluation.run()?;
        drop(bar);
        console::advise(&results.advice);
        let report = Report { results: &results, moments: self.estimation.config().moments };
        console::say(report.to_text())?;
        report.write(&self.out)?;
        console::say(format!("wrote {} to {}", FILES.join(", "), self.out.display()))
    }
}
