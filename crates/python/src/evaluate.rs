//! Comparing estimators.

use pyo3::prelude::*;
use qchest::{Evaluation, Results};
use qchest_study::report;

use crate::{
    data::Generator,
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver,
    rows::Data,
    station,
};

/// One estimator with one receiver.
#[derive(IntoPyObject)]
pub(crate) struct Record {
    estimator: String,
    method: String,
    bits: f64,
    snr_db: f64,
    nmse_db: f64,
    nmse_margin_db: f64,
    rate: f64,
    zero_forcing_rate: f64,
    perfect_rate: f64,
    label: String,
    model: String,
}

fn records(results: &Results) -> Vec<Record> {
    let mut records = Vec::new();
    for point in &results.points {
        for (entry, score) in results.entries.iter().zip(&point.scores) {
            let Some(score) = score else { continue };
            records.push(Record {
                estimator: entry.choice.to_string(),
                method: entry.method.to_string(),
                bits: point.bits.finite().map_or(f64::INFINITY, f64::from),
                snr_db: point.snr_db,
                nmse_db: score.nmse.db,
                nmse_margin_db: score.nmse.margin_db,
                rate: score.rate,
                zero_forcing_rate: score.zero_forcing_rate,
                perfect_rate: point.perfect_rate,
                label: entry.label.clone(),
                model: entry.name.clone(),
            });
        }
    }
    records
}

/// The station's users and subcarriers, and whether a test channel's place says something of it.
#[pyfunction]
pub(crate) fn test_layout(options: Options) -> Result<(usize, Option<usize>, bool)> {
    let models: Vec<(String, Py<Model>)> = options.required("models")?;
    let design = station::design(&options, models.first().map(|(_, model)| &model.get().0))?;
    Ok((
        design.user_count(),
        design.grid.as_ref().map(|grid| grid.subcarriers()),
        design.keeps_places(),
    ))
}

/// The records, the same as a text, and the advice.
#[pyfunction]
pub(crate) fn evaluate(
    py: Python,
    channels: Data,
    training: Option<Data>,
    options: Options,
    report: Report,
) -> Result<(Vec<Record>, String, Messages)> {
    let channels = channels.source()?;
    let training = training.as_ref().map(Data::source).transpose()?;
    let models: Vec<(String, Py<Model>)> = options.get("models")?.unwrap_or_default();
    let origin: Option<(Py<Generator>, u64)> = options.get("origin")?;
    let estimators = options.all_parsed("estimators")?;
    let methods = options.all_parsed("methods")?;
    let bits = options.all_parsed("bits")?;
    let snrs_db: Option<Vec<f64>> = options.get("snr_db")?;
    let design = receiver::design(&options)?;
    let station = station::design(&options, models.first().map(|(_, model)| &model.get().0))?;
    let band = options.band()?;
    models.iter().try_for_each(|(_, model)| band.of_model(&model.get().0).map(drop))?;
    let user_models: Vec<Py<Model>> = options.get("user_models")?.unwrap_or_default();
    let config = options.config()?;
    let array = options.array()?;
    let components = options.get("components")?;
    let seed = options.seed()?;
    job::run(py, &report, |progress| {
        let mut evaluation = Evaluation::new(&*channels);
        evaluation.training = training.as_deref().map(|training| training as _);
        evaluation.origin = origin.as_ref().map(|(g, seed)| (&g.get().0, qchest::Seed::new(*seed)));
        evaluation.models = models.iter().map(|(name, m)| (name.clone(), &m.get().0)).collect();
        evaluation.estimators = estimators;
        evaluation.methods = methods;
        evaluation.bits = bits;
        evaluation.design = design;
        evaluation.station = station;
        evaluation.set_snrs(snrs_db.unwrap_or_default());
        evaluation.user_models = user_models.iter().map(|model| &model.get().0).collect();
        evaluation.config = config;
        evaluation.array = array;
        evaluation.components = components;
        evaluation.seed = seed;
        evaluation.progress = progress;
        let results = evaluation.run()?;
        let pilots = evaluation.design.pilots.count();
        let text = report::Report { results: &results, pilots, moments: config.moments }.to_text();
        Ok((records(&results), text, messages(&results.advice)))
    })
}
