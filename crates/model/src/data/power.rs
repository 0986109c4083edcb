//! The channel power behind observations.

use qchest_core::{
    Progress, SampleSource,
    internal::{row_power, stream, widen},
};
use qchest_quant::{Quantizer, internal::Envelope};

use crate::{Advice, ReceiverDesign, Result};

/// The power that gain control implies may lie outside what the observations allow by this factor, about 1 dB.
const POWER_SLACK: f64 = 1.25;

/// Infers the mean power per antenna of the channels behind (T, N·P) `observations`, which hold the
/// labels of `quantizer` and were made at `snr_db`. The note says how.
///
/// Under gain control the step implies the power, and is believed. A coarse quantizer's output says
/// little more: steady channels seem several times too strong in it, and channels with path loss
/// or unequal antennas too weak. Only if no such channels could have the implied power, or if the levels are fixed, is
/// it taken from the output.
///
/// ```
/// use qchest_core::{Geometry, Seed};
/// use qchest_model::{Generator, ReceiverDesign, infer_power};
/// use qchest_quant::Bits;
///
/// // Channels with an amplitude of 10⁻³ have a power of 10⁻⁶.
/// let channels = Generator::three_gpp(Geometry::linear(8)?, 1)?.generate(500, Seed::new(0))?.scaled(1e-3)?;
/// let design = ReceiverDesign::default();
/// let receiver = design.receiver(Bits::new(3)?, 10.0, 1e-6)?;
/// let observations = receiver.observe(&channels, Seed::new(1))?;
/// let (power, _note) = infer_power(&observations, receiver.quantizer(), &design, 10.0, &())?;
/// assert!((power / 1e-6 - 1.0).abs() < 0.01);
/// # Ok::<(), qchest_model::Error>(())
/// ```
pub fn infer_power(
    observations: &dyn SampleSource,
    quantizer: &Quantizer,
    design: &ReceiverDesign,
    snr_db: f64,
    progress: &dyn Progress,
) -> Result<(f64, Advice)> {
    let unit = design.receiver(quantizer.bits(), snr_db, 1.0)?;
    let unit_input = unit.pilots().mean_power() + unit.noise_variance();
    let found = |power: f64, witness: &str| {
        let note = format!(
            "the observations' {witness} implies a channel power of {power:.4e}; power=P overrides it"
        );
        Ok((power, Advice::Note(note)))
    };
    if quantizer.keeps_only_signs() {
        let note = "signs carry no power, so the channels are taken to have a power of 1; power=P overrides it";
        return Ok((1.0, Advice::Note(note.into())));
    }
    let (Some(step), Some(unit_step)) = (quantizer.step(), unit.quantizer().step()) else {
        return found(stream::power(observations, progress)? / unit_input, "variance");
    };
    let fading = Envelope::gaussian(quantizer);
    let count = observations.count() as f64;
    let mut entries = vec![0.0; observations.width()];
    let mut by_row = 0.0;
    for block in stream::blocks(observations, progress) {
        for row in block?.1.rows() {
            by_row += fading.variance(row_power(row)) / count;
            entries.iter_mut().zip(row).for_each(|(sum, &r)| *sum += widen(r).norm_sqr() / count);
        }
    }
    let width = entries.len() as f64;
    let output = entries.iter().sum::<f64>() / width;
    let by_entry = entries.iter().map(|&power| fading.variance(power)).sum::<f64>() / width;
    let gaussian = fading.variance(output);
    let steady = Envelope::steady(quantizer, 0.0).variance(output);
    // Overload hides power in the strong rows and in the strong antennas.
    let most = gaussian.max(steady).max(by_row * by_entry / gaussian);
    let implied = (step / unit_step).powi(2);
    let allowed = gaussian.min(steady) / POWER_SLACK..most * POWER_SLACK;
    if !design.adc.is_fixed() && allowed.contains(&(implied * unit_input)) {
        return found(implied, "step");
    }
    found(gaussian / unit_input, "variance")
}
