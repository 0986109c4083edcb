//! From a slot's samples to the labels of its ADCs, whose gain may change from slot to slot.

use qchest_core::{Complex32, Error, Result, Samples as Rows};
use qchest_quant::{Bits, Levels, Quantizer};
use qchest_wideband::Transform;

use crate::{Domain, SlotConfig};

/// A finer ADC's rounding counts as noise.
const MOST_COARSE_BITS: u8 = 8;
/// Values that are nearer than this share of the largest are one, as after an FFT and its inverse.
const SAME_WITHIN: f32 = 5e-4;
/// A value lies on a level if it is within this share of a step.
const ON_LEVEL_WITHIN: f32 = 0.05;
/// The nearest two values are at most so many steps apart, as in a short slot behind 8 bits.
const MOST_STEPS_APART: u8 = 6;
/// The step is sought among so many values.
const SEARCHED_PARTS: usize = 4096;

/// A worker's copy of a slot: its resource elements, or behind ADCs their labels in time.
#[derive(Default)]
pub(crate) struct Samples {
    /// (S, F, N).
    pub(crate) values: Vec<Complex32>,
    /// Each symbol's, if it has been made linear.
    pub(super) distortions: Vec<f32>,
    pub(super) transform: Option<Transform>,
}

/// The FFT of so many subcarriers, which is kept.
pub(super) fn transform(kept: &mut Option<Transform>, subcarriers: usize) -> &mut Transform {
    kept.take_if(|known| known.subcarriers() != subcarriers);
    kept.get_or_insert_with(|| Transform::new(subcarriers))
}

/// Whether the ADCs are coarse enough to count.
pub(crate) fn is_coarse(config: &SlotConfig) -> bool {
    match &config.quantizer {
        Some(quantizer) => !quantizer.is_unquantized(),
        None => config.bits.finite().is_some_and(|bits| bits <= MOST_COARSE_BITS),
    }
}

impl Samples {
    /// Copies at least these `symbols` of a slot, and gives their quantizer.
    pub(crate) fn take(
        &mut self,
        slot: &[Complex32],
        symbols: &[usize],
        [subcarriers, antennas]: [usize; 2],
        config: &SlotConfig,
    ) -> Result<Quantizer> {
        let is_coarse = is_coarse(config);
        let (size, is_in_time) = (subcarriers * antennas, config.domain == Domain::Time);
        let has_levels = is_coarse || (is_in_time && config.bits.finite().is_some());
        self.values.resize(slot.len(), Complex32::ZERO);
        let all = self.values.chunks_exact_mut(size).zip(slot.chunks_exact(size)).enumerate();
        all.filter(|(s, _)| has_levels || symbols.binary_search(s).is_ok())
            .for_each(|(_, (to, from))| to.copy_from_slice(from));
        if is_coarse && !is_in_time {
            let transform = transform(&mut self.transform, subcarriers);
            self.values.chunks_exact_mut(size).for_each(|symbol| transform.to_time(symbol));
        }
        let quantizer = match &config.quantizer {
            _ if !has_levels => Quantizer::unquantized(),
            Some(quantizer) => {
                let rows = Rows::new(std::mem::take(&mut self.values), antennas)?;
                self.values = Levels::exact(quantizer).decode(rows)?.into_vec();
                quantizer.clone()
            }
            None => decode(&mut self.values, antennas, config.bits)?,
        };
        Ok(quantizer)
    }
}

