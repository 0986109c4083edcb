//! One Gaussian input through the quantizer: its gain, its output power and its Hermite series.

use std::sync::LazyLock;

use crate::{
    Quantizer,
    adc::normal::{density, tail},
};

/// Odd terms kept of Mehler's series at most.
pub(crate) const MAX_TERMS: usize = 512;

/// The quantizer as a gain and an uncorrelated distortion, for a complex Gaussian input.
#[derive(Debug, Clone, Copy, Default)]
pub struct Linearization {
    /// The variance of the input.
    pub input: f64,
    /// The Bussgang gain B (`eq:Buss_multi`, for any labels).
    pub gain: f64,
    /// The variance of the output (`eq:quant_variance`).
    pub output: f64,
}

impl Linearization {
    /// Linearises `quantizer` for an input of this variance.
    pub fn new(quantizer: &Quantizer, input: f64) -> Self {
        let Some(innermost) = quantizer.labels().get(quantizer.labels().len() / 2) else {
            return Self { input, gain: 1.0, output: input };
        };
        let deviation = (0.5 * input).sqrt();
        let (mut slope, mut power) = (0.0, innermost * innermost);
        for (threshold, below, above) in quantizer.upper_steps() {
            slope += jump(threshold, below, above) * density(threshold / deviation);
            if threshold > 0.0 {
                power += (above * above - below * below) * 2.0 * tail(threshold / deviation);
            }
        }
        Self { input, gain: slope / deviation, output: 2.0 * power }
    }

    /// The variance of the distortion η.
    pub fn distortion(&self) -> f64 {
        (self.output - self.gain * self.gain * self.input).max(0.0)
    }

    /// The noise and distortion together, as a noise variance at the quantizer's input.
    pub fn effective_noise(&self, noise_variance: f64) -> f64 {
        noise_variance + self.distortion() / (self.gain * self.gain).max(f64::MIN_POSITIVE)
    }
}

/// The height of the step at a threshold, together with that at its mirror image.
#[inline]
fn jump(threshold: f64, below: f64, above: f64) -> f64 {
    (above - below) * if threshold > 0.0 { 2.0 } else { 1.0 }
}

/// With hₘ = φ(x)·Heₘ(x)/√(m!) and m = 2k, row k holds the factors of
/// hₘ₊₂ = (x² − 2m − 1)·first·hₘ − second·hₘ₋₂, and then 1/√(m + 1).
static RECURRENCE: LazyLock<[[f64; 3]; MAX_TERMS]> = LazyLock::new(|| {
    std::array::from_fn(|k| {
        let m = 2.0 * k as f64;
        let first = ((m + 1.0) * (m + 2.0)).sqrt().recip();
        [first, (m * (m - 1.0)).abs().sqrt() * first, (m + 1.0).sqrt().recip()]
    })
});

/// Writes c₁, c₃, c₅, …: the quantizer's coefficients in the orthonormal Hermite polynomials of
/// one real part of an input with this complex variance.
#[inline(always)]
pub(crate) fn hermite_coefficients(quantizer: &Quantizer, input: f64, out: &mut [f64]) {
    /// Thresholds whose recurrences run side by side.
    const GROUP: usize = 4;
    let deviation = (0.5 * input).sqrt();
    out.fill(0.0);
    // |hₘ(x)| < e^(−x²/4), so thresholds past nine deviations add nothing.
    let mut steps = quantizer.upper_steps().take_while(|step| step.0 < 9.0 * deviation).peekable();
    while steps.peek().is_some() {
        let (mut square, mut now, mut before) = ([0.0; GROUP], [0.0; GROUP], [0.0; GROUP]);
        for (i, (threshold, below, above)) in steps.by_ref().take(GROUP).enumerate() {
            square[i] = (threshold / deviation).powi(2);
            now[i] = jump(threshold, below, above) * density(threshold / deviation);
        }
        let mut centre = 1.0;
        for (out, [first, second, scale]) in out.iter_mut().zip(RECURRENCE.iter()) {
            *out += ((now[0] + now[2]) + (now[1] + now[3])) * scale;
            for i in 0..GROUP {
                (before[i], now[i]) =
                    (now[i], (square[i] - centre) * first * now[i] - second * before[i]);
            }
            centre += 4.0;
        }
    }
}
