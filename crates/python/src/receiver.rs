//! Receivers, their quantizers, and covariance recovery.

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use qchest::quant::internal::Linearization;
use qchest::{
    Adc, Bits, Complex32, Complex64, Pilots, Quantizer, ReceiverDesign,
    quant::{self, RecoveryConfig},
};

use crate::{
    error::{Messages, Result, invalid, messages},
    job,
    options::Options,
    rows::{self, NewRows, Rows},
};

/// A quantizer's thresholds and labels.
pub(crate) type Table = (Vec<f64>, Vec<f64>);

/// From the arguments `pilots` or `symbols`, and `quantizer`, `step` or `levels`.
pub(crate) fn design(options: &Options) -> Result<ReceiverDesign> {
    let pilots = match (options.get("symbols")?, options.get("pilots")?) {
        (Some(symbols), _) => Pilots::new(symbols)?,
        (None, count) => Pilots::paper(count.unwrap_or(1))?,
    };
    Ok(match options.get::<Table>("levels")? {
        Some((_, labels)) if labels.is_empty() => {
            ReceiverDesign::new(pilots, Adc::Own(Quantizer::unquantized()))
        }
        Some((thresholds, labels)) => {
            ReceiverDesign::new(pilots, Adc::Own(Quantizer::new(thresholds, labels)?))
        }
        None => {
            let kind = options.parsed("quantizer")?.unwrap_or_default();
            ReceiverDesign::of_kind(pilots, kind, options.get("step")?)?
        }
    })
}

/// The argument `bits`, or what the design implies.
pub(crate) fn bits(options: &Options, design: &ReceiverDesign) -> Result<Option<Bits>> {
    Ok(options.parsed("bits")?.or(design.adc.bits()))
}

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Receiver {
    pub(crate) inner: quant::Receiver,
    design: ReceiverDesign,
    #[pyo3(get)]
    snr_db: f64,
    /// The channel power, if it was given.
    #[pyo3(get)]
    pub(crate) power: Option<f64>,
}

#[pymethods]
impl Receiver {
    #[new]
    fn new(options: Options) -> Result<Self> {
        let design = design(&options)?;
        let bits = bits(&options, &design)?.ok_or_else(|| invalid("give bits, 1 to 16 or inf"))?;
        let (snr_db, power) = (options.required("snr_db")?, options.get("power")?);
        let inner = design.receiver(bits, snr_db, power.unwrap_or(1.0))?;
        Ok(Self { inner, design, snr_db, power })
    }

    #[getter]
    fn bits(&self) -> Option<u8> {
        self.inner.quantizer().bits().finite()
    }

    #[getter]
    fn noise_variance(&self) -> f64 {
        self.inner.noise_variance()
    }

    #[getter]
    fn symbols(&self) -> Vec<Complex64> {
        self.inner.pilots().symbols().into()
    }

    #[getter]
    fn levels(&self) -> Table {
        levels(self.inner.quantizer())
    }

    /// Bussgang's gain and the output's power, for a Gaussian input of this power.
    fn linearised(&self, input: f64) -> (f64, f64) {
        let Linearization { gain, output, .. } = Linearization::new(self.inner.quantizer(), input);
        (gain, output)
    }

    fn quantize<'py>(
        &self,
        py: Python<'py>,
        values: PyReadonlyArray2<Complex64>,
    ) -> Result<NewRows<'py>> {
        let (values, width) = rows::borrow(&values)?;
        let quantize = |y: &Complex64| y.is_finite().then(|| self.inner.quantizer().quantize(*y));
        let outputs: Option<Vec<Complex32>> = py.detach(|| values.iter().map(quantize).collect());
        rows::table(py, outputs.ok_or_else(|| invalid("the input holds NaN or infinity"))?, width)
    }

    /// What `sample` shows: the quantizer's levels, the channel power, whether it holds those
    /// labels as they are, and what was assumed.
    fn detect(
        &self,
        py: Python,
        sample: Rows,
        options: Options,
    ) -> Result<(Table, f64, bool, Messages)> {
        let (design, sample) = (self.coded(&options)?, rows::view(&sample)?.into_samples());
        job::run(py, &None, |progress| {
            let (found, assumption) = design.detect(&sample, &self.inner, self.power)?;
            let mut advice = Vec::from_iter(assumption);
            let power = match self.power {
                Some(power) => power,
                None => {
                    let labels = found.decode(sample)?;
                    let quantizer = found.quantizer();
                    let (power, note) =
                        qchest::infer_power(&labels, quantizer, &design, self.snr_db, progress)?;
                    advice.push(note);
                    power
                }
            };
            Ok((levels(found.quantizer()), power, found.assumption().is_none(), messages(&advice)))
        })
    }

    /// The labels for `values`, which are stored as `sample` is.
    fn decode<'py>(
        &self,
        py: Python<'py>,
        sample: Rows,
        values: Rows,
        options: Options,
    ) -> Result<NewRows<'py>> {
        let design = self.coded(&options)?;
        let (sample, values) = (rows::view(&sample)?, rows::view(&values)?);
        let labels = job::run(py, &None, |_| {
            let (found, _) = design.detect(&sample.into_samples(), &self.inner, self.power)?;
            Ok(found.decode(values.into_samples())?)
        })?;
        rows::new_rows(py, labels)
    }
}

impl Receiver {
    fn coded(&self, options: &Options) -> Result<ReceiverDesign> {
        let mut design = self.design.clone();
        design.codes = options.parsed("codes")?;
        Ok(design)
    }
}

pub(crate) fn levels(quantizer: &Quantizer) -> Table {
    (quantizer.thresholds().into(), quantizer.labels().into())
}

#[pyfunction]
pub(crate) fn recover_covariance<'py>(
    py: Python<'py>,
    observations: Rows,
    receiver: &Receiver,
    options: Options,
) -> Result<NewRows<'py, Complex64>> {
    let config = RecoveryConfig::default()
        .with_inversion(options.parsed("inversion")?.unwrap_or_default())
        .with_pooled(options.get("pooled")?.unwrap_or(false));
    let weights: Option<Vec<f64>> = options.get("weights")?;
    let observations = rows::view(&observations)?;
    let recovery = job::run(py, &None, |_| {
        let (samples, quantizer) = (observations.into_samples(), receiver.inner.quantizer());
        Ok(quant::recover_covariance(&samples, weights.as_deref(), quantizer, config)?)
    })?;
    rows::table(py, recovery.covariance.as_slice().into(), recovery.covariance.columns())
}
