//! Prepared estimators.

use std::sync::Mutex;

use numpy::{PyArrayDyn, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use qchest::{Complex32, Estimator as _, SampleView, StationEstimator, Worker, quant::Levels};

use crate::{
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    rows::{self, NewRows, Rows},
    station::{RowConditions, Station},
};

/// Up to this many values are estimated on the calling thread, with scratch memory that is kept.
const FEW: usize = 4096;
/// Of each call's values, one in so many is held against the levels, and at least the next number.
const CHECKED_ONE_IN: usize = 256;
const LEAST_CHECKED: usize = 32;

/// Estimates, and their variances if they were asked for.
type Found<'py> = (Bound<'py, PyArrayDyn<Complex32>>, Option<Bound<'py, PyArrayDyn<f32>>>);

type Spare<'a> = Mutex<Option<Worker<'a>>>;

self_cell::self_cell!(
    /// An estimator with a worker that borrows it.
    struct Kept {
        owner: StationEstimator,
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
    fn new(
        py: Python,
        models: Vec<Py<Model>>,
        station: &Station,
        options: Options,
    ) -> Result<Self> {
        let (config, baseline) = (options.config()?, options.parsed("baseline")?);
        let checks = options.get("check")?.unwrap_or(true);
        let built_in = options.get("antennas")?;
        let models: Vec<_> = models.iter().map(|model| &model.get().0).collect();
        models.iter().try_for_each(|model| station.band.of_model(model).map(drop))?;
        job::run(py, &None, |_| {
            let inner = match (baseline, built_in) {
                (Some(baseline), _) => station.inner.baseline(baseline, &models, config)?,
                (_, Some(antennas)) => station.inner.prepare_built_in(antennas, config)?,
                _ => station.inner.prepare(&models, config)?,
            };
            Ok(Self {
                levels: checks.then(|| Levels::exact(station.inner.uplink().quantizer())),
                ep_share: inner.ep_share(),
                advice: messages(inner.advice_on_use(config).iter().chain(&inner.advice(config))),
                kept: Kept::new(inner, |_| Mutex::new(None)),
            })
        })
    }

    /// Whether the observations fit the models and the station.
    fn check(&self, py: Python, observations: Rows, conditions: RowConditions) -> Result<Messages> {
        let (observations, conditions) = (rows::view(&observations)?, conditions.borrow()?);
        job::run(py, &None, |_| {
            Ok(messages(&self.kept.borrow_owner().check(&observations, conditions)?))
        })
    }

    /// The estimates, their variances, the inferred SNRs and any advice. The second and third may have no rows.
    fn estimate<'py>(
        &self,
        py: Python<'py>,
        observations: Rows,
        conditions: RowConditions,
        with_variances: bool,
        report: Report,
    ) -> Result<(NewRows<'py>, NewRows<'py, f32>, NewRows<'py, f32>, Messages)> {
        let (inner, (values, width), conditions) =
            (self.kept.borrow_owner(), rows::borrow(&observations)?, conditions.borrow()?);
        let found = job::run(py, &report, |progress| {
            let observations = SampleView::new(values, width)?;
            Ok(match with_variances {
                true => inner.estimate_with_variance(&observations, conditions, progress)?,
                false => inner.estimate(&observations, conditions, progress)?,
            })
        })?;
        let variances = rows::table(
            py,
            found.variances,
            inner.station().design().channel_axes().iter().product(),
        )?;
        Ok((
            rows::new_rows(py, found.channels)?,
            variances,
            rows::table(py, found.snrs_db, 1)?,
            messages(&found.advice),
        ))
    }

    /// The estimates, their variances, the LLRs and any advice. The arguments are `modulations`, `priors` and `check`.
    fn detect<'py>(
        &self,
        py: Python<'py>,
        observations: Rows,
        conditions: RowConditions,
        options: Options,
        report: Report,
    ) -> Result<(NewRows<'py>, NewRows<'py, f32>, NewRows<'py, f32>, Messages)> {
        let (inner, observations, conditions) =
            (self.kept.borrow_owner(), rows::view(&observations)?, conditions.borrow()?);
        let (modulations, checks) =
            (options.all_parsed("modulations")?, options.required("check")?);
        let priors: Option<PyReadonlyArrayDyn<f32>> = options.get("priors")?;
        let priors =
            priors.as_ref().map(rows::borrow).transpose()?.map_or(&[][..], |(values, _)| values);
        let (on_pilots, found) = job::run(py, &report, |progress| {
            let on_pilots =
                if checks { inner.check_pilots(&observations, conditions)? } else { None };
            Ok((
                on_pilots,
                inner.detect(&observations, &modulations, priors, conditions, progress)?,
            ))
        })?;
        let advice = messages(on_pilots.iter().chain(&found.advice));
        let variances = rows::table(py, found.variances, inner.station().users())?;
        let each = found.llrs.len() / found.channels.len().max(1);
        Ok((
            rows::new_rows(py, found.channels)?,
            variances,
            rows::table(py, found.llrs, each)?,
            advice,
        ))
    }

    /// The short way for a receiver's (..., P·N) observations, straight into NumPy's memory. It gives `None` if they
    /// would need converting or, unless `any_size` will do, are more than a few.
    fn estimate_plain<'py>(
        &self,
        observations: &Bound<'py, PyAny>,
        with_variances: bool,
        any_size: bool,
        report: Report,
    ) -> Result<Option<Found<'py>>> {
        let (py, one_user) = (observations.py(), self.kept.borrow_owner().one_user());
        let (Ok(array), Some(estimator)) =
            (observations.cast_exact::<PyArrayDyn<Complex32>>(), one_user)
        else {
            return Ok(None);
        };
        let is_plain = array.is_c_contiguous()
            && array.is_aligned()
            && array.shape().last() == Some(&estimator.observation_len());
        if !is_plain || !(any_size || array.len() <= FEW) {
            return Ok(None);
        }
        let observations: PyReadonlyArrayDyn<_> = array.readonly();
        let ((values, width), leading) =
            (rows::borrow(&observations)?, &array.shape()[..array.ndim() - 1]);
        let estimates = PyArrayDyn::zeros(py, [leading, &[estimator.antennas()]].concat(), false);
        let variances = with_variances.then(|| PyArrayDyn::zeros(py, leading, false));
        let (mut estimates_out, mut variances_out) =
            (estimates.readwrite(), variances.as_ref().map(PyArrayMethods::readwrite));
        let out = estimates_out.as_slice_mut().map_err(PyErr::from)?;
        let spreads = variances_out
            .as_mut()
            .map(|out| out.as_slice_mut())
            .transpose()
            .map_err(PyErr::from)?;
        if values.len() <= FEW {
            py.detach(|| self.estimate_here(values, out, spreads))?;
        } else {
            job::run(py, &report, |progress| {
                Ok(estimator.estimate_into(
                    &SampleView::new(values, width)?,
                    out,
                    spreads,
                    progress,
                )?)
            })?;
        }
        self.check_levels(values)?;
        Ok(Some((estimates, variances)))
    }
}

impl Estimator {
    fn check_levels(&self, values: &[Complex32]) -> Result<()> {
        let count = LEAST_CHECKED.max(values.len() / CHECKED_ONE_IN).min(values.len());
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
            if slot.is_none() {
                *slot = estimator.one_user().map(|estimator| estimator.worker());
            }
            let Some(worker) = slot else { return Ok(()) };
            match variances {
                Some(variances) => worker.estimate_with_variance(values, out, variances),
                None => worker.estimate(values, out),
            }
        })?;
        Ok(())
    }
}
