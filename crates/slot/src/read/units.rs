//! Between the caller's units and those in which pilots and channels both have a power of about one.

use std::f32::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex32, Error, Result,
    internal::{row_power, simd},
};
use qchest_quant::{Bits, EstimatorConfig, Quantizer, internal::Linearization};
use qchest_wideband::Transform;
use rayon::prelude::*;

use super::{Samples, Slot};
use crate::{Cause, Domain, PilotGrid, SlotConfig, Survey, stages::Estimate};

/// The noise is between these shares of the pilots' power. The first also stands for noise that is not told.
pub(crate) const NOISE_SHARES: [f64; 2] = [1e-7, 1e3];
/// The signal is taken to be at least this share of the ADCs' input.
const LEAST_SIGNAL_SHARE: f64 = 0.1;
/// Pilots of a mean power beyond so many dB are scaled to one.
const MOST_PILOT_DB: f64 = 15.0;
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
    /// The frequency of one turn a symbol.
    symbol_rate: f64,
}

impl Units {
    /// Reads the `used` symbols of a slot into `samples`. `noise` is its mean variance, if that is told.
    pub(crate) fn read<'a>(
        (values, used): (&[Complex32], &[usize]),
        pilots: &PilotGrid,
        (config, noise): (&SlotConfig, Option<f64>),
        samples: &'a mut Samples,
    ) -> Result<(Slot<'a>, Self)> {
        let (size, subcarriers) = (values.len() / pilots.symbols(), pilots.subcarriers());
        let mut quantizer =
            samples.take(values, used, [subcarriers, size / subcarriers], config)?;
        let symbols = pilots.pilot_symbols().symbols().iter();
        let labels = Vec::from_iter(symbols.map(|s| &samples.values[s * size..][..size])).concat();
        let level = labels[0].re.abs();
        let has_two_levels = labels.iter().all(|x| x.re.abs() == level && x.im.abs() == level);
        let lacks_levels = has_two_levels && quantizer.labels().len() > 2;
        let has_signs = lacks_levels || quantizer.keeps_only_signs();
        if has_signs {
            quantizer = Quantizer::with_step(Bits::new(1)?, 1.0)?;
        }

        // Signs show no power, so there the signal is taken to have that of the labels.
        let power = match Linearization::of_outputs(&quantizer, &labels) {
            Some(Linearization { input, .. }) => {
                (input - noise.unwrap_or(0.0)).max(LEAST_SIGNAL_SHARE * input)
            }
            None => row_power(&labels),
        };
        let (grid, pilot_unit) = normalised(pilots)?;
        let sent = grid.mean_power();
        let signal = (power / sent).sqrt();
        let units = Self {
            signal,
            labels: if has_signs { f64::from(level / FRAC_1_SQRT_2) } else { signal },
            pilots: pilot_unit,
            sent,
            is_scale_open: has_signs && noise.is_none(),
            lacks_levels,
            symbol_rate: config.symbol_rate(subcarriers),
        };
        let needs_fft = quantizer.is_unquantized() && config.domain == Domain::Time;
        let mut transform = needs_fft.then(|| Transform::new(subcarriers));
        for s in used {
            let symbol = &mut samples.values[s * size..][..size];
            if quantizer.is_unquantized() {
                scale(bytemuck::cast_slice_mut(symbol), units.labels.recip());
            } else {
                symbol.iter_mut().for_each(|x| *x /= units.labels as f32);
            }
            transform.iter_mut().for_each(|transform| transform.to_frequency(symbol));
        }
        let noise = (noise.unwrap_or(0.0) / power).clamp(NOISE_SHARES[0], NOISE_SHARES[1]) * sent;
        let method = EstimatorConfig::default().with_method(config.method);
        let slot =
            Slot::new(grid, &samples.values, (&quantizer.scaled(signal.recip())?, noise), method)?;
        Ok((slot, units))
    }

    /// Takes what was found back to the caller's.
    pub(crate) fn restore(mut self, survey: &mut Survey, out: &mut Estimate) -> Result<()> {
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
        survey.rescale(self.signal, amplitude, self.symbol_rate);
        let scaled = |values: &mut [f32], factor: f64| {
            values.par_chunks_mut(SCALED_AT_ONCE).all(|some| scale(some, factor))
        };
        let are_finite = scaled(bytemuck::cast_slice_mut(out.channels), amplitude)
            && scaled(out.variances, amplitude * amplitude)
            && scaled(out.llrs, 1.0);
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

/// The grid at a power near one, and its unit.
fn normalised(pilots: &PilotGrid) -> Result<(PilotGrid, f64)> {
    let db = 10.0 * pilots.mean_power().log10();
    if db.abs() <= MOST_PILOT_DB {
        return Ok((pilots.clone(), 1.0));
    }
    let db = db as f32;
    Ok((pilots.with_powers_db(&vec![-db; pilots.users()])?, 10f64.powf(0.05 * f64::from(db))))
}
