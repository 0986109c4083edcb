//! An input that is partly a steady wave, of any phase, and partly Gaussian.
//!
//! A steady wave clips far more often than a fading one of the same power. It shows itself in that the real and
//! the imaginary part are seldom both small.

use std::f64::consts::TAU;

use qchest_core::{Complex32, internal::row_power};

use super::{
    marginal::Linearization,
    normal::{density, tail},
    quantizer::{Quantizer, Step},
};

/// Phases of the wave, over a whole turn.
const PHASES: usize = 48;
/// The wave has at most this share of the power. The Gaussian rest keeps the sum over so few phases smooth.
pub(crate) const MOST_STEADY: f64 = 0.98;
/// With fewer parts clipped than this share, the envelope hardly matters. Above it, allowing for a wave is worth up
/// to 2.8 dB.
const LEAST_CLIPPED_SHARE: f64 = 0.15;

/// The real part of a wave of power one, at each phase.
fn cosines() -> [f64; PHASES] {
    std::array::from_fn(|i| (TAU * (i as f64 + 0.5) / PHASES as f64).cos())
}

impl Linearization {
    /// For a wave of this power plus a Gaussian of this variance.
    pub(crate) fn with_wave(quantizer: &Quantizer, wave: f64, fading: f64) -> Self {
        let (deviation, cosines) = ((0.5 * fading).sqrt(), cosines());
        let mut mean = quantizer.centre();
        let (mut power, mut cross) = (mean * mean, 0.0);
        for Step { at, below, above, count } in quantizer.steps(wave.sqrt() + 9.0 * deviation) {
            // The second half of the turn mirrors the first.
            for centre in cosines[..PHASES / 2].iter().map(|cosine| wave.sqrt() * cosine) {
                let (distance, weight) =
                    ((at.abs() - centre) / deviation, count / (PHASES / 2) as f64);
                let past = tail(distance);
                mean += weight * (above - below) * past.copysign(at);
                power += weight * (above * above - below * below) * past.copysign(at);
                cross += weight * (above - below) * (centre * past + deviation * density(distance));
            }
        }
        let (input, mean) = (wave + fading, if quantizer.is_symmetric() { 0.0 } else { mean });
        Self { input, gain: 2.0 * cross / input, output: 2.0 * power, mean }
    }

    /// For the input that these outputs imply, unless they are only signs.
    pub fn of_outputs(quantizer: &Quantizer, outputs: &[Complex32]) -> Option<Self> {
        let labels = quantizer.labels();
        match labels.len() {
            0 => return Some(Self::new(quantizer, row_power(outputs))),
            2 => return None,
            _ => {}
        }
        // Outputs that all lie in the innermost or the outermost cells count as if one did not.
        let powers = || labels.iter().map(|label| 2.0 * label * label);
        let one = (labels[1] - labels[0]).powi(2) / outputs.len() as f64;
        let output = row_power(outputs)
            .max(powers().fold(f64::MAX, f64::min) + one)
            .min(powers().fold(0.0, f64::max) - one);
        let fading = Self::with_output(quantizer, output);
        Some(if quantizer.is_fine() {
            fading
        } else {
            steadier(quantizer, outputs, fading.input).unwrap_or(fading)
        })
    }
}

/// The input that clips as these outputs do, if they show a wave. It is below the `fading` one's power.
fn steadier(quantizer: &Quantizer, outputs: &[Complex32], fading: f64) -> Option<Linearization> {
    let thresholds = quantizer.thresholds();
    let (low, high, count) =
        (thresholds[0], thresholds[thresholds.len() - 1], outputs.len() as f64);
    let is_inner = |x: f32| f64::from(low < f64::from(x) && f64::from(x) < high);
    let one = outputs.iter().map(|r| is_inner(r.re) + is_inner(r.im)).sum::<f64>() / (2.0 * count);
    let both = outputs.iter().map(|r| is_inner(r.re) * is_inner(r.im)).sum::<f64>() / count;
    // A standard error is put down to chance.
    let both = both + one * (1.0 - one) / count.sqrt();
    if one > 1.0 - LEAST_CLIPPED_SHARE || both >= one * one {
        return None;
    }

    let cosines = cosines();
    let inner = |steady: f64, input: f64| {
        let (amplitude, deviation) =
            ((steady * input).sqrt(), (0.5 * (1.0 - steady) * input).sqrt());
        cosines.map(|cosine| {
            tail((low - amplitude * cosine) / deviation)
                - tail((high - amplitude * cosine) / deviation)
        })
    };
    let input = |steady: f64| {
        let is_too_weak =
            |log: f64| inner(steady, fading * log.exp()).iter().sum::<f64>() > one * PHASES as f64;
        fading * bisect(-2.0, 0.5, is_too_weak).exp()
    };
    let steady = bisect(0.0, MOST_STEADY, |steady| {
        let real = inner(steady, input(steady));
        (0..PHASES).map(|i| real[i] * real[(i + PHASES / 4) % PHASES]).sum::<f64>()
            > both * PHASES as f64
    });
    let input = input(steady);
    Some(Linearization::with_wave(quantizer, steady * input, (1.0 - steady) * input))
}

/// Where `is_below` turns false.
pub(crate) fn bisect(mut low: f64, mut high: f64, is_below: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..9 {
        let middle = 0.5 * (low + high);
        if is_below(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    0.5 * (low + high)
}

#[cfg(test)]
mod tests {
    use qchest_core::{
        Complex64, Seed,
        internal::{random, widen},
    };

    use super::*;
    use crate::Bits;

    #[test]
    fn outputs_give_back_the_power_and_the_gain_of_any_envelope() {
        let mut rng = random::rng(Seed::new(0));
        for (bits, steady, power) in
            [(2, 0.0, 1.0), (2, 0.9, 1.0), (2, 0.8, 2.5), (3, 0.9, 5.0), (3, 0.0, 5.0f64)]
        {
            let quantizer = Quantizer::uniform(Bits::new(bits).unwrap(), 1.0).unwrap();
            let draw = |t: u32| {
                Complex64::cis(t.into()) * (steady * power).sqrt()
                    + random::complex_normal(&mut rng) * ((1.0 - steady) * power).sqrt()
            };
            let inputs: Vec<_> = (0..200_000).map(draw).collect();
            let outputs: Vec<_> = inputs.iter().map(|&x| quantizer.quantize(x)).collect();
            let cross: f64 =
                inputs.iter().zip(&outputs).map(|(x, &r)| (x.conj() * widen(r)).re).sum();
            let found = Linearization::of_outputs(&quantizer, &outputs).unwrap();
            let ratios = [
                found.input / power,
                found.gain * power * 200_000.0 / cross,
                found.output / row_power(&outputs),
            ];
            assert!(
                ratios.iter().all(|ratio| (ratio - 1.0).abs() < 0.05),
                "{bits}, {steady}, {power}: {ratios:?}"
            );
        }
    }
}
