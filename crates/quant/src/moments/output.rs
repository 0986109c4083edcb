//! The second moments of the quantizer's output, entry by entry, under each [`Moments`] model.
//!
//! They are taken about zero. An asymmetric quantizer's output has a mean and even harmonics, which
//! add to the real part of each entry only; the estimator stays linear in r.

use std::f64::consts::FRAC_2_PI;

use qchest_core::{Complex64, internal::simd};

use crate::{
    Moments, Quantizer, Receiver,
    adc::marginal::{Linearization, MAX_TERMS, hermite_coefficients},
};

/// Mehler's series is cut where the rest is below this share of the distortion.
const SERIES_TOLERANCE: f32 = 1e-5;

/// The quantizer's effect on a set of jointly Gaussian inputs. It allocates only when made.
pub(crate) struct OutputLaw<'a> {
    quantizer: &'a Quantizer,
    rule: Rule,
    inputs: Vec<Linearization>,
    /// The paper's single gain ρ.
    common_gain: f64,
    /// Room for `MAX_TERMS` Hermite coefficients per input, of which `known` are filled in.
    series: Vec<f64>,
    /// The same for the even coefficients, if the quantizer has any.
    even_series: Vec<f64>,
    known: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Arcsine,
    Multibit(Moments),
}

impl<'a> OutputLaw<'a> {
    pub(crate) fn new(quantizer: &'a Quantizer, moments: Moments, inputs: usize) -> Self {
        let rule = match quantizer.labels().len() {
            0 => Rule::Multibit(Moments::Variance),
            _ if quantizer.keeps_only_signs() => Rule::Arcsine,
            _ => Rule::Multibit(moments),
        };
        let terms = if rule == Rule::Multibit(Moments::Exact) { inputs * MAX_TERMS } else { 0 };
        let (series, known) = (vec![0.0; terms], vec![0; inputs]);
        let inputs = vec![Linearization::default(); inputs];
        let even_series = vec![0.0; if quantizer.is_symmetric() { 0 } else { terms }];
        Self { quantizer, rule, inputs, common_gain: 1.0, series, even_series, known }
    }

    pub(crate) fn set_variances(&mut self, variances: impl Iterator<Item = f64>) {
        for (input, variance) in self.inputs.iter_mut().zip(variances) {
            *input = Linearization::new(self.quantizer, variance);
        }
        self.known.fill(0);
        let gains: f64 = self.inputs.iter().map(|input| input.gain).sum();
        self.common_gain = (gains / self.inputs.len() as f64).min(1.0);
    }

    pub(crate) fn gain(&self, i: usize) -> f64 {
        self.inputs[i].gain
    }

    /// The diagonal entry of C_r.
    pub(crate) fn variance(&self, i: usize) -> f64 {
        match self.rule {
            Rule::Multibit(Moments::Paper) => {
                self.inputs[i].input + 2.0 * self.inputs[i].mean.powi(2)
            }
            _ => self.inputs[i].output,
        }
    }

    /// Replaces covariances between two different inputs, with the variances of `i` and `j`, by
    /// the covariances of their outputs. `GROUP` real numbers are worked on side by side.
    #[inline(always)]
    pub(crate) fn map<const GROUP: usize>(&mut self, i: usize, j: usize, values: &mut [Complex64]) {
        let (a, b) = (self.inputs[i], self.inputs[j]);
        let parts: &mut [f64] = bytemuck::cast_slice_mut(values);
        let to_correlation = (a.input * b.input).sqrt().recip();
        let correlation = |x: f64| (x * to_correlation).clamp(-1.0, 1.0);
        let slope = match self.rule {
            Rule::Multibit(Moments::Variance) => a.gain * b.gain,
            Rule::Multibit(Moments::Paper) => self.common_gain * self.common_gain,
            Rule::Arcsine => {
                return parts
                    .iter_mut()
                    .for_each(|x| *x = a.output * FRAC_2_PI * correlation(*x).asin());
            }
            Rule::Multibit(Moments::Exact) => {
                parts.iter_mut().for_each(|x| *x = correlation(*x));
                // `for_each` is not inlined here, and would lose the caller's instruction set.
                for group in parts.chunks_mut(GROUP) {
                    self.mehler::<GROUP>(i, j, group);
                }
                return;
            }
        };
        values.iter_mut().for_each(|x| *x = *x * slope + 2.0 * a.mean * b.mean);
    }

