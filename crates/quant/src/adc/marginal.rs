//! One Gaussian input through the quantizer: its gain, its output power and its Hermite series.

use std::sync::LazyLock;

use crate::{
    Quantizer,
    adc::normal::{density, tail},
    adc::quantizer::Step,
};

/// Terms of each parity that are kept of Mehler's series, at most.
pub(crate) const MAX_TERMS: usize = 512;
/// |hₘ(x)| < e^(−x²/4), so thresholds past this many deviations add nothing to a coefficient.
const REACH_IN_DEVIATIONS: f64 = 9.0;

/// The quantizer as a gain and an uncorrelated distortion, for a complex Gaussian input.
#[derive(Debug, Clone, Copy, Default)]
pub struct Linearization {
    /// The variance of the input.
    pub input: f64,
    /// The Bussgang gain B (`eq:Buss_multi`, for any labels).
    pub gain: f64,
    /// The power of the output (`eq:quant_variance`), its mean included.
    pub output: f64,
    /// The mean of each part of the output; zero if the quantizer is symmetric.
    pub mean: f64,
}

impl Linearization {
    /// Linearises `quantizer` for an input of this variance.
    pub fn new(quantizer: &Quantizer, input: f64) -> Self {
        if quantizer.is_unquantized() {
            return Self { input, gain: 1.0, output: input, mean: 0.0 };
        }
        let deviation = (0.5 * input).sqrt();
        if quantizer.only_clips(deviation) {
            return Self::clipped(quantizer, input);
        }
        let mut slope = 0.0;
        let mut mean = quantizer.centre();
        let mut power = mean * mean;
        // The normal density underflows at 38 deviations.
        for Step { at, below, above, count } in quantizer.steps(38.0 * deviation) {
            slope += count * (above - below) * density(at / deviation);
            // The probability of lying past the threshold, as seen from just below zero.
            let past = match at {
                0.0 => 0.5,
                _ => count * tail(at.abs() / deviation).copysign(at),
            };
            mean += (above - below) * past;
            power += (above * above - below * below) * past;
        }
        let mean = if quantizer.is_symmetric() { 0.0 } else { mean };
        Self { input, gain: slope / deviation, output: 2.0 * power, mean }
    }

    /// The input clipped at the outer labels, plus a uniform error in between.
    fn clipped(quantizer: &Quantizer, input: f64) -> Self {
        let deviation = (0.5 * input).sqrt();
        let [a, b] = outer_labels(quantizer, deviation);
        let inside = 1.0 - tail(-a) - tail(b);
        let mean = a * tail(-a) + b * tail(b) + density(a) - density(b);
        let power = a * a * tail(-a) + b * b * tail(b) + inside + a * density(a) - b * density(b);
        let rounding = inside * quantizer.step().unwrap_or(0.0).powi(2) / 6.0;
        Self { input, gain: inside, output: input * power + rounding, mean: deviation * mean }
    }

    /// The linearisation at the input variance that gives this output power, by bisection.
    pub fn with_output(quantizer: &Quantizer, output: f64) -> Self {
        let (mut low, mut high) = (output.ln() - 16.0, output.ln() + 10.0);
        for _ in 0..32 {
            let middle = 0.5 * (low + high);
            if Self::new(quantizer, middle.exp()).output < output {
                low = middle;
            } else {
                high = middle;
            }
        }
        Self::new(quantizer, high.exp())
    }

    /// The variance of the distortion η.
    pub fn distortion(&self) -> f64 {
        (self.output - self.gain * self.gain * self.input).max(0.0)
    }

    /// The variance of the distortion about its mean, as seen at the quantizer's input.
    pub fn distortion_at_input(&self) -> f64 {
        (self.distortion() - 2.0 * self.mean.powi(2)).max(0.0)
            / self.gain.powi(2).max(f64::MIN_POSITIVE.sqrt())
    }

    /// The noise and distortion together, as a noise variance at the quantizer's input.
    pub fn effective_noise(&self, noise_variance: f64) -> f64 {
        noise_variance + self.distortion() / (self.gain * self.gain).max(f64::MIN_POSITIVE)
    }
}

