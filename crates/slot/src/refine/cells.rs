//! The pilots through the ADCs' cells: z = ifft(Σᵤ xᵤ·hᵤ) at each antenna.
//!
//! The FFT is unitary, so the ADCs' message is white noise on the resource elements too.

use qchest_core::{
    Result,
    internal::{LEAST_SLOPE, Table, odds},
};
use qchest_quant::{Method, internal::Linearization};
use qchest_uplink::internal::{Adc, Exchange, Message, Step, Stopping};

use super::{Blend, GridPriors, surveying::Seen};
use crate::{read::Slot, samples};

/// Noise that is not told is what the survey finds beyond the distortion. That is uncertain, and the loop lowers noise
/// more surely than it raises it, so at first it is at least this share of the distortion.
const DISTORTION_AS_NOISE: f32 = 0.3;
/// The loop learns the noise once the excess below has faded to this.
const MOST_EXCESS_FOR_LEARNING: f32 = 0.6;
/// The distortion of signs mimics paths, which the loop would then hold on to. So at one bit the noise starts out
/// larger by this many times itself. On the macrocell that is worth 0.45 dB.
const FIRST_EXCESS_NOISE: f32 = 3.0;
/// The excess shrinks by this factor in each round, and is gone by the last.
const EXCESS_DECAY: f32 = 0.55;
/// ADCs with a smaller Bussgang gain than this are overloaded. They then have at least twice the amplitude that suits them.
const GAIN_OF_OVERLOAD: f64 = 0.5;

/// The ADCs during the pilot symbols.
pub(super) struct Cells<'a> {
    slot: &'a Slot<'a>,
    /// The quantizer in each of those. Each has enough labels to show its own power.
    models: Vec<Linearization>,
    expected_input: f32,
    exchange: Exchange,
}

/// What the cells have shown, in the slot's units.
pub(super) struct Shown {
    pub(super) noise: f32,
    /// The share of each channel's power that they leave open.
    pub(super) hidden_share: f32,
    /// Bussgang's, and the input's deviation in steps.
    pub(super) gain: f32,
    pub(super) load: f32,
    pub(super) signal_power: f32,
}

/// The step between them and the priors.
struct PilotStep<'a> {
    slot: &'a Slot<'a>,
    seen: &'a mut Seen,
    blend: &'a mut Blend,
    is_noise_told: bool,
    /// The posterior mean of the noiseless elements, and its error over the noise variance.
    explained: Option<(Table, f32)>,
    /// The factor, less one, by which the noise is overstated in this round.
    excess: f32,
}

impl<'a> Cells<'a> {
    /// With Bussgang's message, if the slot has passed any ADCs.
    pub(super) fn of(slot: &'a Slot) -> Option<Self> {
        if slot.quantizer().is_unquantized() {
            return None;
        }
        let (symbols, size) = (slot.grid.pilot_symbols().symbols(), slot.symbol_size());
        let signal = |&s: &usize| -> f64 {
            let users = slot.powers.iter().enumerate();
            users.map(|(user, &power)| f64::from(power) * slot.grid.power(user, s)).sum()
        };
        let (signals, labels) =
            (Vec::from_iter(symbols.iter().map(signal)), slot.samples_of(symbols));
        let model =
            |(labels, &signal)| samples::linearised(slot.quantizer(), labels, signal, slot.noise);
        let models = Vec::from_iter(labels.chunks_exact(size).zip(&signals).map(model));
        let mut adc = Adc::new(&slot.link, [symbols.len(), size], true);
        adc.start_from(&labels, &models, slot.noise);
        let expected = signals.iter().sum::<f64>() / signals.len() as f64 + slot.noise;
        Some(Self { slot, models, expected_input: expected as f32, exchange: Exchange::new(adc) })
    }

    pub(super) fn message(&self) -> &Message {
        &self.exchange.adc.message
    }

    /// Takes the noise from the `level` that the survey has found with this `distortion`, and gives it.
    pub(super) fn restate(&mut self, level: f32, distortion: f32, is_coloured: bool) -> f32 {
        // Noise with a colour is not learnt later.
        let start = if is_coloured { 0.0 } else { DISTORTION_AS_NOISE * distortion };
        self.exchange.adc.restate(&self.models, (level - distortion).max(start).into());
        self.exchange.adc.noise
    }

