//! Prepared estimators.

use std::sync::Mutex;

use numpy::{PyArrayDyn, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use qchest::{Advice, Complex32, SampleView, Worker, quant::Levels};

use crate::{
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver::Receiver,
    rows::{self, Rows},
};

/// Up to this many values are estimated on the calling thread, with scratch memory that is kept.
const FEW: usize = 4096;
/// Of each call's values, at least this many, and one in so many, are held against the levels.
const SPOT_CHECK: (usize, usize) = (32, 256);

/// Estimates, and their variances if they were asked for.
type Found<'py> = (Bound<'py, PyArrayDyn<Complex32>>, Option<Bound<'py, PyArrayDyn<f32>>>);

type Spare<'a> = Mutex<Option<Worker<'a>>>;

self_cell::self_cell!(
    /// An estimator with a worker that borrows it.
    struct Kept {
        owner: Box<dyn qchest::Estimator>,
        #[not_covariant]
        dependent: Spare,
    }
);

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Estimator {
    kept: Kept,
    /// Unless the checks are off.
    levels: Option<Levels>,
    #[pyo3(get)]
    ep_share: f32,
    #[pyo3(get)]
    advice: Messages,
}

#[pymethods]
impl Estimator {
    #[new]
    fn new(py: Python, model: &Model, receiver: &Receiver, options: Options) -> Result<Self> {
        let (model, receiver, config) = (&model.0, &receiver.inner, options.config()?);
        let baseline = options.parsed("baseline")?;
        let checks = options.get("check")?.unwrap_or(true);
        job::run(py, &None, |_| {
            let mut ep_share = 0.0;
            let mut advice = Vec::new();
            let inner = match baseline {
                Some(baseline) => model.baseline(baseline, receiver, config)?,
                None => {
                    let prepared = model.prepare(receiver, config)?;
                    ep_share = prepared.ep_share();
                    advice = Advice::on_use(model, std::slice::from_ref(receiver), config);
                    Box::new(prepared)
                }
            };
            Ok(Self {
                kept: Kept::new(inner, |_| Mutex::new(None)),
                levels: checks.then(|| Levels::exact(receiver.quantizer())),
                ep_share,
                advice: messages(&advice),
            })
        })
    }

    /// Whether the observations fit the model and the receiver that this was prepared from.
    fn check(
        &self,
        py: Python,
        model: &Model,
        receiver: &Receiver,
        observations: Rows,
    ) -> Result<Messages> {
        let (values, width) = rows::borrow(&observations)?;
        job::run(py, &None, |_| {
            let observations = SampleView::new(values, width)?;
            self.check_levels(values)?;
            Ok(messages(&model.0.check(&observations, &receiver.inner, self.inner())?))
        })
    }

    /// The estimates, and perhaps variances, for (..., N·P) observations that need no conversion and
    /// are few. It gives `None` for anything else, and is there to keep a single call short.
    fn estimate_few<'py>(
        &self,
        observations: &Bound<'py, PyAny>,
        with_variances: bool,
    ) -> Result<Option<Found<'py>>> {
        let Ok(array) = observations.cast_exact::<PyArrayDyn<Complex32>>() else { return Ok(None) };
        let is_plain = array.is_c_contiguous()
            && array.is_aligned()
            && array.shape().last() == Some(&self.inner().observation_len());
        if !is_plain || array.len() > FEW {
            return Ok(None);
        }
        self.estimate(array.py(), array.readonly(), with_variances, None).map(Some)
    }

    /// For (..., N·P) observations in C order.
    fn estimate<'py>(
        &self,
        py: Python<'py>,
        observations: PyReadonlyArrayDyn<Complex32>,
        with_variances: bool,
        report: Report,
    ) -> Result<Found<'py>> {
        let (values, width) = rows::borrow(&observations)?;
        let leading = &observations.shape()[..observations.ndim() - 1];
        let estimates =
            PyArrayDyn::zeros(py, [leading, &[self.inner().antennas()]].concat(), false);
        let variances = with_variances.then(|| PyArrayDyn::zeros(py, leading, false));
        let mut estimates_out = estimates.readwrite();
        let mut variances_out = variances.as_ref().map(PyArrayMethods::readwrite);
        let out = estimates_out.as_slice_mut().map_err(PyErr::from)?;
        let spreads = variances_out.as_mut().map(|out| out.as_slice_mut());
        let spreads = spreads.transpose().map_err(PyErr::from)?;
        if values.len() <= FEW {
            py.detach(|| self.estimate_here(values, out, spreads))?;
        } else {
            job::run(py, &report, |progress| {
                let observations = SampleView::new(values, width)?;
                self.inner().estimate_into(&observations, out, spreads, progress)?;
                self.check_levels(values)
            })?;
        }
        Ok((estimates, variances))
    }
}

impl Estimator {
    fn inner(&self) -> &dyn qchest::Estimator {
        &**self.kept.borrow_owner()
    }

    fn check_levels(&self, values: &[Complex32]) -> Result<()> {
        let count = SPOT_CHECK.0.max(values.len() / SPOT_CHECK.1).min(values.len());
        Ok(self.levels.as_ref().map_or(Ok(()), |levels| levels.check_values(&values[..count]))?)
    }

    fn estimate_here(
        &self,
        values: &[Complex32],
        out: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        self.kept.with_dependent(|estimator, spare| {
            // Another thread may have the spare one, or may have had it when this process was forked.
            let mut spare = spare.try_lock();
            let mut own = None;
            let slot = spare.as_deref_mut().unwrap_or(&mut own);
            let worker = slot.get_or_insert_with(|| estimator.worker());
            match variances {
                Some(variances) => worker.estimate_with_variance(values, out, variances),
                None => worker.estimate(values, out),
            }
        })?;
        self.check_levels(values)
    }
}
