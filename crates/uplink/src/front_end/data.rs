//! A slot's data as a front end: z = ifft(Σᵤ hᵤ·xᵤ) again, but the channels are given and the symbols are sought.

use qchest_core::{Complex32, Result, internal::simd};
use qchest_wideband::Transform;

use super::{Step, samples};
use crate::{
    detect::{Detector, Noiseless, Observed},
    parts::{
        adc::Adc,
        message::{LEAST_SLOPE, Message, odds},
    },
    setting::{Load, Setting},
};

/// The step between the ADCs and the symbols of one slot.
pub(crate) struct DataStep<'a, 'b> {
    setting: &'a Setting,
    detector: &'a mut Detector<'b>,
    /// The expected power of the signal in each symbol that is used.
    signals: Vec<f64>,
    transform: Transform,
    observed: Observed<'static>,
    /// The detector's last answer, for each symbol.
    noiseless: Vec<Noiseless>,
}

impl<'a, 'b> DataStep<'a, 'b> {
    pub(crate) fn new(setting: &'a Setting, detector: &'a mut Detector<'b>) -> Self {
        Self {
            setting,
            signals: detector.signal_powers(),
            transform: Transform::new(detector.grid().subcarriers()),
            detector,
            observed: Observed { values: Vec::new().into(), noises: Vec::new() },
            noiseless: Vec::new(),
        }
    }

    /// The values in a symbol.
    fn size(&self) -> usize {
        self.transform.subcarriers() * self.setting.antennas
    }
}

impl Step for DataStep<'_, '_> {
    fn adc(&self) -> Adc {
        Adc::new(self.setting, [self.signals.len(), self.size()], false)
    }

    fn start(&mut self, slot: &[Complex32], _: &Load, adc: &mut Adc) -> Result<()> {
        let (link, size) = (&self.setting.link, self.size());
        let labels: Vec<Complex32> = self
            .detector
            .symbols
            .iter()
            .flat_map(|s| &slot[s * size..][..size])
            .map(|r| r * link.input_scale)
            .collect();
        let noise = f64::from(self.detector.white_noise());
        let model = |(labels, &signal)| {
            samples::linearised(link.receiver.quantizer(), labels, signal, noise)
        };
        adc.start_from(
            &labels,
            &Vec::from_iter(labels.chunks_exact(size).zip(&self.signals).map(model)),
            noise,
        );
        Ok(())
    }

    fn is_direct(&self) -> bool {
        true
    }

    fn towards_priors(&mut self, of_adc: &Message) -> Result<()> {
        self.observed.noises.clone_from(&of_adc.variances);
        let (count, values) = (self.signals.len() * self.size(), self.observed.values.to_mut());
        values.resize(count, Complex32::ZERO);
        samples::to_elements(&self.transform, of_adc, values);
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
        let (Some(out), size) = (to_adc, self.size()) else { return Ok(()) };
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

    fn write(&self, means: &mut [Complex32], variances: &mut [f32]) {
        means.copy_from_slice(&self.observed.values);
        variances.copy_from_slice(&self.observed.noises);
    }
}
