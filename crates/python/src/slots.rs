//! Receiving slots.

use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::{prelude::*, types::PyDict};
use qchest::{
    Bits, Complex32, Constellation, Modulation, PerSlot, SlotConfig, SlotReceiver, Survey,
    UserSurvey,
    internal::{Room, check_axes, pilot_grids},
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
        let real: [(&str, Vec<f32>); 13] = [
            ("noise_variance", all().flat_map(|survey| &survey.noise_variances).copied().collect()),
            ("adc_gain", all().map(|survey| survey.adc_gain).collect()),
            ("adc_load", all().map(|survey| survey.adc_load).collect()),
            ("misfit", all().map(|survey| survey.misfit).collect()),
            ("user_misfit", of_users(|user| user.misfit)),
            ("mean_sinr", of_users(|user| user.mean_sinr)),
            ("evm", of_users(|user| user.evm)),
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
        arrays.set_item(
            "iq_imbalance",
            PyArray1::from_iter(py, all().flat_map(|survey| &survey.iq_imbalances).copied()),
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
    config.fft_size = options.get("fft_size")?;
    config.on_bad_slot = options.parsed("on_bad_slot")?.unwrap_or_default();
    tell(options, &mut config)?;
    Ok(config)
}

/// With the arguments that may differ from slot to slot.
fn tell(options: &Options, config: &mut SlotConfig) -> Result<()> {
    let told = per_slot(options, PerSlot::default())?;
    let each = options.get::<Vec<Options>>("each_slot")?.unwrap_or_default();
    config.each_slot = each.iter().map(|own| per_slot(own, told.clone())).collect::<Result<_>>()?;
    config.set_per_slot(told);
    Ok(())
}

/// What was `told`, with these arguments in its place.
fn per_slot(options: &Options, mut told: PerSlot) -> Result<PerSlot> {
    if let Some(noise) = options.get::<PyReadonlyArray1<f32>>("noise_variance")? {
        told.noise_variances = rows::borrow(&noise)?.0.into();
    }
    if let Some(all) = options.get::<Vec<Points>>("modulation")? {
        told.constellations = all.into_iter().map(Points::constellation).collect::<Result<_>>()?;
    }
    told.dopplers = options.get("doppler")?.unwrap_or(told.dopplers);
    told.frequency_offsets = options.get("frequency_offset")?.unwrap_or(told.frequency_offsets);
    told.delay_ranges = options.get("delay_range")?.unwrap_or(told.delay_ranges);
    told.spread = options.get("spread")?.unwrap_or(told.spread);
    told.symbol_phases = options.get("symbol_phases")?.unwrap_or(told.symbol_phases);
    told.times = options.get("times")?.unwrap_or(told.times);
    told.precoding_group = options.get("precoding_group")?.or(told.precoding_group);
    Ok(told)
}

#[derive(FromPyObject)]
enum Points {
    Named(String),
    Own(Vec<Complex32>),
}

impl Points {
    fn constellation(self) -> Result<Constellation> {
        Ok(match self {
            Self::Named(name) => name.parse::<Modulation>()?.into(),
            Self::Own(points) => Constellation::new(&points)?,
        })
    }
}

/// The most in a symbol of any slot, under the arguments of `receive`.
#[pyfunction]
pub(crate) fn bits_per_symbol(options: Options) -> Result<usize> {
    let mut config = SlotConfig::default();
    tell(&options, &mut config)?;
    Ok(config.bits_per_symbol())
}

/// The channels and the symbols; the variances, the LLRs and the SINRs; the surveys and any warning.
type Found<'py> = ([NewRows<'py>; 2], [NewRows<'py, f32>; 3], Surveys, Messages);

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
    if options.required("doubts_axes")? {
        check_axes(shape, pilots)?;
    }
    let (on_bad_slot, count) = (config.on_bad_slot, slots.0.len() / slots.1);
    let receiver = SlotReceiver::new(config)?;
    // A job that needs no pool stays on this thread, whose cache has the slot.
    let is_serial = receiver.is_serial(count);
    let (grids, sizes) = job::run_unless(is_serial, py, &None, |_| {
        let grids = pilot_grids((0, on_bad_slot), shape, pilots, data)?;
        receiver.check_count(count)?;
        let sizes = receiver.sizes(0, slots, (&grids, priors))?;
        Ok((grids, sizes))
    })?;
    let complex: [NewRows; 2] =
        [rows::empty(py, count, sizes[0])?, rows::empty(py, count, sizes[3])?];
    let empty = |size: usize| rows::empty(py, count, size);
    let real: [NewRows<f32>; 3] = [empty(sizes[1])?, empty(sizes[2])?, empty(sizes[3])?];
    let [mut channels, mut symbols] = complex.each_ref().map(|own| own.readwrite());
    let [mut variances, mut llrs, mut sinr] = real.each_ref().map(|own| own.readwrite());
    let room = Room {
        channels: rows::lend(&mut channels)?,
        variances: rows::lend(&mut variances)?,
        llrs: rows::lend(&mut llrs)?,
        symbols: rows::lend(&mut symbols)?,
        sinr: rows::lend(&mut sinr)?,
    };
    let (surveys, advice) = job::run_unless(is_serial, py, &report, |progress| {
        Ok(receiver.write(0, slots, (&grids, priors), room, progress)?)
    })?;
    Ok((complex, real, Surveys(surveys), messages(&advice)))
}
