//! The resource elements of a slot's pilot symbols, in white noise.

use qchest_core::{
    Complex32, Result,
    internal::{Table, check},
};
use qchest_uplink::internal::Message;
use qchest_wideband::evidence::CHANCE_ERRORS;

use crate::{PilotGrid, read::Slot, samples};

pub(crate) struct Elements {
    /// (P·F, N).
    pub(crate) values: Table,
    pub(crate) noise: f32,
    /// The factor by which that is overstated on purpose.
    pub(super) overstated: f32,
    /// Whether the ADCs keep only signs.
    pub(super) are_of_signs: bool,
    /// Whether each is known to have data.
    pub(crate) has_data: Vec<bool>,
    /// Those that have no pilot.
    pub(super) free: Vec<usize>,
}

impl Elements {
    pub(crate) fn new(grid: &PilotGrid, antennas: usize) -> Result<Self> {
        let pilots = grid.pilot_symbols();
        check::memory("a slot", 160.0 * (pilots.elements() * antennas.max(4)) as f64)?;
        let mut has_data = vec![false; pilots.elements()];
        for (own, &s) in has_data.chunks_exact_mut(grid.subcarriers()).zip(pilots.symbols()) {
            for user in 0..grid.users() {
                own.iter_mut()
                    .zip(grid.row(user, s).1)
                    .for_each(|(has, power)| *has |= *power > 0.0);
            }
        }
        Ok(Self {
            values: Table::zeros(pilots.elements(), antennas),
            noise: 1.0,
            overstated: 1.0,
            are_of_signs: false,
            has_data,
            free: pilots.free(),
        })
    }

    /// Takes the values of a slot, or behind ADCs those of their message, with the subcarriers moved by this `shift`.
    pub(super) fn read(&mut self, slot: &Slot, shift: usize, of_adc: Option<&Message>) {
        let (subcarriers, antennas) = (slot.grid.subcarriers(), slot.antennas);
        let mut all = slot.samples_of(slot.grid.pilot_symbols().symbols());
        of_adc.inspect(|own| samples::to_elements(&slot.transform(), own, &mut all));
        for (element, values) in all.chunks_exact(antennas).enumerate() {
            let (start, f) = (element - element % subcarriers, element % subcarriers);
            let moved = if f < shift { f + subcarriers - shift } else { f - shift };
            self.values.row_mut(start + moved).copy_from_slice(values);
        }
        self.are_of_signs = slot.quantizer().keeps_only_signs();
        self.noise = of_adc.map_or(slot.noise as f32, |own| self.take_noise(own));
    }

    /// Takes the noise of the ADCs' message, and gives it.
    pub(super) fn take_noise(&mut self, of_adc: &Message) -> f32 {
        self.noise =
            (of_adc.variances.iter().sum::<f32>() / of_adc.variances.len() as f32).max(1e-12);
        self.allow_for_combs();
        self.noise
    }

    /// The share of a `signal` on these elements that lies on pilots.
    pub(crate) fn pilots_share(&self, signal: &Table) -> f32 {
        let free = signal.pick(&self.free);
        1.0 - free.dot(&free) / signal.dot(signal).max(f32::MIN_POSITIVE)
    }

    /// A comb repeats in time, and so does its distortion. This moves what the empty elements lack of the noise to the others.
    fn allow_for_combs(&mut self) {
        let empty = || {
            self.free
                .iter()
                .filter(|&&element| !self.has_data[element])
                .flat_map(|&element| self.values.row(element))
        };
        let (count, all) =
            (empty().count() as f32, (self.values.rows() * self.values.columns()) as f32);
        let lacking = count
            - CHANCE_ERRORS as f32 * count.sqrt()
            - empty().map(Complex32::norm_sqr).sum::<f32>() / self.noise;
        self.noise *= 1.0 + lacking.max(0.0) / (all - count);
    }
}

/// For `count` Gaussian values of unknown power in this `noise`, which have this `energy`: the factor that shrinks them as
/// James and Stein do, beyond so many standard errors of `chance`, and their error over the noise.
pub(crate) fn shrinkage(energy: f32, noise: f32, count: f32, chance: f32) -> (f32, f32) {
    let loss = (noise * (count + chance * count.sqrt()) / energy.max(f32::MIN_POSITIVE)).min(1.0);
    (1.0 - loss, if loss < 1.0 { count * (1.0 - loss) + loss } else { 0.0 })
}
