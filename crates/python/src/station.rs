//! Stations.

use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;
use qchest::{
    Band, Complex32, Complex64, Conditions, SampleView, StationDesign, internal::StationSettings,
    quant::Levels,
};

use crate::{
    error::{Messages, Result, invalid, messages},
    job::{self, Report},
    options::Options,
    receiver::{self, Table},
    rows::{self, NewRows, Rows},
};

/// From the arguments of `Station`. A wideband `model` supplies the band.
pub(crate) fn design(options: &Options, model: Option<&qchest::Model>) -> Result<StationDesign> {
    let matrix = |name| {
        options.get::<PyReadonlyArray2<Complex64>>(name)?.as_ref().map(rows::matrix).transpose()
    };
    let grid = |name| -> Result<_> {
        let Some(array) = options.get::<PyReadonlyArrayDyn<Complex32>>(name)? else {
            return Ok(None);
        };
        Ok(Some((array.shape().to_vec(), rows::borrow(&array)?.0.to_vec())))
    };
    let settings = StationSettings {
        users: options.get("users")?,
        pilots: options.get("pilots")?,
        has_pilot_symbols: options.get::<Bound<PyAny>>("symbols")?.is_some(),
        pilot_matrix: matrix("pilot_matrix")?,
        user_powers_db: matrix("user_powers_db")?,
        has_snr: options.get::<Bound<PyAny>>("snr_db")?.is_some(),
        infers_snr: options.get("infers_snr")?.unwrap_or(false),
        row_snrs_db: matrix("row_snr_db")?,
        observation_matrix: matrix("observation_matrix")?,
        noise_covariance: matrix("noise_covariance")?,
        channel_covariance: matrix("channel_covariance")?,
        snapshots: options.get("snapshots")?,
        ahead: options.get("ahead")?,
        user_antennas: options.get("user_antennas")?,
        antenna_bits: options.all_parsed("antenna_bits")?,
        offsets: matrix("offsets")?,
        subcarriers: options.get("subcarriers")?,
        band: options.band()?,
        pilot_grid: grid("pilot_grid")?,
        data_grid: grid("data_grid")?,
    };
    Ok(settings.design(model)?)
}

/// The rows' SNRs and powers.
#[derive(FromPyObject)]
pub(crate) struct RowConditions<'py>(
    Option<PyReadonlyArray1<'py, f32>>,
    Option<PyReadonlyArray1<'py, f32>>,
);

impl RowConditions<'_> {
    pub(crate) fn borrow(&self) -> Result<Conditions<'_>> {
        let [snrs, powers] =
            [&self.0, &self.1].map(|array| array.as_ref().map(rows::borrow).transpose());
        Ok(Conditions::new(snrs?.map(|(values, _)| values), powers?.map(|(values, _)| values)))
    }
}

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Station {
    pub(crate) inner: qchest::Station,
    pub(crate) band: Band,
    /// How the argument `sample` is stored, if it needs decoding.
    coding: Option<Levels>,
    /// The factor to the station's units, if it is in others.
    factor: Option<f64>,
    #[pyo3(get)]
    advice: Messages,
}

#[pymethods]
impl Station {
    #[new]
    fn new(py: Python, options: Options) -> Result<Self> {
        let (mut receiver, design) = (receiver::design(&options)?, design(&options, None)?);
        receiver.codes = options.parsed("codes")?;
        let bits = receiver::bits(&options, &receiver)?
            .ok_or_else(|| invalid("give bits, 1 to 16 or inf"))?;
        let (snr_db, power) = (options.get("snr_db")?, options.required("power")?);
        let band = options.band()?;
        let sample: Option<Rows> = options.get("sample")?;
        let sample = sample.as_ref().map(rows::view).transpose()?;
        job::run(py, &None, |_| {
            let mut inner = qchest::Station::new(&receiver, &design, bits, snr_db, power)?;
            let sample = sample.map(SampleView::into_samples);
            let (coding, note) =
                sample.as_ref().map(|sample| inner.detect(sample)).transpose()?.unwrap_or_default();
            let (factor, on_unit) =
                sample.map(|sample| inner.detect_unit(&sample)).transpose()?.flatten().unzip();
            Ok(Self { inner, band, coding, factor, advice: messages(note.iter().chain(&on_unit)) })
        })
    }

    /// One user behind `receiver`.
    #[staticmethod]
    fn of_receiver(receiver: &receiver::Receiver) -> Result<Self> {
        let inner = qchest::Station::of_receiver(&receiver.inner, receiver.power.unwrap_or(1.0))?;
        Ok(Self { inner, band: Band::default(), coding: None, factor: None, advice: Vec::new() })
    }

    /// The (P, U) matrix, with the powers that all rows share.
    fn pilots<'py>(&self, py: Python<'py>) -> Result<NewRows<'py, Complex64>> {
        let pilots = self.inner.uplink().pilots();
        rows::table(py, pilots.matrix().as_slice().into(), pilots.users())
    }

    #[getter]
    fn users(&self) -> usize {
        self.inner.users()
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

    /// Those of each ADC, if they differ or have offsets.
    fn own_levels(&self) -> Option<Vec<Table>> {
        Some(self.inner.uplink().adcs()?.quantizers().iter().map(receiver::levels).collect())
    }

    fn check_data(&self) -> Result<()> {
        Ok(self.inner.design().check_data()?)
    }

    /// The axes of a row of observations.
    fn observation_shape(&self, antennas: usize) -> Vec<usize> {
        self.inner.observation_shape(antennas)
    }

    /// The rows and columns of the ADCs behind an array.
    fn adcs(&self, array: (usize, usize)) -> Result<(usize, usize)> {
        Ok(self.inner.adcs(array.try_into()?)?.into())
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
        let symbols: Option<Rows> = options.get("data")?;
        let symbols = symbols.as_ref().map(rows::view).transpose()?;
        let observations = job::run(py, &report, |progress| {
            let channels = &SampleView::new(values, width)?;
            Ok(match &symbols {
                Some(symbols) => self
                    .inner
                    .observe_with_data(channels, symbols, conditions, first, seed, progress)?,
                None => self.inner.observe(channels, conditions, first, seed, progress)?,
            })
        })?;
        rows::new_rows(py, observations)
    }

    fn decode<'py>(&self, py: Python<'py>, values: Rows) -> Result<NewRows<'py>> {
        let values = rows::view(&values)?.into_samples();
        let labels = job::run(py, &None, |_| match (self.factor, &self.coding) {
            (Some(factor), _) => Ok(values.scaled(factor)?),
            (_, Some(levels)) => Ok(levels.decode(values)?),
            _ => Ok(values),
        })?;
        rows::new_rows(py, labels)
    }
}