    /// ρ ← 2·Σ cₙ(sᵢ)·cₙ(sⱼ)·ρⁿ for up to `GROUP` correlations, which are real and imaginary parts in
    /// turn. An imaginary part has only the odd terms.
    #[inline(always)]
    fn mehler<const GROUP: usize>(&mut self, i: usize, j: usize, correlations: &mut [f64]) {
        let (mut squares, mut sums) = ([0.0; GROUP], [0.0; GROUP]);
        squares.iter_mut().zip(correlations.iter()).for_each(|(square, rho)| *square = rho * rho);
        // Non-negative floats order as their bits do, and an integer maximum vectorises.
        let largest = squares.iter().fold(0, |top, square| top.max(square.to_bits()));
        let (first, second) = self.coefficients(i, j, f64::from_bits(largest));
        for (a, b) in first.iter().zip(second).rev() {
            let coefficient = a * b;
            for (sum, square) in sums.iter_mut().zip(&squares) {
                *sum = *sum * square + coefficient;
            }
        }
        let terms = first.len();
        correlations.iter_mut().zip(sums).for_each(|(rho, sum)| *rho *= 2.0 * sum);
        if !self.even_series.is_empty() {
            let [first, second] =
                [i, j].map(|input| &self.even_series[input * MAX_TERMS..][..terms]);
            for (real, square) in correlations.iter_mut().zip(squares).step_by(2) {
                *real += 2.0
                    * first.iter().zip(second).rev().fold(0.0, |sum, (a, b)| sum * square + a * b);
            }
        }
    }

    /// As many coefficients of both inputs as a correlation with this square needs.
    #[inline(always)]
    fn coefficients(&mut self, i: usize, j: usize, square: f64) -> (&[f64], &[f64]) {
        let decay = simd::ln((square as f32).clamp(1e-20, 0.999));
        let terms = ((simd::ln(SERIES_TOLERANCE) / decay) as usize + 2).min(MAX_TERMS);
        for input in [i, j] {
            if self.known[input] < terms {
                self.known[input] = terms.max(2 * self.known[input]).min(MAX_TERMS);
                let own = input * MAX_TERMS..input * MAX_TERMS + self.known[input];
                hermite_coefficients::<false>(
                    self.quantizer,
                    &self.inputs[input],
                    &mut self.series[own.clone()],
                );
                if let Some(out) = self.even_series.get_mut(own) {
                    hermite_coefficients::<true>(self.quantizer, &self.inputs[input], out);
                }
            }
        }
        (&self.series[i * MAX_TERMS..][..terms], &self.series[j * MAX_TERMS..][..terms])
    }

    /// The lags of block (p, q) of C_r, for a stationary channel with the given lags. The inputs
    /// must be the receiver's pilots.
    pub(crate) fn block_lags(
        &mut self,
        receiver: &Receiver,
        (p, q): (usize, usize),
        channel: &[Complex64],
        out: &mut [Complex64],
    ) {
        let symbols = receiver.pilots().symbols();
        let factor = symbols[p] * symbols[q].conj();
        simd::run(
            #[inline(always)]
            || {
                out.iter_mut().zip(channel).for_each(|(out, lag)| *out = factor * lag);
                if p == q {
                    out[0] = Complex64::ZERO;
                }
                self.map::<64>(p, q, out);
            },
        );
        if p == q {
            out[0] = self.variance(p).into();
        }
    }

    /// The input covariance whose image under the exact moments is `output`, by the secant method.
    pub(crate) fn invert(&mut self, i: usize, j: usize, output: Complex64) -> Complex64 {
        let limit = 0.9999 * (self.inputs[i].input * self.inputs[j].input).sqrt();
        let slope = (self.gain(i) * self.gain(j)).max(1e-30);
        let target = [output.re, output.im];
        let at_zero = [2.0 * self.inputs[i].mean * self.inputs[j].mean, 0.0];
        let mut now =
            [0, 1].map(|part| ((target[part] - at_zero[part]) / slope).clamp(-limit, limit));
        let mut before = at_zero.map(|y| (0.0, y));
        for _ in 0..12 {
            let mut image = [Complex64::new(now[0], now[1])];
            self.map::<2>(i, j, &mut image);
            let mut moved: f64 = 0.0;
            for (part, y) in [image[0].re, image[0].im].into_iter().enumerate() {
                let (x, (last_x, last_y)) = (now[part], before[part]);
                if (y - last_y) * (x - last_x) > 0.0 {
                    let step = (target[part] - y) * (x - last_x) / (y - last_y);
                    now[part] = (x + step).clamp(-limit, limit);
                    moved = moved.max((now[part] - x).abs());
                }
                before[part] = (x, y);
            }
            if moved < 1e-5 * limit {
                break;
            }
        }
        Complex64::new(now[0], now[1])
    }
}