/// Replaces the (samples, N) outputs of uniform ADCs by labels at their own scale, and gives the quantizer that made them.
fn decode(values: &mut [Complex32], antennas: usize, bits: Bits) -> Result<Quantizer> {
    let parts: &mut [f32] = bytemuck::cast_slice_mut(values);
    let is_fine = bits.finite().is_none_or(|bits| bits > MOST_COARSE_BITS);
    let are_whole = parts.iter().all(|x| x.fract() == 0.0);
    if is_fine && !are_whole {
        return Ok(Quantizer::unquantized());
    }
    let refusal = || {
        Error::OffLevels(format!(
            "they are not evenly spaced in time, as those of {bits}-bit ADCs are; check the bits and the domain"
        ))
    };
    let step = if is_fine { 1.0 } else { step(parts).ok_or_else(refusal)? };
    parts.iter_mut().for_each(|x| *x = (2.0 * *x / step).round());
    // Even multiples of half a step are codes. If the step is no whole number, they are the labels of ADCs that round.
    let has_zero = parts.iter().all(|x| x % 2.0 == 0.0);
    parts.iter_mut().filter(|_| has_zero).for_each(|x| *x *= 0.5);
    let rounds = has_zero && !are_whole && bits.finite() > Some(1);
    let declared = if rounds {
        Quantizer::mid_tread(bits, step.into())?
    } else {
        Quantizer::with_step(bits, step.into())?
    };
    let mut coding = qchest_quant::Coding::default();
    coding.codes = (!has_zero).then_some(qchest_quant::Codes::Odd);

    let codes = Rows::new(values.into(), antennas)?;
    let levels = Levels::detect_with(&codes, &declared, None, coding)?;
    // Signs have labels of a fixed size.
    let scale =
        if declared.keeps_only_signs() { step * std::f32::consts::FRAC_1_SQRT_2 } else { 1.0 };
    values
        .iter_mut()
        .zip(levels.decode(codes)?.as_slice())
        .for_each(|(value, label)| *value = label * scale);
    Ok(if is_fine { Quantizer::unquantized() } else { levels.quantizer().clone() })
}

/// The largest step of which all values are whole multiples, or all are odd halves.
fn step(parts: &[f32]) -> Option<f32> {
    let largest = parts.iter().fold(0.0, |top: f32, x| top.max(x.abs()));
    let mut some: Vec<f32> =
        parts.iter().copied().step_by((parts.len() / SEARCHED_PARTS) | 1).collect();
    some.sort_unstable_by(f32::total_cmp);
    let gaps =
        some.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > SAME_WITHIN * largest);
    let nearest = gaps.reduce(f32::min).unwrap_or(2.0 * largest);
    (1..=MOST_STEPS_APART).find_map(|apart| {
        let halves = (2.0 * largest * f32::from(apart) / nearest).round();
        let step = 2.0 * largest / halves;
        let is_on_level = |x: &f32| {
            let above_lowest = (x + largest) / step;
            (above_lowest - above_lowest.round()).abs() < ON_LEVEL_WITHIN
        };
        (halves > 0.0 && parts.iter().all(is_on_level)).then_some(step)
    })
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    #[test]
    fn labels_and_codes_at_any_scale_give_the_same_cells() {
        let mut rng = random::rng(Seed::new(0));
        let inputs: Vec<_> = (0..600).map(|_| random::complex_normal(&mut rng)).collect();
        for bits in [1, 2, 4, 8] {
            let adc = Quantizer::uniform(Bits::new(bits).unwrap(), 1.0).unwrap();
            let (step, half) = (adc.step().unwrap() as f32, f32::from(1u8 << (bits - 1)));
            let steps: Vec<Complex32> = inputs.iter().map(|&x| adc.quantize(x) / step).collect();
            // As labels in two units; as odd, signed, offset and left-justified codes.
            for (scale, shift) in [
                (1e-6, 0.0),
                (3e4 * step, 0.0),
                (2.0, 0.0),
                (1.0, -0.5),
                (1.0, half - 0.5),
                (16.0, -0.5),
            ] {
                let mut values: Vec<_> =
                    steps.iter().map(|x| (x + Complex32::new(shift, shift)) * scale).collect();
                values
                    .iter_mut()
                    .filter(|_| scale.fract() == 0.0)
                    .for_each(|x| *x = Complex32::new(x.re.round(), x.im.round()));
                let found = decode(&mut values, 4, adc.bits()).unwrap();
                let slack = if bits == 8 && shift != 0.0 { 0.75 } else { 1e-3 };
                assert_eq!(found.bits(), adc.bits());
                assert!(
                    values.iter().zip(&steps).all(|(a, b)| (a / scale - b).norm() < slack),
                    "{bits}, {scale}, {shift}"
                );
            }
            let mut unquantized: Vec<_> =
                inputs.iter().map(|x| Complex32::new(x.re as f32, x.im as f32)).collect();
            assert!(matches!(decode(&mut unquantized, 4, adc.bits()), Err(Error::OffLevels(_))));
        }
    }
}
