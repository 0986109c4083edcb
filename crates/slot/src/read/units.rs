//! Between the caller's units and those in which pilots and channels both have a power of about one.

use std::f32::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex32, Error, Result,
    internal::{refill, row_power, simd},
};
use qchest_quant::{Bits, EstimatorConfig, Quantizer, internal::Linearization};
use qchest_uplink::internal::{distortion, undone};
use rayon::prelude::*;

use super::{
    Samples, Slot,
    labels::{is_coarse, transform},
};
use crate::{Cause, Domain, Effort, Outputs, PilotGrid, SlotConfig, Survey, samples::linearised};

/// The noise is between these shares of the pilots' power. The first also stands for noise that is not told.
pub(crate) const NOISE_SHARES: [f64; 2] = [1e-7, 1e3];
/// The signal is taken to be at least this share of the ADCs' input.
const LEAST_SIGNAL_SHARE: f64 = 0.1;
/// Pilots of a mean power beyond so many dB are scaled to one.
const MOST_PILOT_DB: f64 = 15.0;
/// The stages of [`Effort::Fast`] know no unit, so there a slot and its pilots stay as they are within so many dB.
const MOST_UNSCALED_DB: f64 = 100.0;
/// A thread scales so many of the results at a time.
const SCALED_AT_ONCE: usize = 1 << 16;

/// How a slot's results go back to the caller's units.
pub(crate) struct Units {
    /// The amplitudes of the signal and of the ADCs' labels, and of the pilots.
    signal: f64,
    labels: f64,
    pilots: f64,
    /// The power that all users send, in the stages' units.
    sent: f64,
    /// Whether only the estimate can show how much of the labels' power is signal.
    is_scale_open: bool,
    /// Whether the slot uses only two of several levels.
    lacks_levels: bool,
    /// The frequency of one turn a symbol, and the radio's samples in one of the grid's.
    rates: [f64; 2],
    is_parallel: bool,
    /// If the labels have been made linear: the ADCs during the first pilot symbol, and their step.
    linear: Option<(Linearization, Option<f64>)>,
}

impl Units {
    /// Reads the `used` symbols of a slot, into `samples` unless they serve as they are. `noise` is its mean variance, if that is told.
    pub(crate) fn read<'a>(
        (values, used): (&'a [Complex32], &[usize]),
        pilots: &PilotGrid,
        (config, noise): (&SlotConfig, Option<f64>),
        samples: &'a mut Samples,
    ) -> Result<(Slot<'a>, Self)> {
        let (size, subcarriers) = (values.len() / pilots.symbols(), pilots.subcarriers());
        let (is_fast, symbols) = (config.effort == Effort::Fast, pilots.pilot_symbols().symbols());
        let power_of = |values: &[Complex32]| {
            symbols.iter().map(|s| row_power(&values[s * size..][..size])).sum::<f64>()
                / symbols.len() as f64
        };
        let (grid, pilot_unit) =
            normalised(pilots, if is_fast { 0.5 * MOST_UNSCALED_DB } else { MOST_PILOT_DB })?;
        let mut units = Self {
            signal: 1.0,
            labels: 1.0,
            pilots: pilot_unit,
            sent: grid.mean_power(),
            is_scale_open: false,
            lacks_levels: false,
            rates: [
                config.symbol_rate(subcarriers),
                config.samples(subcarriers) as f64 / subcarriers as f64,
            ],
            is_parallel: !is_fast,
            linear: None,
        };
        let in_range = |power: f64| {
            noise.unwrap_or(0.0).clamp(NOISE_SHARES[0] * power, NOISE_SHARES[1] * power)
        };
        let method = EstimatorConfig::default().with_method(config.method);
        let plain = |grid: PilotGrid, values: &'a [Complex32], noise: f64| {
            Slot::new(grid, values, (&Quantizer::unquantized(), noise), method)
                .map(|slot| Slot { effort: config.effort, ..slot })
        };
        if is_fast && config.domain == Domain::Frequency && !is_coarse(config) {
            let power = power_of(values);
            if 10.0 * power.log10().abs() < MOST_UNSCALED_DB {
                return Ok((plain(grid, values, in_range(power))?, units));
            }
        }

