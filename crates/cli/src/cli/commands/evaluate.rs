//! `evaluate`.

use std::path::PathBuf;

use anyhow::Result;
use qchest_core::{Geometry, SampleSource, Seed};
use qchest_quant::{Bits, Method};
use qchest_study::report::{FILES, Report};

use crate::{
    Choice, Evaluation, Model,
    cli::{
        console::{self, Bar},
        options::{
            ArrayOptions, EstimationOptions, GeneratorOptions, InputOptions, ReceiverOptions,
            check_output, method, prepare_folder,
        },
    },
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  qchest evaluate
  qchest evaluate --clusters 3 --estimators scov,gmm,mfa,genie --method bussgang,ep --bits 2
  qchest evaluate --channels h.mat
  qchest evaluate --model gmm.qch --model vae.qch --channels test.npy --bits 2 --snr -10,0,10")]
pub(crate) struct Evaluate {
    /// Saved model; give it again for more
    #[arg(long, value_name = "FILE")]
    model: Vec<PathBuf>,
    /// Files or a folder of test channels; alone, their end is the test set and the rest the training set [default: generated ones]
    #[arg(long, value_name = "FILE", num_args = 1..)]
    channels: Vec<PathBuf>,
    /// Files or a folder of training channels, for Buss-Scov and the kinds in --estimators
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "channels")]
    train_channels: Vec<PathBuf>,
    /// Baselines (bls, scov, gamp, genie) and kinds of model to train on the spot [default: bls,scov,genie and, without --model, gmm]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    estimators: Vec<Choice>,
    /// Resolutions, each 1 to 16 or inf [default: 1,2,3, or those of the given networks]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    bits: Vec<Bits>,
    /// SNRs in dB
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true,
        default_value = "-10,-5,0,5,10,15,20"
    )]
    snr: Vec<f64>,
    /// Inference method, or both
    #[arg(long, value_delimiter = ',', default_value = "bussgang", value_parser = method())]
    method: Vec<Method>,
    /// Components of a mixture that is trained on the spot
    #[arg(long, value_name = "K", default_value_t = 64)]
    components: usize,
    /// Number of generated training channels
    #[arg(long, value_name = "T", default_value_t = 100_000, conflicts_with = "channels")]
    train_samples: usize,
    /// Number of generated test channels
    #[arg(long, value_name = "T", default_value_t = 10_000, conflicts_with = "channels")]
    test_samples: usize,
    /// Seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Folder for results.csv, nmse.svg and rate.svg
    #[arg(long, value_name = "DIR", default_value = "results")]
    out: PathBuf,
    #[command(flatten)]
    estimation: EstimationOptions,
    #[command(flatten)]
    receiver: ReceiverOptions,
    #[command(flatten)]
    array: ArrayOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    generator: GeneratorOptions,
}

impl Evaluate {
    pub(super) fn run(self) -> Result<()> {
        let models = self.model.iter().map(Model::load).collect::<Result<Vec<_>, _>>()?;
        let array = self.array.or_of_model(models.first().map(Model::geometry))?;
        if self.channels.is_empty() {
            return self.on_generated(&models, array);
        }
        self.generator.check_unused()?;
        let test = self.input.channels(&self.channels, array)?;
        let line = Geometry::linear(test.width())?;
        let training = match self.train_channels.is_empty() {
            true => None,
            false => Some(self.input.channels(&self.train_channels, array.or(Some(line)))?),
        };
        prepare_folder(&self.out, &FILES)?;
        for file in FILES {
            let inputs = test
                .paths()
                .chain(self.model.iter().map(PathBuf::as_path))
                .chain(training.iter().flat_map(|files| files.paths()));
            check_output(&self.out.join(file), inputs)?;
        }
        let mut evaluation = Evaluation::new(&test);
        evaluation.training = training.as_ref().map(|files| files as &dyn SampleSource);
        evaluation.array = array;
        self.report(evaluation, &models)
    }

    fn on_generated(&self, models: &[Model], array: Option<Geometry>) -> Result<()> {
        let generator = self.generator.build(array)?;
        prepare_folder(&self.out, &FILES)?;
        console::note(format!(
            "no --channels given: using generated {generator}, {} to train and {} to test",
            self.train_samples, self.test_samples
        ));
        let seed = Seed::new(self.seed);
        let generate = |count, purpose| {
            generator.generate_with(count, seed.named(purpose), &Bar::new("generating"))
        };
        let training = generate(self.train_samples, "train")?;
        let test = generate(self.test_samples, "test")?;
        let mut evaluation = Evaluation::new(&test);
        evaluation.training = Some(&training);
        evaluation.origin = Some((&generator, seed.named("test")));
        evaluation.array = array;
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
        evaluation.snrs_db.clone_from(&self.snr);
        evaluation.design =
            self.receiver.design(models.iter().find(|model| model.kind().is_network()))?;
        evaluation.config = self.estimation.config();
        evaluation.components = Some(self.components);
        evaluation.seed = Seed::new(self.seed);
        evaluation.progress = &bar;
        let results = evaluation.run()?;
        let pilots = evaluation.design.pilots.count();
        drop(bar);
        console::advise(&results.advice);
        let report =
            Report { results: &results, pilots, moments: self.estimation.config().moments };
        console::say(report.to_text())?;
        report.write(&self.out)?;
        let [csv, nmse, rate] = FILES.map(|file| self.out.join(file));
        console::say(format!("wrote {}, {} and {}", csv.display(), nmse.display(), rate.display()))
    }
}
