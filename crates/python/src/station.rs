//! Stations and their estimators.

use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use qchest::{
    Band, Complex32, Complex64, Conditions, EstimatorConfig, SampleView, StationDesign,
    quant::Levels,
};

use crate::{
    error::{Messages, Result, invalid, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver::{self, Table},
    rows::{self, NewRows, Rows},
};

pub(crate) fn design(options: &Options) -> Result<StationDesign> {
    let matrix = |name| {
        options.get::<PyReadonlyArray2<Complex64>>(name)?.as_ref().map(rows::matrix).transpose()
    };
    let mut design = StationDesign::default();
    let mut users = options.get("users")?;
    if let Some(subcarriers) = options.get("subcarriers")? {
        let array = |name| -> Result<_> {
            let Some(array) = options.get::<PyReadonlyArrayDyn<Complex32>>(name)? else {
                return Ok(None);
            };
            Ok(Some((array.shape().to_vec(), rows::borrow(&array)?.0.to_vec())))
        };
        design.grid = Some(options.band()?.grid(
            (users.take(), subcarriers),
            array("pilot_grid")?,
            array("data_grid")?,
        )?);
    }
    design.set_users(users, options.get("pilots")?, matrix("pilot_matrix")?)?;
    if let Some(powers) = matrix("user_powers_db")? {
        design.set_user_powers(&powers)?;
    }
    if let Some(snrs) = matrix("row_snr_db")? {
        design.set_snrs(&snrs)?;
    }
    design.infers_snr = options.get("infers_snr")?.unwrap_or(false);
    design.observation_matrix = matrix("observation_matrix")?;
    design.noise_covariance = matrix("noise_covariance")?;
    Ok(design)
}

/// The rows' SNRs and powers.
#[derive(FromPyObject)]
pub(crate) struct RowConditions<'py>(
    Option<PyReadonlyArray1<'py, f32>>,
    Option<PyReadonlyArray1<'py, f32>>,
);

impl RowConditions<'_> {
    fn borrow(&self) -> Result<Conditions<'_>> {
        let [snrs, powers] =
            [&self.0, &self.1].map(|array| array.as_ref().map(rows::borrow).transpose());
        Ok(Conditions::new(snrs?.map(|(values, _)| values), powers?.map(|(values, _)| values)))
    }
}

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Station {
    inner: qchest::Station,
    band: Band,
    /// How the argument `sample` is stored, if it needs decoding.
    coding: Option<Levels>,
    #[pyo3(get)]
    advice: Messages,
}

#[pymethods]
impl Station {
    #[new]
    fn new(py: Python, options: Options) -> Result<Self> {
        let (mut receiver, design) = (receiver::design(&options)?, design(&options)?);
        receiver.codes = options.parsed("codes")?;
        let bits = receiver::bits(&options, &receiver)?
            .ok_or_else(|| invalid("give bits, 1 to 16 or inf"))?;
        let (snr_db, power) = (options.get("snr_db")?, options.required("power")?);
        let band = options.band()?;
        let sample: Option<Rows> = options.get("sample")?;
        let sample = sample.as_ref().map(rows::view).transpose()?;
        job::run(py, &None, |_| {
            let mut inner = qchest::Station::new(&receiver, &design, bits, snr_db, power)?;
            let found = sample.map(|sample| inner.detect(&sample.into_samples())).transpose()?;
            let (coding, note) = found.unwrap_or_default();
            Ok(Self { inner, band, coding, advice: messages(&note) })
        })
    }

    /// The (P, U) matrix, with the powers that all rows share.
    fn pilots<'py>(&self, py: Python<'py>) -> Result<NewRows<'py, Complex64>> {
        rows::table(py, self.inner.uplink().pilots().matrix().as_slice().into(), self.inner.users())
    }

    /// The axes of a row of channels before the antennas.
    #[getter]
    fn channel_axes(&self) -> Vec<usize> {
        self.inner.design().channel_axes()
    }

    /// The pilot grid's shape and values.
    fn grid(&self) -> Option<([usize; 3], Vec<Complex32>)> {
        let grid = self.inner.design().grid.as_ref()?;
        Some(([grid.users(), grid.symbols(), grid.subcarriers()], grid.pilots().into()))
    }

    #[getter]
    fn levels(&self) -> Table {
        receiver::levels(self.inner.uplink().quantizer())
    }

    fn outputs(&self, antennas: usize) -> usize {
        self.inner.outputs(antennas)
    }

    fn observe<'py>(
        &self,
        py: Python<'py>,
        channels: Rows,
        conditions: RowConditions,
        options: Options,
        report: Report,
    ) -> Result<NewRows<'py>> {
        let ((values, width), conditions) = (rows::borrow(&channels)?, conditions.borrow()?);
        let (seed, first) = (options.seed()?, options.required("first")?);
        let observations = job::run(py, &report, |progress| {
            Ok(self.inner.observe(
                &SampleView::new(values, width)?,
                conditions,
                first,
                seed,
                progress,
            )?)
        })?;
        rows::new_rows(py, observations)
    }

    fn decode<'py>(&self, py: Python<'py>, values: Rows) -> Result<NewRows<'py>> {
        let values = rows::view(&values)?.into_samples();
        let labels = job::run(py, &None, |_| match &self.coding {
            Some(levels) => Ok(levels.decode(values)?),
            None => Ok(values),
        })?;
        rows::new_rows(py, labels)
    }
}

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct StationEstimator {
    inner: qchest::StationEstimator,
    config: EstimatorConfig,
}

#[pymethods]
impl StationEstimator {
    #[new]
    fn new(
        py: Python,
        models: Vec<Py<Model>>,
        station: &Station,
        options: Options,
    ) -> Result<Self> {
        let (config, baseline) = (options.config()?, options.parsed("baseline")?);
        let models: Vec<_> = models.iter().map(|model| &model.get().0).collect();
        models.iter().try_for_each(|model| station.band.of_model(model).map(drop))?;
        job::run(py, &None, |_| {
            let inner = match baseline {
                Some(baseline) => station.inner.baseline(baseline, &models, config)?,
                None => station.inner.prepare(&models, config)?,
            };
            Ok(Self { inner, config })
        })
    }

    #[getter]
    fn advice(&self) -> Messages {
        messages(&self.inner.advice(self.config))
    }

    fn check(&self, py: Python, observations: Rows, conditions: RowConditions) -> Result<Messages> {
        let (observations, conditions) = (rows::view(&observations)?, conditions.borrow()?);
        job::run(py, &None, |_| Ok(messages(&self.inner.check(&observations, conditions)?)))
    }

    /// The estimates, their variances and the inferred SNRs. The last two may have no rows.
    fn estimate<'py>(
        &self,
        py: Python<'py>,
        observations: Rows,
        conditions: RowConditions,
        with_variances: bool,
        report: Report,
    ) -> Result<(NewRows<'py>, NewRows<'py, f32>, NewRows<'py, f32>)> {
        let ((values, width), conditions) = (rows::borrow(&observations)?, conditions.borrow()?);
        let found = job::run(py, &report, |progress| {
            let observations = SampleView::new(values, width)?;
            Ok(match with_variances {
                true => self.inner.estimate_with_variance(&observations, conditions, progress)?,
                false => self.inner.estimate(&observations, conditions, progress)?,
            })
        })?;
        let variances = rows::table(
            py,
            found.variances,
            self.inner.station().design().channel_axes().iter().product(),
        )?;
        Ok((rows::new_rows(py, found.channels)?, variances, rows::table(py, found.snrs_db, 1)?))
    }
}
