//! Scalar quantizers.

use std::f64::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex32, Complex64, Error, Result,
    internal::{check, narrow},
};

use crate::{Bits, adc::lloyd_max};

/// Δ* for 1 to 16 bits: the best uniform step for a standard normal input. Those up to 8 bits are
/// from Max (1960); the others minimise Δ²/12 plus the error of clipping.
const STANDARD_STEPS: [f64; 16] = [
    1.596, 0.9957, 0.5860, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308, 0.0165, 8.785e-3, 4.650e-3,
    2.448e-3, 1.284e-3, 6.705e-4, 3.491e-4, 1.812e-4,
];
/// A quantizer with more labels than this is fine.
const MOST_COARSE: usize = 256;

/// A scalar quantizer Q, applied to real and imaginary parts alike.
///
/// The named designs give one-bit quantizers the labels ±1/√2, whatever the input.
///
/// ```
/// use qchest_core::{Complex32, Complex64};
/// use qchest_quant::{Bits, Quantizer};
///
/// let adc = Quantizer::with_step(Bits::new(2)?, 1.0)?;
/// assert_eq!(adc.quantize(Complex64::new(0.2, -7.0)), Complex32::new(0.5, -1.5));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Quantizer {
    thresholds: Vec<f64>,
    labels: Vec<f64>,
    /// Whether thresholds and labels mirror about zero.
    symmetric: bool,
    /// Whether it is fine, with evenly spaced labels and thresholds midway between them.
    fine_uniform: bool,
}

/// A threshold, with the labels below and above it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Step {
    pub(crate) at: f64,
    pub(crate) below: f64,
    pub(crate) above: f64,
    /// Two if it also stands for its mirror image, and otherwise one.
    pub(crate) count: f64,
}

impl Quantizer {
    /// Passes its input unchanged.
    pub fn unquantized() -> Self {
        Self { thresholds: Vec::new(), labels: Vec::new(), symmetric: true, fine_uniform: false }
    }

    /// The paper's uniform quantizer (`eq:step_uniform`), set for a complex input of this
    /// variance: the channel power plus the noise variance.
    pub fn uniform(bits: Bits, input_variance: f64) -> Result<Self> {
        check::positive("input variance", input_variance)?;
        let standard = bits.finite().map_or(1.0, |bits| STANDARD_STEPS[usize::from(bits) - 1]);
        Self::with_step(bits, standard * (0.5 * input_variance).sqrt())
    }

    /// The uniform mid-rise quantizer with the step Δ, in the channels' units.
    pub fn with_step(bits: Bits, step: f64) -> Result<Self> {
        check::positive("step", step)?;
        Self::design(bits, |cells| (0..cells).map(|i| (i as f64 + 0.5) * step).collect())
    }

    /// The mid-tread quantizer with the step Δ, in the channels' units. It rounds to the
    /// two's-complement codes −2ᴮ⁻¹ to 2ᴮ⁻¹ − 1, so it needs two or more bits.
    pub fn mid_tread(bits: Bits, step: f64) -> Result<Self> {
        check::positive("step", step)?;
        let Some(bits) = bits.finite() else { return Ok(Self::unquantized()) };
        check::within("number of bits of a mid-tread quantizer", bits.into(), 2.0, 16.0)?;
        let half = 1 << (bits - 1);
        Self::with_labels((-half..half).map(|code: i32| f64::from(code) * step).collect())
    }

    /// The Lloyd–Max quantizer of up to 8 bits for a complex Gaussian input of this variance.
    pub fn lloyd_max(bits: Bits, input_variance: f64) -> Result<Self> {
        check::count(
            "number of bits of a Lloyd–Max quantizer",
            bits.finite().unwrap_or(1).into(),
            8,
        )?;
        check::positive("input variance", input_variance)?;
        let deviation = (0.5 * input_variance).sqrt();
        Self::design(bits, |cells| {
            lloyd_max::positive_labels(cells).iter().map(|label| label * deviation).collect()
        })
    }

