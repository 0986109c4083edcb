//! EM in steps, for Dask and for checkpoints. Plans, passes and statistics travel as bytes.

use std::path::PathBuf;

use bincode::config::{self, Config};
use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyBytes};
use qchest::mixture::{EmPass, EmPlan, EmStatistics};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    error::{Result, invalid},
    job,
    options::Options,
    receiver::Receiver,
    rows::{self, Rows},
    train::{self, Outcome, Settings},
};

fn encoding() -> impl Config {
    config::standard().with_fixed_int_encoding().with_limit::<{ isize::MAX as usize }>()
}

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    bincode::serde::encode_to_vec(value, encoding()).map_err(invalid)
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (value, _) = bincode::serde::decode_from_slice(bytes, encoding()).map_err(|error| {
        invalid(format!(
            "cannot read a step of training ({error}); use one release of qchest throughout"
        ))
    })?;
    Ok(value)
}

#[pyclass(module = "qchest._native")]
pub(crate) struct Steps {
    settings: Settings,
    plan: EmPlan,
}

#[pymethods]
impl Steps {
    /// For sets of so many rows, as [`train::fit`] takes them.
    #[new]
    fn new(
        py: Python,
        counts: Vec<usize>,
        width: usize,
        receivers: Vec<Py<Receiver>>,
        options: Options,
    ) -> Result<Self> {
        let settings = Settings::new(&options)?;
        let plan = job::run(py, &None, |progress| {
            let trainer = settings.trainer(progress);
            if let ([rows], []) = (&counts[..], &receivers[..]) {
                return Ok(trainer.plan(*rows, width)?);
            }
            let inner = receivers.iter().map(|receiver| &receiver.get().inner);
            let sets: Vec<_> = counts.iter().copied().zip(inner).collect();
            Ok(trainer.plan_observations(&sets, width, train::power(&receivers))?)
        })?;
        Ok(Self { settings, plan })
    }

    fn state<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &encode(&self.plan)?))
    }

    fn resume(&mut self, py: Python, state: &[u8]) -> Result<()> {
        self.plan = job::run(py, &None, |_| decode(state))?;
        Ok(())
    }

    fn next_pass<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &encode(self.plan.pass())?))
    }

    #[getter]
    fn log_likelihoods(&self) -> Vec<f64> {
        self.plan.report().log_likelihoods.clone()
    }

    fn update(&mut self, py: Python, statistics: &[u8]) -> Result<Option<Outcome>> {
        job::run(py, &None, |progress| {
            let Some(fit) = self.plan.update(decode(statistics)?, progress)? else {
                return Ok(None);
            };
            Ok(Some(train::outcome(self.settings.trainer(progress).conclude(&self.plan, fit)?)))
        })
    }
}

/// The statistics of `chunk`, which holds the rows from `first` on.
#[pyfunction]
pub(crate) fn accumulate<'py>(
    py: Python<'py>,
    pass_: &[u8],
    first: usize,
    chunk: Rows,
) -> Result<Bound<'py, PyBytes>> {
    let (values, width) = rows::borrow(&chunk)?;
    let statistics = job::run(py, &None, |progress| {
        let chunk = rows::view_from(first, (values, width))?;
        encode(&decode::<EmPass>(pass_)?.accumulate(first, &chunk, progress)?)
    })?;
    Ok(PyBytes::new(py, &statistics))
}

#[pyfunction]
pub(crate) fn merge(py: Python<'_>, parts: Vec<PyBackedBytes>) -> Result<Bound<'_, PyBytes>> {
    merged(py, &parts, |total: &mut EmStatistics, part| Ok(total.merge(part)?))
}

/// Decodes the parts, adds them up in order, and encodes the total.
pub(crate) fn merged<'py, T: Default + Serialize + DeserializeOwned>(
    py: Python<'py>,
    parts: &[PyBackedBytes],
    add: fn(&mut T, T) -> Result<()>,
) -> Result<Bound<'py, PyBytes>> {
    let bytes = py.detach(|| {
        let mut total = T::default();
        for part in parts {
            add(&mut total, decode(part)?)?;
        }
        encode(&total)
    })?;
    Ok(PyBytes::new(py, &bytes))
}

#[pyfunction]
pub(crate) fn write_atomically(py: Python, path: PathBuf, content: &[u8]) -> Result<()> {
    Ok(py.detach(|| qchest::io::write_atomically(path, content))?)
}
