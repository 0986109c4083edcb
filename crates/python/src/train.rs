//! Training in one call.

use std::path::PathBuf;

use pyo3::prelude::*;
use qchest::{Kind, Progress, SampleSource, Trained, Trainer};

use crate::{
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver::{self, Receiver},
    rows::Data,
};

/// The arguments of a fit, with the model of a warm start.
pub(crate) struct Settings {
    trainer: Owned,
    start: Option<Py<Model>>,
    /// A wideband model's.
    checkpoint: Option<PathBuf>,
    unused: Messages,
}

/// A trainer that borrows nothing. A `Trainer<'static>` is `Sync`, and so can be shared with a job.
type Owned = Trainer<'static>;

impl Settings {
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let start: Option<Py<Model>> = options.get("warm_start")?;
        let of_start = start.as_ref().map(|model| model.get().0.kind());
        let kind: Kind = options.parsed("kind")?.or(of_start).unwrap_or_default();
        let mut trainer = Trainer::new(kind).seed(options.seed()?);
        trainer.array = options.array()?;
        trainer.subcarriers = options.get("subcarriers")?;
        trainer.spacing = options.get("spacing")?;
        trainer.probes = options.get("probes")?.unwrap_or(true);
        trainer.latent = options.get("latent")?;

        trainer.components = options.get("components")?;
        trainer.max_iterations = options.get("max_iterations")?;
        trainer.tolerance = options.get("tolerance")?;
        trainer.floor = options.get("floor")?;
        trainer.inversion = options.parsed("inversion")?.unwrap_or_default();
        trainer.regularise = options.get("regularise")?.unwrap_or(true);

        trainer.power_levels = options.get("power_levels")?.unwrap_or(true);
        trainer.design = receiver::design(options)?;
        trainer.bits = receiver::bits(options, &trainer.design)?;
        let snr_db: Option<[f64; 2]> = options.get("snr_db")?;
        trainer.snr_db = snr_db.map(|[lowest, highest]| lowest..=highest);
        trainer.epochs = options.get("epochs")?;
        trainer.batch_size = options.get("batch_size")?;
        trainer.learning_rate = options.get("learning_rate")?;
        trainer.encoder_input = options.parsed("encoder_input")?.unwrap_or_default();
        trainer.width = options.get("width")?;
        Ok(Self {
            unused: messages(&trainer.drop_unused()),
            trainer,
            start,
            checkpoint: options.get("checkpoint")?,
        })
    }

    pub(crate) fn trainer<'a>(&'a self, progress: &'a dyn Progress) -> Trainer<'a> {
        let mut trainer: Trainer<'a> = self.trainer.clone();
        trainer.warm_start = self.start.as_ref().map(|model| &model.get().0);
        trainer.resume_from = self.checkpoint.as_deref();
        trainer.progress(progress)
    }
}

/// A warning if the kind of model has no use for some arguments.
#[pyfunction]
pub(crate) fn unused(options: Options) -> Result<Messages> {
    Ok(Settings::new(&options)?.unused)
}

/// The channel power behind observations: that of the first receiver.
pub(crate) fn power(receivers: &[Py<Receiver>]) -> f64 {
    receivers.first().and_then(|receiver| receiver.get().power).unwrap_or(1.0)
}

/// The model, the advice, EM's log-likelihoods, whether it converged, and a network's losses.
pub(crate) type Outcome = (Model, Messages, Vec<f64>, bool, Vec<(f64, f64)>);

pub(crate) fn outcome(trained: Trained) -> Outcome {
    let converged = trained.report.as_ref().is_none_or(|report| report.converged);
    let log_likelihoods = trained.report.map(|report| report.log_likelihoods).unwrap_or_default();
    (Model(trained.model), messages(&trained.advice), log_likelihoods, converged, trained.losses)
}

/// Fits one set of channels or, if there are receivers, a set of observations for each.
#[pyfunction]
pub(crate) fn fit(
    py: Python,
    sets: Vec<Data>,
    receivers: Vec<Py<Receiver>>,
    options: Options,
    report: Report,
) -> Result<Outcome> {
    let settings = Settings::new(&options)?;
    let sources = sets.iter().map(Data::source).collect::<Result<Vec<_>>>()?;
    job::run(py, &report, |progress| {
        let trainer = settings.trainer(progress);
        if let ([channels], []) = (&sources[..], &receivers[..]) {
            return Ok(outcome(trainer.fit(&**channels)?));
        }
        let pairs = sources.iter().zip(&receivers);
        let sets: Vec<(&dyn SampleSource, _)> =
            pairs.map(|(set, receiver)| (&**set as _, &receiver.get().inner)).collect();
        Ok(outcome(trainer.fit_observations(&sets, power(&receivers))?))
    })
}
