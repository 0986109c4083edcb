//! The unit of slots that have passed no coarse ADC.

use qchest_core::{
    Complex32, Samples,
    internal::{Table, row_power},
};
use qchest_quant::internal::Linearization;
use qchest_uplink::{PilotGrid, Uplink};
use qchest_wideband::{Findings, PilotSymbols, Told, Transform};

use crate::Result;

/// So many slots are surveyed for their noise.
const SURVEYED_SLOTS: usize = 16;
/// Noise and power that are both off by more than so many dB show another unit.
const LEAST_GAP_DB: f64 = 5.0;
/// They must be off alike, within so many dB: path loss would leave the noise as it is, and a wrong SNR the power.
const ALIKE_WITHIN_DB: f64 = 3.0;

/// The values of a slot's symbols that have pilots.
fn pilot_symbols(slot: &[Complex32], grid: &PilotGrid, pilots: &PilotSymbols) -> Vec<Complex32> {
    let size = slot.len() / grid.symbols();
    pilots.symbols().iter().flat_map(|s| &slot[s * size..][..size]).copied().collect()
}

/// The power at the ADCs' input that (T, S·F·N) slots of labels show, over that which `uplink` expects.
pub(super) fn power_ratio(slots: &Samples, grid: &PilotGrid, uplink: &Uplink) -> f64 {
    let pilots = grid.pilot_symbols();
    let labels: Vec<Complex32> =
        slots.rows().flat_map(|slot| pilot_symbols(slot, grid, pilots)).collect();
    match Linearization::of_outputs(uplink.quantizer(), &labels) {
        Some(model) => model.input / uplink.input_variance(),
        None if uplink.quantizer().is_unquantized() => row_power(&labels) / uplink.input_variance(),
        None => 1.0,
    }
}

/// The factor that takes (T, S·F·N) slots in time to the units of `uplink`, if they are in others.
pub(super) fn factor(slots: &Samples, grid: &PilotGrid, uplink: &Uplink) -> Result<Option<f64>> {
    let (pilots, subcarriers) = (grid.pilot_symbols(), grid.subcarriers());
    let (size, mut transform) = (slots.width() / grid.symbols(), Transform::new(subcarriers));
    let (mut power, mut noises) = (0.0, Vec::new());
    for (t, slot) in slots.rows().enumerate() {
        let mut values = pilot_symbols(slot, grid, pilots);
        let own = row_power(&values);
        power += own / slots.len() as f64;
        if t < SURVEYED_SLOTS && own > 0.0 {
            values.chunks_exact_mut(size).for_each(|symbol| transform.to_frequency(symbol));
            let antennas = size / subcarriers;
            let values = Table::from_fn(pilots.elements(), antennas, |e, n| {
                values[e * antennas + n] / own.sqrt() as f32
            });
            let parts = Findings::survey(pilots, &values, &Told::default())?.parts;
            noises.extend(parts.iter().map(|part| own * f64::from(part.noise.level * part.excess)));
        }
    }
    noises.sort_by(f64::total_cmp);
    let Some(noise) = noises.get(noises.len() / 2) else { return Ok(None) };
    let [of_power, of_noise] = [power / uplink.input_variance(), noise / uplink.noise_variance()]
        .map(|ratio| 10.0 * ratio.log10());
    let is_other_unit = of_power.abs().min(of_noise.abs()) > LEAST_GAP_DB
        && (of_power - of_noise).abs() < ALIKE_WITHIN_DB;
    Ok(is_other_unit.then(|| 10f64.powf(-0.05 * of_power)))
}
