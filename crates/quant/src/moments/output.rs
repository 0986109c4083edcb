//! The second moments of the quantizer's output, entry by entry, under each [`Moments`] model.
//!
//! They are taken about zero. An asymmetric quantizer's output has a mean and even harmonics, which
//! add to the real part of each entry only; the estimator stays linear in r.

use std::f64::consts::FRAC_2_PI;

use qchest_core::{Complex64, Matrix, internal::simd};

use crate::{
    Moments, Quantizer, Receiver,
    adc::marginal::{Linearization, MAX_TERMS, hermite_coefficients},
};

/// Mehler's series is cut where the rest is below this share of the distortion. Above a correlation of 0.99 it ends
/// sooner, at `MAX_TERMS`, and what is left out counts as uncorrelated.
const SERIES_TOLERANCE: f32 = 1e-5;
/// The real numbers of a matrix's row that are worked on side by side.
const STRETCH: usize = 32;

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
        let (squares, largest) = squares::<GROUP>(correlations);
        let terms = terms_for(largest);
        self.expand(i, terms);
        self.expand(j, terms);
        let [first, second] = [i, j].map(|input| &self.series[input * MAX_TERMS..][..terms]);
        odd_terms(
            correlations,
            &squares,
            first.iter().zip(second).rev().map(|(a, b)| [a * b; GROUP]),
        );
        if !self.even_series.is_empty() {
            let [first, second] =
                [i, j].map(|input| &self.even_series[input * MAX_TERMS..][..terms]);
            for (real, square) in correlations.iter_mut().zip(squares).step_by(2) {
                *real += 2.0
                    * first.iter().zip(second).rev().fold(0.0, |sum, (a, b)| sum * square + a * b);
            }
        }
    }

    /// Fills in at least so many of an input's coefficients.
    #[inline(always)]
    fn expand(&mut self, input: usize, terms: usize) {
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

    /// C_r for inputs whose covariance is `input(i, j)` below the diagonal.
    pub(crate) fn matrix(&mut self, input: impl Fn(usize, usize) -> Complex64) -> Matrix {
        let size = self.inputs.len();
        let mut lower =
            Matrix::from_fn(size, size, |i, j| if j < i { input(i, j) } else { Complex64::ZERO });
        if self.rule == Rule::Multibit(Moments::Exact) && self.even_series.is_empty() {
            simd::run(
                #[inline(always)]
                || self.map_by_rows(&mut lower),
            );
        } else {
            for (i, row) in lower.as_mut_slice().chunks_exact_mut(size).enumerate() {
                row[..i]
                    .chunks_mut(1)
                    .enumerate()
                    .for_each(|(j, entry)| self.map::<2>(i, j, entry));
            }
        }
        for i in 0..size {
            (0..i).for_each(|j| lower[(j, i)] = lower[(i, j)].conj());
            lower[(i, i)] = self.variance(i).into();
        }
        lower
    }

    /// [`map`](Self::map) for all entries below the diagonal, under a series of odd terms.
    #[inline(always)]
    fn map_by_rows(&mut self, lower: &mut Matrix) {
        let size = self.inputs.len();
        let scales: Vec<f64> =
            self.inputs.iter().flat_map(|model| [model.input.sqrt().recip(); 2]).collect();
        let parts: &mut [f64] = bytemuck::cast_slice_mut(lower.as_mut_slice());
        for (row, own) in parts.chunks_exact_mut(2 * size).zip(scales.iter().step_by(2)) {
            row.iter_mut()
                .zip(&scales)
                .for_each(|(x, scale)| *x = (*x * own * scale).clamp(-1.0, 1.0));
        }
        let terms = terms_for(f64::from_bits(
            parts.iter().fold(0, |top, rho| top.max((rho * rho).to_bits())),
        ));
        // Stretch by stretch and term by term, each input's coefficient twice.
        let mut table = vec![[0.0; STRETCH]; (2 * size).div_ceil(STRETCH) * terms];
        for j in 0..size {
            self.expand(j, terms);
            for (to, &coefficient) in table[2 * j / STRETCH * terms..]
                .iter_mut()
                .zip(&self.series[j * MAX_TERMS..][..terms])
            {
                to[2 * j % STRETCH..][..2].fill(coefficient);
            }
        }
        for (i, row) in parts.chunks_exact_mut(2 * size).enumerate() {
            for (correlations, others) in
                row[..2 * i].chunks_mut(STRETCH).zip(table.chunks_exact(terms))
            {
                let (squares, largest) = squares::<STRETCH>(correlations);
                let own = &self.series[i * MAX_TERMS..][..terms_for(largest).min(terms)];
                let products = own.iter().zip(others).rev().map(
                    #[inline(always)]
                    |(a, others)| {
                        let mut products = *others;
                        products.iter_mut().for_each(|b| *b *= a);
                        products
                    },
                );
                odd_terms(correlations, &squares, products);
            }
        }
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

/// How many terms a correlation with this square needs.
#[inline(always)]
pub(crate) fn terms_for(square: f64) -> usize {
    let decay = simd::ln((square as f32).clamp(1e-20, 0.999));
    ((simd::ln(SERIES_TOLERANCE) / decay) as usize + 2).min(MAX_TERMS)
}

/// The squares of up to `GROUP` correlations, and the largest.
#[inline(always)]
fn squares<const GROUP: usize>(correlations: &[f64]) -> ([f64; GROUP], f64) {
    let mut squares = [0.0; GROUP];
    squares.iter_mut().zip(correlations).for_each(|(square, rho)| *square = rho * rho);
    // Non-negative floats order as their bits do, and an integer maximum vectorises.
    (squares, f64::from_bits(squares.iter().fold(0, |top, square| top.max(square.to_bits()))))
}

/// ρ ← 2·Σ kₙ·ρ²ⁿ⁺¹ by Horner's rule, with each correlation's kₙ from the last to the first.
#[inline(always)]
fn odd_terms<const GROUP: usize>(
    correlations: &mut [f64],
    squares: &[f64; GROUP],
    coefficients: impl Iterator<Item = [f64; GROUP]>,
) {
    let mut sums = [0.0; GROUP];
    for coefficients in coefficients {
        for i in 0..GROUP {
            sums[i] = sums[i] * squares[i] + coefficients[i];
        }
    }
    correlations.iter_mut().zip(sums).for_each(|(rho, sum)| *rho *= 2.0 * sum);
}
