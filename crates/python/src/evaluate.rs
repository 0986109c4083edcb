//! Comparing estimators.

use pyo3::{prelude::*, types::PyDict};
use qchest::{
    Batch, Bits, Choice, ComputeError, Evaluation, Matrix, Results, Samples, eval::Score,
};
use qchest_study::report;

use crate::{
    data::Generator,
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver,
    rows::{self, Data, Rows},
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
    rate_margin: f64,
    zero_forcing_rate: f64,
    zero_forcing_rate_margin: f64,
    perfect_rate: f64,
    perfect_zero_forcing_rate: f64,
    prediction_nmse_db: Option<f64>,
    bit_error_rate: Option<f64>,
    perfect_bit_error_rate: Option<f64>,
    user_nmse_db: Vec<Option<f64>>,
    user_rate: Vec<Option<f64>>,
    user_zero_forcing_rate: Vec<Option<f64>>,
    label: String,
    model: String,
}

fn records(results: &Results) -> Vec<Record> {
    let mut records = Vec::new();
    for point in &results.points {
        for ((entry, score), users) in
            results.entries.iter().zip(&point.scores).zip(&point.user_scores)
        {
            let Some(score) = score else { continue };
            let of_users =
                |of: fn(&Score) -> f64| users.iter().map(|own| own.as_ref().map(of)).collect();
            records.push(Record {
                estimator: if entry.choice == Choice::Own {
                    entry.name.clone()
                } else {
                    entry.choice.to_string()
                },
                method: entry.method.to_string(),
                bits: number(point.bits),
                snr_db: point.snr_db,
                nmse_db: score.nmse.db,
                nmse_margin_db: score.nmse.margin_db,
                rate: score.rate,
                rate_margin: score.rate_margin,
                zero_forcing_rate: score.zero_forcing_rate,
                zero_forcing_rate_margin: score.zero_forcing_rate_margin,
                perfect_rate: point.perfect_rate,
                perfect_zero_forcing_rate: point.perfect_zero_forcing_rate,
                prediction_nmse_db: score.prediction.map(|nmse| nmse.db),
                bit_error_rate: score.bit_error_rate,
                perfect_bit_error_rate: point.perfect.bit_error_rate,
                user_nmse_db: of_users(|own| own.nmse.db),
                user_rate: of_users(|own| own.rate),
                user_zero_forcing_rate: of_users(|own| own.zero_forcing_rate),
                label: entry.label.clone(),
                model: entry.name.clone(),
            });
        }
    }
    records
}

fn number(bits: Bits) -> f64 {
    bits.finite().map_or(f64::INFINITY, f64::from)
}

/// Hands a batch to a Python function: its observations, its first row, and what the evaluation has settled of its station.
fn call(function: &Py<PyAny>, batch: Batch) -> qchest::Result<Samples> {
    let (uplink, design) = (batch.station.uplink(), batch.station.design());
    let found = Python::attach(|py| -> Result<Samples> {
        let settled = PyDict::new(py);
        settled.set_item("bits", number(batch.bits))?;
        settled.set_item("snr_db", batch.snr_db)?;
        settled.set_item("power", uplink.power())?;
        let table = |own: &Matrix| rows::table(py, own.as_slice().into(), own.columns());
        settled.set_item(
            "channel_covariance",
            design.channel_covariance.as_ref().map(table).transpose()?,
        )?;
        let observations = rows::new_rows(py, batch.observations.clone())?;
        let estimates: Rows =
            function.call1(py, (observations, batch.first, settled))?.extract(py)?;
        Ok(rows::view(&estimates)?.into_samples())
    });
    Ok(found.map_err(|error| ComputeError::Unsupported(PyErr::from(error).to_string()))?)
}

/// The station's users and subcarriers, whether a test channel's place says something of it, and the axes of a row.
#[pyfunction]
pub(crate) fn test_layout(options: Options) -> Result<(usize, Option<usize>, bool, Vec<usize>)> {
    let models: Vec<(String, Py<Model>)> = options.required("models")?;
    let design = station::design(&options, models.first().map(|(_, model)| &model.get().0))?;
    Ok((
        design.user_count(),
        design.grid.as_ref().map(|grid| grid.subcarriers()),
        design.keeps_places(),
        design.channel_axes(),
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
    let functions: Vec<(String, Py<PyAny>)> = options.required("own")?;
    let reference: Option<Py<Model>> = options.get("reference")?;
    let (modulations, data_symbols) =
        (options.all_parsed("modulations")?, options.get("data_symbols")?);
    job::run(py, &report, |progress| {
        let own = Vec::from_iter(
            functions.iter().map(|(name, function)| (name, |batch: Batch| call(function, batch))),
        );
        let mut evaluation = Evaluation::new(&*channels);
        evaluation.own = own.iter().map(|(name, own)| (name.to_string(), own as _)).collect();
        evaluation.reference = reference.as_ref().map(|model| &model.get().0);
        evaluation.modulations = modulations;
        evaluation.data_symbols = data_symbols.unwrap_or(evaluation.data_symbols);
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

        let text = report::Report { results: &results, moments: config.moments }.to_text();
        Ok((records(&results), text, messages(&results.advice)))
    })
}
