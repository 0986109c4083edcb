//! Converters that differ from antenna to antenna.

use qchest_core::{
    Complex32, Complex64, Error, Matrix, Result,
    internal::{check, linalg},
    limits::MAX_ANTENNAS,
};

use super::marginal::{Linearization, hermite_coefficients};
use crate::{Bussgang, Levels, Quantizer, moments::output::terms_for};

/// Each antenna's own ADC: r = Qₙ(y + offsetₙ). Offsets serve as dither.
///
/// ```
/// use qchest_core::{Complex32, Complex64};
/// use qchest_quant::{AdcArray, Bits, Quantizer};
///
/// let quantizers = vec![Quantizer::with_step(Bits::new(2)?, 1.0)?, Quantizer::unquantized()];
/// let adcs = AdcArray::new(quantizers, vec![Complex64::ONE, Complex64::ZERO])?;
/// let input = Complex64::new(0.25, -0.25);
/// assert_eq!([0, 1].map(|n| adcs.quantize(n, input)), [Complex32::new(1.5, -0.5), Complex32::new(0.25, -0.25)]);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct AdcArray {
    quantizers: Vec<Quantizer>,
    offsets: Vec<Complex64>,
    /// What the real and the imaginary part of each antenna's y meet.
    parts: Vec<[Quantizer; 2]>,
}

impl AdcArray {
    /// With one quantizer and one offset for each antenna, both in the channels' units.
    pub fn new(quantizers: Vec<Quantizer>, offsets: Vec<Complex64>) -> Result<Self> {
        check::count("number of ADCs", quantizers.len(), MAX_ANTENNAS)?;
        check::length("the number of offsets (one for each ADC)", quantizers.len(), offsets.len())?;
        if !offsets.iter().all(|offset| offset.is_finite()) {
            return Err(Error::invalid("offsets", "they hold NaN or infinity"));
        }
        let behind = |(own, offset): (&Quantizer, &Complex64)| {
            Ok([own.behind(offset.re)?, own.behind(offset.im)?])
        };
        let parts = quantizers.iter().zip(&offsets).map(behind).collect::<Result<_>>()?;
        Ok(Self { quantizers, offsets, parts })
    }

    /// Each antenna's quantizer.
    pub fn quantizers(&self) -> &[Quantizer] {
        &self.quantizers
    }

    /// What is added before each.
    pub fn offsets(&self) -> &[Complex64] {
        &self.offsets
    }

    /// The output of ADC `n`. The count starts again after the last antenna, as it does in a row of observations.
    pub fn quantize(&self, n: usize, input: Complex64) -> Complex32 {
        let n = n % self.offsets.len();
        self.quantizers[n].quantize(input + self.offsets[n])
    }

    /// Checks that there is an ADC for each of so many outputs.
    #[doc(hidden)]
    pub fn check_count(&self, outputs: usize) -> Result<()> {
        let what = "the length of the lists of bits and offsets (one entry for each ADC)";
        check::length(what, outputs, self.offsets.len())
    }

    /// Checks that rows of values hold each antenna's labels.
    #[doc(hidden)]
    pub fn check_values(&self, values: &[Complex32]) -> Result<()> {
        self.quantizers.iter().enumerate().try_for_each(|(n, quantizer)| {
            let own = Vec::from_iter(values.iter().skip(n).step_by(self.offsets.len()).copied());
            Levels::exact(quantizer).check_values(&own).map_err(|_| {
                Error::OffLevels(format!(
                    "antenna {n} (counting from 0) has values that its ADC of {} bit(s) does not put out",
                    quantizer.bits()
                ))
            })
        })
    }

    /// The interval in which a `part` of y lay if ADC `n` put out this `label`. Without a quantizer it is one point.
    #[doc(hidden)]
    pub fn cell(&self, n: usize, part: usize, label: f64) -> [f64; 2] {
        let quantizer = &self.parts[n][part];
        if quantizer.is_unquantized() {
            return [label - [self.offsets[n].re, self.offsets[n].im][part]; 2];
        }
        quantizer.edges(quantizer.level(label))
    }

    /// Both parts of ADC `n`, for a Gaussian y of this variance.
    #[doc(hidden)]
    pub fn linearised(&self, n: usize, input: f64) -> [Linearization; 2] {
        let offsets = [self.offsets[n].re, self.offsets[n].im];
        [0, 1].map(|part| match self.parts[n][part].is_unquantized() {
            true => {
                let mean = offsets[part];
                Linearization { input, gain: 1.0, output: input + 2.0 * mean * mean, mean }
            }
            false => Linearization::new(&self.parts[n][part], input),
        })
    }