/// The lowest and the highest label, in deviations.
fn outer_labels(quantizer: &Quantizer, deviation: f64) -> [f64; 2] {
    let labels = quantizer.labels();
    [labels[0], labels[labels.len() - 1]].map(|label| label / deviation)
}

/// With hₘ = φ(x)·Heₘ(x)/√(m!), for even and for odd m: the factors of
/// hₘ₊₂ = (x² − 2m − 1)·first·hₘ − second·hₘ₋₂, and then 1/√(m + 1).
static RECURRENCES: LazyLock<[[[f64; 3]; MAX_TERMS]; 2]> = LazyLock::new(|| {
    [0.0, 1.0].map(|parity| {
        std::array::from_fn(|k| {
            let m = 2.0 * k as f64 + parity;
            let first = ((m + 1.0) * (m + 2.0)).sqrt().recip();
            [first, (m * (m - 1.0)).abs().sqrt() * first, (m + 1.0).sqrt().recip()]
        })
    })
});

/// Writes the quantizer's coefficients in the orthonormal Hermite polynomials of one real part of
/// its input: c₁, c₃, c₅, …, or with `EVEN` c₀, c₂, c₄, …. A symmetric quantizer has no even ones.
#[inline(always)]
pub(crate) fn hermite_coefficients<const EVEN: bool>(
    quantizer: &Quantizer,
    input: &Linearization,
    out: &mut [f64],
) {
    /// Thresholds whose recurrences run side by side.
    const GROUP: usize = 4;
    let deviation = (0.5 * input.input).sqrt();
    out.fill(0.0);
    out[0] = if EVEN { input.mean } else { 0.0 };
    if quantizer.only_clips(deviation) {
        return clipped_coefficients(quantizer, input, usize::from(!EVEN), out);
    }
    // A step at x adds its height times hₙ₋₁(x)/√n to cₙ.
    let parity = usize::from(EVEN);
    let mut steps = quantizer.steps(REACH_IN_DEVIATIONS * deviation).peekable();
    while steps.peek().is_some() {
        let (mut square, mut now, mut before) = ([0.0; GROUP], [0.0; GROUP], [0.0; GROUP]);
        for (i, Step { at, below, above, count }) in steps.by_ref().take(GROUP).enumerate() {
            let x = at / deviation;
            square[i] = x * x;
            now[i] = count * (above - below) * density(x) * if EVEN { x } else { 1.0 };
        }
        let mut centre = 1.0 + 2.0 * parity as f64;
        for (out, [first, second, scale]) in out[parity..].iter_mut().zip(&RECURRENCES[parity]) {
            *out += ((now[0] + now[2]) + (now[1] + now[3])) * scale;
            for i in 0..GROUP {
                let next = (square[i] - centre) * first * now[i] - second * before[i];
                before[i] = now[i];
                now[i] = next;
            }
            centre += 4.0;
        }
    }
}

/// Clipping at a and b has cₙ = σ·(hₙ₋₂(a) − hₙ₋₂(b))/√(n(n − 1)) from n = 2 up. `out` starts at
/// n = `first`.
fn clipped_coefficients(
    quantizer: &Quantizer,
    input: &Linearization,
    first: usize,
    out: &mut [f64],
) {
    let deviation = (0.5 * input.input).sqrt();
    out[0] = if first == 0 { input.mean } else { deviation * input.gain };
    for (x, sign) in outer_labels(quantizer, deviation).into_iter().zip([1.0, -1.0]) {
        let mut now = density(x);
        let mut before = 0.0;
        for n in 2..2 * out.len() {
            let m = (n - 2) as f64;
            if n % 2 == first {
                out[n / 2] += sign * deviation * now / ((m + 1.0) * (m + 2.0)).sqrt();
            }
            let next = (x * now - m.sqrt() * before) / (m + 1.0).sqrt();
            before = now;
            now = next;
        }
    }
}