    /// Any quantizer: 2 to 65,536 increasing `labels`, and the finite `thresholds` between
    /// them. An input on a threshold takes the label above it.
    pub fn new(thresholds: Vec<f64>, labels: Vec<f64>) -> Result<Self> {
        check::within("number of labels", labels.len() as f64, 2.0, 65_536.0)?;
        check::length("the number of thresholds (labels − 1)", labels.len() - 1, thresholds.len())?;
        increasing("thresholds", &thresholds)?;
        increasing("labels", &labels)?;
        let step = labels[1] - labels[0];
        let is_even = |(i, threshold): (usize, &f64)| {
            let errors =
                [threshold - labels[i], labels[i + 1] - threshold].map(|half| half / step - 0.5);
            errors.iter().all(|error| error.abs() < 1e-6)
        };
        let fine_uniform = labels.len() > MOST_COARSE && thresholds.iter().enumerate().all(is_even);
        Ok(match (mirrored(&thresholds), mirrored(&labels)) {
            (Some(thresholds), Some(labels)) => {
                Self { thresholds, labels, symmetric: true, fine_uniform }
            }
            _ => Self { thresholds, labels, symmetric: false, fine_uniform },
        })
    }

    /// The quantizer with thresholds midway between these labels.
    fn with_labels(labels: Vec<f64>) -> Result<Self> {
        Self::new(labels.windows(2).map(|pair| 0.5 * (pair[0] + pair[1])).collect(), labels)
    }

    /// The quantizer with the given positive labels, and thresholds midway between labels.
    fn design(bits: Bits, positive: impl FnOnce(usize) -> Vec<f64>) -> Result<Self> {
        let positive = match bits.finite() {
            None => return Ok(Self::unquantized()),
            Some(1) => vec![FRAC_1_SQRT_2],
            Some(bits) => positive(1 << (bits - 1)),
        };
        Self::with_labels(positive.iter().rev().map(|l| -l).chain(positive.clone()).collect())
    }

    /// The gap between the two labels at or next above the centre; none if unquantized.
    pub fn step(&self) -> Option<f64> {
        let half = self.labels.len() / 2;
        (half > 0).then(|| self.labels[half] - self.labels[half - 1])
    }

    /// The thresholds τ, without the infinite ones. Empty if unquantized.
    pub fn thresholds(&self) -> &[f64] {
        &self.thresholds
    }

    /// The labels ℓ. Empty if unquantized.
    pub fn labels(&self) -> &[f64] {
        &self.labels
    }

    /// The bits that it takes to number the labels.
    pub fn bits(&self) -> Bits {
        Bits::new(self.labels.len().next_power_of_two().ilog2() as u8).unwrap_or(Bits::INFINITE)
    }

    /// The same design for an input `factor` times as large. One-bit quantizers do not change.
    pub fn scaled(&self, factor: f64) -> Result<Self> {
        check::positive("scale factor", factor)?;
        Ok(if self.keeps_only_signs() { self.clone() } else { self.stretched(factor) })
    }

    /// The same design for an input of power one, if this one serves an input of `input_variance`.
    pub fn for_unit_input(&self, input_variance: f64) -> Result<Self> {
        self.scaled(input_variance.sqrt().recip())
    }

    /// Q(y).
    #[inline]
    pub fn quantize(&self, input: Complex64) -> Complex32 {
        if self.is_unquantized() {
            return narrow(input);
        }
        narrow(Complex64::new(self.labels[self.cell(input.re)], self.labels[self.cell(input.im)]))
    }

    /// Fails for a quantizer whose output nothing can be learnt from.
    #[doc(hidden)]
    pub fn require_amplitudes(&self) -> Result<()> {
        if !self.keeps_only_signs() {
            return Ok(());
        }
        Err(Error::Unsupported(
            "one-bit observations keep only signs, so the variances, and with them the split \
             between channel and noise, cannot be learnt from them; use observations of 2 or more \
             bits, or a mixture, which takes all antennas to have one power"
                .into(),
        ))
    }

    /// The quantizer that an input meets if this `offset` is added to it first.
    pub(super) fn behind(&self, offset: f64) -> Result<Self> {
        if offset == 0.0 || self.is_unquantized() {
            return Ok(self.clone());
        }
        Self::new(self.thresholds.iter().map(|at| at - offset).collect(), self.labels.clone())
    }

    pub(crate) fn stretched(&self, factor: f64) -> Self {
        let scale = |values: &[f64]| values.iter().map(|x| x * factor).collect();
        Self { thresholds: scale(&self.thresholds), labels: scale(&self.labels), ..*self }
    }

    #[doc(hidden)]
    pub fn is_unquantized(&self) -> bool {
        self.labels.is_empty()
    }

    /// Whether it has one bit, with its threshold at zero and labels of one size.
    pub fn keeps_only_signs(&self) -> bool {
        self.labels.len() == 2 && self.symmetric
    }

    pub(crate) fn is_symmetric(&self) -> bool {
        self.symmetric
    }

