//! Receiving slots.

use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::{prelude::*, types::PyDict};
use qchest::{
    Bits, Complex32, Modulation, SlotConfig, SlotReceiver, Survey, UserSurvey,
    internal::pilot_grids,
};

use crate::{
    error::{Messages, Result, messages},
    job::{self, Report},
    model::Model,
    options::Options,
    receiver,
    rows::{self, NewRows, Rows},
};

/// What some slots have shown.
#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Surveys(Vec<Survey>);

#[pymethods]
impl Surveys {
    /// All that has a fixed size, as flat arrays by name.
    fn arrays<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (all, users) = (|| self.0.iter(), || self.0.iter().flat_map(|survey| &survey.users));
        let of_users = |value: fn(&UserSurvey) -> f32| users().map(value).collect();
        let shares = |survey: &Survey| -> Vec<f32> {
            let of_user = |user: &UserSurvey| {
                user.error_shares.clone().into_iter().chain(std::iter::repeat(1.0))
            };
            survey
                .users
                .iter()
                .flat_map(|user| of_user(user).take(survey.noise_variances.len()))
                .collect()
        };
        let real: [(&str, Vec<f32>); 11] = [
            ("noise_variance", all().flat_map(|survey| &survey.noise_variances).copied().collect()),
            ("adc_gain", all().map(|survey| survey.adc_gain).collect()),
            ("adc_load", all().map(|survey| survey.adc_load).collect()),
            ("misfit", all().map(|survey| survey.misfit).collect()),
            ("user_misfit", of_users(|user| user.misfit)),
            ("power", of_users(|user| user.power)),
            ("delay", of_users(|user| user.delay)),
            ("delay_range", users().flat_map(|user| user.delay_range).collect()),
            ("frequency_offset", of_users(|user| user.frequency_offset)),
            ("doppler", of_users(|user| user.doppler)),
            ("error_shares", all().flat_map(shares).collect()),
        ];
        let arrays = PyDict::new(py);
        real.into_iter()
            .try_for_each(|(name, values)| arrays.set_item(name, PyArray1::from_vec(py, values)))?;
        arrays.set_item(
            "dc_offset",
            PyArray1::from_iter(py, all().flat_map(|survey| &survey.dc_offsets).copied()),
        )?;
        arrays.set_item("active", PyArray1::from_iter(py, users().map(|user| user.active)))?;
        Ok(arrays)
    }

    /// Each slot's (N·N) covariance of the noise at each of these subcarriers.
    fn noise_covariance<'py>(
        &self,
        py: Python<'py>,
        subcarriers: Vec<usize>,
    ) -> Result<Bound<'py, PyArray1<Complex32>>> {
        let values = job::run(py, &None, |_| {
            let matrices = self
                .0
                .iter()
                .flat_map(|survey| subcarriers.iter().map(|&f| survey.noise_covariance(f)));
            let mut values = Vec::new();
            matrices.for_each(|matrix| {
                values.extend(
                    matrix.as_slice().iter().map(|x| Complex32::new(x.re as f32, x.im as f32)),
                )
            });
            Ok(values)
        })?;
        Ok(PyArray1::from_vec(py, values))
    }
}

pub(crate) fn config(options: &Options) -> Result<SlotConfig> {
    let mut config = SlotConfig::default();
    config.effort = options.parsed("effort")?.unwrap_or_default();
    config.array = options.array()?;
    config.polarizations = options.required("polarizations")?;
    config.domain = options.parsed("domain")?.unwrap_or_default();
    config.bits = options.parsed("bits")?.unwrap_or(Bits::INFINITE);
    if let qchest::Adc::Own(quantizer) = receiver::design(options)?.adc {
        config.quantizer = Some(quantizer).filter(|quantizer| !quantizer.labels().is_empty());
    }
    config.model = options.get::<Py<Model>>("model")?.map(|model| model.get().0.clone());
    config.method = options.parsed("method")?.unwrap_or(config.method);
    (config.spacing, config.prefix) = (options.get("spacing")?, options.get("prefix")?);
    if let Some(noise) = options.get::<PyReadonlyArray1<f32>>("noise_variance")? {
        config.noise_variances = rows::borrow(&noise)?.0.into();
    }
    config.dopplers = options.get("doppler")?.unwrap_or_default();
    config.frequency_offsets = options.get("frequency_offset")?.unwrap_or_default();
    config.delay_ranges = options.get("delay_range")?.unwrap_or_default();
    config.modulations = modulations(options.get("modulation")?.unwrap_or_default())?;
    Ok(config)
}

fn modulations(names: Vec<String>) -> Result<Vec<Modulation>> {
    names.iter().map(|name| Ok(name.parse()?)).collect()
}

/// The most in a symbol of these modulations.
#[pyfunction]
pub(crate) fn bits_per_symbol(names: Vec<String>) -> Result<usize> {
    Ok(Modulation::most_bits(&modulations(names)?))
}

/// The channels, their variances, the LLRs, the surveys and any warning.
type Found<'py> = (NewRows<'py>, NewRows<'py, f32>, NewRows<'py, f32>, Surveys, Messages);

/// From (T, S·F·N) slots, and (1 or T, U·S·F) pilots and powers of data. The argument `shape` is (U, S, F), and `priors` is flat.
#[pyfunction]
pub(crate) fn receive<'py>(
    py: Python<'py>,
    slots: Rows,
    pilots: Rows,
    data: Option<PyReadonlyArray2<f32>>,
    options: Options,
    report: Report,
) -> Result<Found<'py>> {
    let (config, shape) = (config(&options)?, options.required("shape")?);
    let (slots, (pilots, _)) = (rows::borrow(&slots)?, rows::borrow(&pilots)?);
    let data = data.as_ref().map(rows::borrow).transpose()?.map(|(powers, _)| powers);
    let priors = options.get::<PyReadonlyArray1<f32>>("priors")?;
    let priors =
        priors.as_ref().map(rows::borrow).transpose()?.map_or(&[][..], |(priors, _)| priors);
    let (receiver, count) = (SlotReceiver::new(config)?, slots.0.len() / slots.1);
    // A job that needs no pool stays on this thread, whose cache has the slot.
    let is_serial = receiver.is_serial(count);
    let (grids, sizes) = job::run_unless(is_serial, py, &None, |_| {
        let grids = pilot_grids(0, shape, pilots, data)?;
        let sizes = receiver.sizes(0, slots, (&grids, priors))?;
        Ok((grids, sizes))
    })?;
    let channels: NewRows = rows::empty(py, count, sizes[0])?;
    let (variances, llrs) = (rows::empty(py, count, sizes[1])?, rows::empty(py, count, sizes[2])?);
    let (mut first, mut second, mut third) =
        (channels.readwrite(), variances.readwrite(), llrs.readwrite());
    let room = (rows::lend(&mut first)?, rows::lend(&mut second)?, rows::lend(&mut third)?);
    let (surveys, advice) = job::run_unless(is_serial, py, &report, |progress| {
        Ok(receiver.write(0, slots, (&grids, priors), room, progress)?)
    })?;
    Ok((channels, variances, llrs, Surveys(surveys), messages(&advice)))
}