    /// The gains, and the outputs' covariance about their means, for a Gaussian y of this covariance.
    #[doc(hidden)]
    pub fn moments(&self, input: &Matrix) -> Bussgang {
        let size = input.rows();
        let models = Vec::from_iter((0..size).map(|n| self.linearised(n, input[(n, n)].re)));
        let correlation =
            |i: usize, j: usize| input[(i, j)] / (input[(i, i)].re * input[(j, j)].re).sqrt();
        let pairs = (0..size).flat_map(|i| (0..i).map(move |j| (i, j)));
        let terms = terms_for(pairs.map(|(i, j)| correlation(i, j).norm_sqr()).fold(0.0, f64::max));
        let series = Vec::from_iter(self.parts.iter().zip(&models).map(|(parts, models)| {
            [0, 1].map(|part| Series::new(&parts[part], &models[part], terms))
        }));
        let covariance = linalg::hermitian(size, |i, j| {
            if i == j {
                return models[i]
                    .iter()
                    .map(|own| 0.5 * own.output - own.mean.powi(2))
                    .sum::<f64>()
                    .into();
            }
            let (rho, [re, im], [other_re, other_im]) = (correlation(i, j), &series[i], &series[j]);
            Complex64::new(
                re.covariance(other_re, rho.re) + im.covariance(other_im, rho.re),
                im.covariance(other_re, rho.im) - re.covariance(other_im, -rho.im),
            )
        });
        let gains = models.iter().map(|[re, im]| re.gain.midpoint(im.gain)).collect();
        Bussgang { gains, covariance }
    }
}

/// The Hermite coefficients c₁, c₂, … of one part's output.
struct Series(Vec<f64>);

impl Series {
    /// With so many `terms` of each parity.
    fn new(quantizer: &Quantizer, model: &Linearization, terms: usize) -> Self {
        if quantizer.is_unquantized() {
            return Self(vec![(0.5 * model.input).sqrt()]);
        }
        let [mut odd, mut even] = [(); 2].map(|()| vec![0.0; terms]);
        hermite_coefficients::<false>(quantizer, model, &mut odd);
        if !quantizer.is_symmetric() {
            hermite_coefficients::<true>(quantizer, model, &mut even);
        }
        Self(even.into_iter().zip(odd).flat_map(<[f64; 2]>::from).skip(1).collect())
    }

    /// Mehler's formula, for inputs of this `correlation`.
    fn covariance(&self, other: &Self, correlation: f64) -> f64 {
        let terms = self.0.iter().zip(&other.0).take(2 * terms_for(correlation * correlation));
        terms.rev().fold(0.0, |sum, (a, b)| (sum + a * b) * correlation)
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::{
        Seed,
        internal::{random, widen},
    };

    use super::*;

    #[test]
    fn its_moments_are_those_of_a_simulation() {
        const DRAWS: usize = 200_000;
        let quantizer = |bits: &str| Quantizer::uniform(bits.parse().unwrap(), 2.0).unwrap();
        let offsets = [(0.5, -0.2), (0.0, 0.0), (0.3, 0.9), (-1.0, 0.4)];
        let offsets = offsets.map(|(re, im)| Complex64::new(re, im)).into();
        let adcs = AdcArray::new(["1", "1", "2", "inf"].map(quantizer).into(), offsets).unwrap();
        let mut rng = random::rng(Seed::new(0));
        let mut draws =
            |rows, columns| Matrix::from_fn(rows, columns, |_, _| random::complex_normal(&mut rng));
        let root = draws(4, 2);
        let inputs = linalg::product(&root, &draws(2, DRAWS));
        let outputs = Matrix::from_fn(4, DRAWS, |n, t| widen(adcs.quantize(n, inputs[(n, t)])));
        let mean = |n: usize| (0..DRAWS).map(|t| outputs[(n, t)]).sum::<Complex64>() / DRAWS as f64;
        let squares = linalg::product(&outputs, &linalg::adjoint(&outputs));
        let found = adcs.moments(&linalg::product(&root, &linalg::adjoint(&root)));
        for (i, j) in (0..16).map(|at| (at / 4, at % 4)) {
            let measured = squares[(i, j)] / DRAWS as f64 - mean(i) * mean(j).conj();
            assert!((found.covariance[(i, j)] - measured).norm() < 0.015, "{i}, {j}");
        }
    }
}