    pub(crate) fn is_fine(&self) -> bool {
        self.labels.len() > MOST_COARSE
    }

    /// Whether an input with this deviation per part spans so many even steps that the quantizer
    /// only clips it and adds a uniform error.
    pub(crate) fn only_clips(&self, deviation: f64) -> bool {
        self.fine_uniform && deviation > 4.0 * (self.labels[1] - self.labels[0])
    }

    /// The label of an input just below zero.
    pub(crate) fn centre(&self) -> f64 {
        self.labels[self.thresholds.partition_point(|&threshold| threshold < 0.0)]
    }

    #[inline]
    fn cell(&self, x: f64) -> usize {
        self.thresholds.partition_point(|&threshold| threshold <= x)
    }

    /// The lower and the upper end of a cell.
    pub(crate) fn edges(&self, cell: usize) -> [f64; 2] {
        let low = cell.checked_sub(1).map_or(f64::NEG_INFINITY, |below| self.thresholds[below]);
        [low, self.thresholds.get(cell).copied().unwrap_or(f64::INFINITY)]
    }

    /// The index of the label nearest to an output value.
    #[inline]
    pub(crate) fn level(&self, output: f64) -> usize {
        nearest(&self.labels, output)
    }

    /// The thresholds within `reach` of zero. Of a symmetric quantizer, only those from zero up.
    #[inline]
    pub(crate) fn steps(&self, reach: f64) -> impl Iterator<Item = Step> + Clone {
        let first = match self.symmetric {
            true => self.thresholds.len() / 2,
            false => self.thresholds.partition_point(|&threshold| threshold < -reach),
        };
        let step = |i: usize| {
            let at = self.thresholds[i];
            let count = if self.symmetric && at > 0.0 { 2.0 } else { 1.0 };
            Step { at, below: self.labels[i], above: self.labels[i + 1], count }
        };
        (first..self.thresholds.len()).map(step).take_while(move |step| step.at < reach)
    }
}

/// The index of the entry of the increasing, non-empty `levels` that is nearest to `x`.
#[inline]
pub(crate) fn nearest(levels: &[f64], x: f64) -> usize {
    let above = levels.partition_point(|&level| level < x).min(levels.len() - 1);
    let below = above.saturating_sub(1);
    if x - levels[below] < levels[above] - x { below } else { above }
}

fn increasing(name: &'static str, values: &[f64]) -> Result<()> {
    if values.iter().all(|x| (*x as f32).is_finite()) && values.is_sorted_by(|a, b| a < b) {
        return Ok(());
    }
    Err(Error::invalid(name, "they must be finite and strictly increasing"))
}

/// If `values` mirror about zero, the same with rounding removed from the mirror.
fn mirrored(values: &[f64]) -> Option<Vec<f64>> {
    let size = values[values.len() - 1].abs();
    let pairs = || values.iter().zip(values.iter().rev());
    pairs()
        .all(|(a, b)| (a + b).abs() <= 1e-6 * size)
        .then(|| pairs().map(|(a, b)| 0.5 * (a - b)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_definition() {
        let two = Quantizer::with_step(Bits::new(2).unwrap(), 2.0).unwrap();
        assert_eq!(two.quantize(Complex64::new(0.0, -2.1)), Complex32::new(1.0, -3.0));
        assert_eq!(two.quantize(Complex64::new(2.0, -2.0)), Complex32::new(3.0, -1.0));
        let rounding = Quantizer::mid_tread(Bits::new(2).unwrap(), 2.0).unwrap();
        assert_eq!(rounding.quantize(Complex64::new(-0.9, 9.0)), Complex32::new(0.0, 2.0));
        assert_eq!(rounding.quantize(Complex64::new(-1.1, -9.0)), Complex32::new(-2.0, -4.0));
        for bits in (1..=8).map(|b| Bits::new(b).unwrap()).chain([Bits::INFINITE]) {
            assert_eq!(Quantizer::lloyd_max(bits, 1.0).unwrap().bits(), bits);
        }
    }

    #[test]
    fn refuses_bad_designs() {
        assert!(Quantizer::mid_tread(Bits::new(1).unwrap(), 1.0).is_err());
        assert!(Quantizer::new(vec![0.0], vec![1.0, -1.0]).is_err());
        assert!(Quantizer::new(vec![], vec![]).is_err());
        assert!(Quantizer::new(vec![0.0], vec![f64::NAN, 1.0]).is_err());
        assert!(Quantizer::with_step(Bits::new(2).unwrap(), 0.0).is_err());
    }
}
