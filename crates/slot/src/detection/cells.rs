//! The data through the ADCs' cells: z = ifft(Σᵤ hᵤ·xᵤ), where the channels are given and the symbols are sought.

use std::borrow::Cow;

use qchest_core::{
    Result,
    internal::{LEAST_SLOPE, odds, simd},
};
use qchest_quant::Method;
use qchest_uplink::internal::{Adc, Exchange, Message, Step, Stopping};
use qchest_wideband::Transform;

use super::{Detector, Observed, noiseless::Noiseless};
use crate::{read::Slot, samples};

/// The symbols in which anything is sent, in Bussgang's white noise.
pub(crate) fn linear<'a>(slot: &'a Slot, detector: &Detector) -> Observed<'a> {
    start(slot, detector).0
}

/// The same symbols as they would be without ADCs. That is the ADCs' last message in the loop between the cells and the symbols.
pub(crate) fn without_adcs<'a>(slot: &'a Slot, detector: &mut Detector) -> Result<Observed<'a>> {
    let (observed, adc) = start(slot, detector);
    let Some(adc) = adc.filter(|_| slot.link.config.method == Method::Ep) else {
        return Ok(observed);
    };
    let transform = Transform::new(slot.grid.subcarriers()).steadying(detector.leakage);
    let mut step = DataStep { transform, detector, observed, noiseless: Vec::new() };
    let is_settled = Exchange::new(adc).run(&mut step, &slot.link, Stopping::DATA)?;
    Ok(if is_settled { step.observed } else { linear(slot, step.detector) })
}

/// Bussgang's message, and any ADCs that it is from.
fn start<'a>(slot: &'a Slot, detector: &Detector) -> (Observed<'a>, Option<Adc>) {
    let (symbols, size) = (detector.symbols.len(), slot.symbol_size());
    let mut values = match symbols * size == slot.samples.len() {
        true => Cow::Borrowed(&*slot.samples),
        false => Cow::Owned(slot.samples_of(&detector.symbols)),
    };
    let (noise, mut adc) = (detector.white_noise(), None);
    let mut noises = vec![noise.max(f32::MIN_POSITIVE); symbols];
    let transforms = || {
        let plain = Transform::new(slot.grid.subcarriers());
        (plain.clone(), plain.steadying(detector.leakage))
    };
    if !slot.quantizer().is_unquantized() {
        // Only signs hide the power of a symbol.
        let signals = if slot.quantizer().keeps_only_signs() {
            detector.signal_powers()
        } else {
            vec![0.0; symbols]
        };
        let model =
            |(labels, signal)| samples::linearised(slot.quantizer(), labels, signal, noise.into());
        let models = Vec::from_iter(values.chunks_exact(size).zip(signals).map(model));
        let adc = adc.insert(Adc::new(&slot.link, [symbols, size], false));
        adc.start_from(&values, &models, noise.into());
        samples::to_elements(&transforms().1, &adc.message, values.to_mut());
        noises.clone_from(&adc.message.variances);
    } else if detector.leakage != 0.0 {
        let (mut plain, mut steadying) = transforms();
        for symbol in values.to_mut().chunks_exact_mut(size) {
            plain.to_time(symbol);
            steadying.to_frequency(symbol);
        }
    }
    (Observed { values, linear_noises: noises.clone(), noises }, adc)
}

/// The step between the ADCs and the symbols of one slot.
struct DataStep<'a, 'b, 'c> {
    detector: &'b mut Detector<'c>,
    transform: Transform,
    observed: Observed<'a>,
    /// The detector's last answer, for each symbol.
    noiseless: Vec<Noiseless>,
}

impl Step for DataStep<'_, '_, '_> {
    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        if !self.noiseless.is_empty() {
            self.observed.noises.clone_from(&of_adc.variances);
            samples::to_elements(&self.transform, of_adc, self.observed.values.to_mut());
        }
        Ok(())
    }

    fn moved(&mut self) -> f32 {
        let before =
            std::mem::replace(&mut self.noiseless, self.detector.noiseless(&self.observed));
        let distance = |(old, new): (&Noiseless, &Noiseless)| {
            let [old, new] = [old, new].map(|symbol| bytemuck::cast_slice(&symbol.means));
            simd::sum_pairs(old, new, |old, new| (old - new).powi(2))
        };
        let errors = self
            .noiseless
            .iter()
            .zip(&self.observed.noises)
            .map(|(symbol, noise)| symbol.error * noise);
        before.iter().zip(&self.noiseless).map(distance).sum::<f32>()
            / errors.sum::<f32>().max(f32::MIN_POSITIVE)
    }

    fn towards_adc(&mut self, _: &Message, share: f32, to_adc: Option<&mut Message>) -> Result<()> {
        let (Some(out), size) = (to_adc, self.observed.values.len() / self.noiseless.len()) else {
            return Ok(());
        };
        let (mut added, mut variances) =
            (Vec::with_capacity(self.observed.values.len()), Vec::new());
        for (row, (symbol, values)) in
            self.noiseless.iter().zip(self.observed.values.chunks_exact(size)).enumerate()
        {
            let [freedom, error] =
                [symbol.freedom, symbol.error].map(|sum| (sum / size as f32).max(LEAST_SLOPE));
            let odds = odds(freedom);
            added.extend(
                symbol.means.iter().zip(values).map(|(mean, value)| mean + (mean - value) * odds),
            );
            variances.push(odds * self.observed.noises[row] * error / freedom);
        }
        samples::move_towards(&self.transform, (out, share), &mut added, &variances);
        Ok(())
    }
}