        let quantizer = samples.take(values, used, [subcarriers, size / subcarriers], config)?;
        let (quantizer, power) = match quantizer.is_unquantized() {
            true => (quantizer, signal_of(power_of(&samples.values), noise)),
            false => {
                let labels =
                    Vec::from_iter(symbols.iter().map(|s| &samples.values[s * size..][..size]))
                        .concat();
                units.read_labels(quantizer, &labels, noise)?
            }
        };
        units.signal = (power / units.sent).sqrt();
        if !quantizer.keeps_only_signs() {
            units.labels = units.signal;
        }
        let (noise, quantizer) =
            (in_range(power) / power * units.sent, quantizer.scaled(units.signal.recip())?);
        for s in used {
            let symbol = &mut samples.values[s * size..][..size];
            if !quantizer.is_unquantized() {
                symbol.iter_mut().for_each(|x| *x /= units.labels as f32);
                continue;
            }
            scale(bytemuck::cast_slice_mut(symbol), units.labels.recip());
            if config.domain == Domain::Time {
                transform(&mut samples.transform, subcarriers).to_frequency(symbol);
            }
        }
        if quantizer.is_unquantized() {
            return Ok((plain(grid, &samples.values, noise)?, units));
        }
        if !is_fast {
            return Ok((Slot::new(grid, &samples.values, (&quantizer, noise), method)?, units));
        }
        units.make_linear(
            samples,
            (&grid, used),
            (&super::link((&quantizer, noise), method)?.receiver.quantizer().clone(), noise),
        );
        Ok((
            Slot { distortions: &samples.distortions, ..plain(grid, &samples.values, noise)? },
            units,
        ))
    }

    /// Gives the quantizer as the `labels` of the pilot symbols use it, and the power of their signal.
    fn read_labels(
        &mut self,
        mut quantizer: Quantizer,
        labels: &[Complex32],
        noise: Option<f64>,
    ) -> Result<(Quantizer, f64)> {
        let level = labels[0].re.abs();
        let has_two_levels = labels.iter().all(|x| x.re.abs() == level && x.im.abs() == level);
        self.lacks_levels = has_two_levels && quantizer.labels().len() > 2;
        if self.lacks_levels || quantizer.keeps_only_signs() {
            quantizer = Quantizer::with_step(Bits::new(1)?, 1.0)?;
            (self.labels, self.is_scale_open) = (f64::from(level / FRAC_1_SQRT_2), noise.is_none());
        }
        // Signs show no power, so there the signal is taken to have that of the labels.
        let power = Linearization::of_outputs(&quantizer, labels)
            .map_or_else(|| row_power(labels), |model| signal_of(model.input, noise));
        Ok((quantizer, power))
    }

    /// Replaces the labels of the `used` symbols by their elements under Bussgang's model.
    fn make_linear(
        &mut self,
        samples: &mut Samples,
        (grid, used): (&PilotGrid, &[usize]),
        (quantizer, noise): (&Quantizer, f64),
    ) {
        let size = samples.values.len() / grid.symbols();
        refill(&mut samples.distortions, std::iter::repeat_n(0.0, grid.symbols()));
        for &s in used {
            let (symbol, signal) = (
                &mut samples.values[s * size..][..size],
                (0..grid.users()).map(|user| grid.power(user, s)).sum(),
            );
            let model = linearised(quantizer, symbol, signal, noise);
            symbol.iter_mut().for_each(|label| *label = undone(*label, &model));
            transform(&mut samples.transform, grid.subcarriers()).to_frequency(symbol);
            samples.distortions[s] = distortion(&model) as f32;
            if s == grid.pilot_symbols().symbols()[0] {
                self.linear =
                    Some((model, quantizer.step().filter(|_| quantizer.labels().len() > 2)));
            }
        }
    }

    /// Takes what was found back to the caller's.
    pub(crate) fn restore(mut self, survey: &mut Survey, out: &mut Outputs) -> Result<()> {
        if let Some((model, step)) = self.linear {
            survey.adc_gain = model.gain as f32;
            survey.adc_load = step.map_or(0.0, |step| ((0.5 * model.input).sqrt() / step) as f32);
        }
        if self.is_scale_open {
            self.signal /=
                (f64::from(survey.signal_power) / self.sent).max(LEAST_SIGNAL_SHARE).sqrt();
        }
        if self.lacks_levels {
            (survey.misfit, survey.cause) = (1.0, Some(Cause::Levels));
            survey
                .users
                .iter_mut()
                .for_each(|user| (user.misfit, user.cause) = (1.0, survey.cause));
            for ((_, variances), user) in out.users(survey.users.len()).zip(&survey.users) {
                variances.iter_mut().for_each(|variance| *variance += user.power);
            }
        }
        let amplitude = self.signal / self.pilots;
        survey.adc_gain *= (self.labels / self.signal) as f32;
        survey.rescale(self.signal, amplitude, self.rates);
        let scaled = |values: &mut [f32], factor: f64| match self.is_parallel {
            true => values.par_chunks_mut(SCALED_AT_ONCE).all(|some| scale(some, factor)),
            false => factor == 1.0 || scale(values, factor),
        };
        let are_finite = scaled(bytemuck::cast_slice_mut(out.channels), amplitude)
            && scaled(out.variances, amplitude * amplitude);
        let reason =
            "an estimate is beyond single precision; scale the slot or the pilots nearer to one";
        if are_finite { Ok(()) } else { Err(Error::Numerical(reason.into())) }
    }
}

/// Multiplies values by a factor that may be beyond single precision, and says whether they are then finite.
fn scale(values: &mut [f32], factor: f64) -> bool {
    if (factor as f32).is_normal() {
        return simd::scale(values, factor as f32);
    }
    values.iter_mut().for_each(|value| *value = (f64::from(*value) * factor) as f32);
    values.iter().all(|value| value.is_finite())
}

/// The part of an `input` of this power that is no noise.
fn signal_of(input: f64, noise: Option<f64>) -> f64 {
    (input - noise.unwrap_or(0.0)).max(LEAST_SIGNAL_SHARE * input)
}

/// The grid at a power within so many dB of one, and its unit.
fn normalised(pilots: &PilotGrid, most_db: f64) -> Result<(PilotGrid, f64)> {
    let db = 10.0 * pilots.mean_power().log10();
    if db.abs() <= most_db {
        return Ok((pilots.clone(), 1.0));
    }
    let db = db as f32;
    Ok((pilots.with_powers_db(&vec![-db; pilots.users()])?, 10f64.powf(0.05 * f64::from(db))))
}
