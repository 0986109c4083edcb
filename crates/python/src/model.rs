//! Models.

use std::{borrow::Cow, path::PathBuf};

use numpy::{PyArray1, PyReadonlyArray2};
use pyo3::{prelude::*, types::PyBytes};
use qchest::{Complex64, SampleView, mixture::Mixture, quant::Levels};

use crate::{
    error::{Result, invalid},
    job::{self, Report},
    options::Options,
    receiver::{Receiver, Table, levels},
    rows::{self, NewRows, Rows},
};

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Model(pub(crate) qchest::Model);

#[pymethods]
impl Model {
    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> Result<Self> {
        job::run(py, &None, |_| Ok(Self(qchest::Model::load(path)?)))
    }

    fn save(&self, py: Python, path: PathBuf) -> Result<()> {
        job::run(py, &None, |_| Ok(self.0.save(path)?))
    }

    #[staticmethod]
    fn from_bytes(py: Python, bytes: &[u8]) -> Result<Self> {
        job::run(py, &None, |_| Ok(Self(qchest::Model::from_bytes(bytes)?)))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &job::run(py, &None, |_| Ok(self.0.to_bytes()?))?))
    }

    #[staticmethod]
    fn from_covariances(
        py: Python,
        weights: Vec<f64>,
        covariances: Vec<PyReadonlyArray2<Complex64>>,
        probes: Option<Rows>,
    ) -> Result<Self> {
        let covariances = covariances.iter().map(rows::matrix).collect::<Result<Vec<_>>>()?;
        let probes = probes.as_ref().map(rows::view).transpose()?;
        job::run(py, &None, |_| {
            let mut mixture = Mixture::from_covariances(&weights, &covariances)?;
            if let Some(probes) = probes {
                mixture = mixture.with_probes(&probes.into_samples())?;
            }
            Ok(Self(mixture.into()))
        })
    }

    #[getter]
    fn kind(&self) -> String {
        self.0.kind().to_string()
    }

    #[getter]
    fn is_network(&self) -> bool {
        self.0.kind().is_network()
    }

    #[getter]
    fn array(&self) -> (usize, usize) {
        self.0.geometry().into()
    }

    #[getter]
    fn null_carriers(&self) -> Vec<usize> {
        self.0.wideband().map_or(Vec::new(), |network| network.null_carriers())
    }

    #[getter]
    fn subcarriers(&self) -> Option<usize> {
        self.0.wideband().map(|network| network.subcarriers())
    }

    #[getter]
    fn spacing(&self) -> Option<f64> {
        self.0.wideband()?.spacing()
    }

    #[getter]
    fn power(&self) -> f64 {
        self.0.power()
    }

    #[getter]
    fn parameters(&self) -> usize {
        self.0.parameters()
    }

    fn describe(&self) -> Vec<(String, String)> {
        self.0.describe()
    }

    /// The pilots and the levels of the model's own receiver.
    fn receiver(&self, options: Options) -> Result<(Vec<Complex64>, Table)> {
        let own = self.0.network().map(|network| network.quantizer().bits());
        let bits = options.parsed("bits")?.or(own);
        let bits = bits.ok_or_else(|| invalid("give bits, 1 to 16 or inf"))?;
        let receiver = self.0.receiver(bits, options.required("snr_db")?)?;
        Ok((receiver.pilots().symbols().into(), levels(receiver.quantizer())))
    }

    fn weights(&self) -> Result<Vec<f64>> {
        Ok(self.mixture()?.weights().into())
    }

    fn power_levels(&self) -> Result<Vec<(f64, f64)>> {
        Ok(self.mixture()?.power_levels().collect())
    }

    /// Their rows, one matrix after another.
    fn covariances<'py>(&self, py: Python<'py>) -> Result<NewRows<'py, Complex64>> {
        let values = job::run(py, &None, |progress| {
            let mut values = Vec::new();
            for covariance in self.mixture()?.covariances() {
                progress.proceed()?;
                values.try_reserve(covariance.as_slice().len()).map_err(invalid)?;
                values.extend(covariance.as_slice());
            }
            Ok(values)
        })?;
        rows::table(py, values, self.0.geometry().antennas())
    }

    /// That of all its channels, if it keeps one.
    fn covariance<'py>(&self, py: Python<'py>) -> Result<Option<NewRows<'py, Complex64>>> {
        let Ok(gaussian) = self.0.to_gaussian() else { return Ok(None) };
        rows::table(py, gaussian.covariance().as_slice().into(), gaussian.covariance().columns())
            .map(Some)
    }

    fn responsibilities<'py>(
        &self,
        py: Python<'py>,
        channels: Rows,
        receiver: Option<&Receiver>,
        report: Report,
    ) -> Result<NewRows<'py, f32>> {
        let (mixture, (values, width)) = (self.mixture()?, rows::borrow(&channels)?);
        let shares = job::run(py, &report, |progress| {
            let channels = SampleView::new(values, width)?;
            let shares = match receiver {
                Some(Receiver { inner, .. }) => {
                    Levels::exact(inner.quantizer()).check_values(values)?;
                    mixture.responsibilities(&channels.into_samples(), inner, Default::default())?
                }
                None => mixture.channel_responsibilities(&channels, progress)?,
            };
            Ok(shares.concat())
        })?;
        rows::table(py, shares, mixture.weights().len())
    }

    fn log_likelihoods<'py>(
        &self,
        py: Python<'py>,
        channels: Rows,
        report: Report,
    ) -> Result<Bound<'py, PyArray1<f64>>> {
        let (mixture, (values, width)) = (self.mixture()?, rows::borrow(&channels)?);
        let found = job::run(py, &report, |progress| {
            Ok(mixture.log_likelihoods(&SampleView::new(values, width)?, progress)?)
        })?;
        Ok(PyArray1::from_vec(py, found))
    }

    fn sample<'py>(&self, py: Python<'py>, options: Options) -> Result<(NewRows<'py>, Vec<usize>)> {
        let (count, seed) = (options.required("count")?, options.seed()?);
        let (channels, components) = job::run(py, &None, |progress| {
            Ok(self.mixture()?.sample_with(count, seed, progress)?)
        })?;
        Ok((rows::new_rows(py, channels)?, components))
    }
}

impl Model {
    fn mixture(&self) -> Result<Cow<'_, Mixture>> {
        Ok(self.0.as_mixture("that")?)
    }
}