    /// Runs the loop, or its first pass, and leaves the estimate in `blend`.
    pub(super) fn run(
        &mut self,
        seen: &mut Seen,
        blend: &mut Blend,
        priors: &GridPriors,
    ) -> Result<Shown> {
        // The cells take the noise to be white. Where it has a colour it is well above the distortion, and they would add little.
        let (slot, heeds_cells) = (self.slot, !blend.is_coloured());
        let (has_loop, has_signs) = (
            heeds_cells && slot.link.config.method == Method::Ep,
            slot.quantizer().keeps_only_signs(),
        );
        let excess = if has_loop && has_signs { FIRST_EXCESS_NOISE } else { 0.0 };
        let is_noise_told = priors.told.noise.is_some();
        let is_overloaded = !has_signs && self.models.iter().all(|own| own.gain < GAIN_OF_OVERLOAD);
        let stopping = if is_overloaded { Stopping::OVERLOADED } else { Stopping::WIDEBAND };
        let first_noise = self.exchange.adc.noise;
        let mut step = PilotStep { slot, seen, blend, is_noise_told, explained: None, excess };
        if !has_loop {
            step.towards_priors(self.message())?;
        } else if !self.exchange.run(&mut step, &slot.link, stopping)? {
            // A loop that does not settle gives way to its first pass.
            self.exchange = Self::of(slot).ok_or(qchest_core::Error::NoSignal)?.exchange;
            self.exchange.adc.restate(&self.models, first_noise.into());
            step.excess = excess;
            step.towards_priors(self.message())?;
        }
        let mut hidden_share = 0.0;
        if heeds_cells {
            self.exchange.ask_once(&mut step)?;
            // Behind signs all counts as pilots, since the channel's scale then follows from the data's power too.
            let signal = step.explained.as_ref().filter(|_| !has_signs);
            let of_pilots = signal.map_or(1.0, |(mean, _)| step.seen.elements.pilots_share(mean));
            hidden_share =
                self.exchange.hidden_share(slot.antennas, self.expected_input, of_pilots);
        }

        let mean = |of: fn(&Linearization) -> f64| {
            (self.models.iter().map(of).sum::<f64>() / self.models.len() as f64) as f32
        };
        let (input, noise, elements) =
            (mean(|model| model.input), self.exchange.adc.noise, &step.seen.elements);
        let size = (elements.values.rows() * slot.antennas) as f32;
        let signal_power = match &step.explained {
            Some((mean, freedom)) => (mean.dot(mean) + freedom * elements.noise) / size,
            None => input - noise,
        };
        // Signs leave the scale to the loop.
        let scale = if has_signs && !is_noise_told { input / (signal_power + noise) } else { 1.0 };
        let adc_step = slot.quantizer().step().filter(|_| slot.quantizer().labels().len() > 2);
        Ok(Shown {
            noise,
            hidden_share,
            gain: mean(|model| model.gain) * scale.sqrt(),
            load: adc_step.map_or(0.0, |step| (0.5 * input).sqrt() / step as f32),
            signal_power,
        })
    }
}

impl Step for PilotStep<'_> {
    fn learns_noise(&self) -> bool {
        !self.is_noise_told && self.excess < MOST_EXCESS_FOR_LEARNING * EXCESS_DECAY
    }

    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        let Seen { grid, shift, elements } = self.seen;
        if self.explained.is_some() {
            elements.read(self.slot, *shift, Some(of_adc));
        }
        elements.overstated = 1.0 + self.excess;
        elements.noise *= elements.overstated;
        self.excess *= EXCESS_DECAY;
        self.blend.run(grid.pilot_symbols(), elements)
    }

    fn moved(&mut self) -> f32 {
        let (mean, freedom) = self.blend.explain(&self.seen.elements);
        let moved = self.explained.take().map_or(0.0, |(mut before, _)| {
            before.combine(1.0, -1.0, &mean);
            before.dot(&before)
        });
        self.explained = Some((mean, freedom));
        moved / (freedom * self.seen.elements.noise).max(f32::MIN_POSITIVE)
    }

    fn towards_adc(&mut self, _: &Message, share: f32, to_adc: Option<&mut Message>) -> Result<()> {
        let (Some(out), Some((mean, freedom))) = (to_adc, &self.explained) else { return Ok(()) };
        let (Seen { grid, shift, elements }, antennas) = (&*self.seen, self.slot.antennas);
        let odds = odds((freedom / (mean.rows() * antennas) as f32).max(LEAST_SLOPE));
        let mut added = mean.clone();
        added.combine(1.0 + odds, -odds, &elements.values);
        let mut all = added.flattened().into_owned();
        all.chunks_exact_mut(self.slot.symbol_size())
            .for_each(|symbol| symbol.rotate_right(shift * antennas));
        let variances = vec![odds * elements.noise; grid.pilot_symbols().symbols().len()];
        samples::move_towards(&self.slot.transform(), (out, share), &mut all, &variances);
        Ok(())
    }
}
