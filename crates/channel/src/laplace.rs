//! The correlation along a line of antennas under a Laplace power density of angles.
//!
//! By the Jacobi–Anger expansion, e^(jπd·sin γ) = Σₘ Jₘ(πd)·e^(jmγ). The mean of e^(jmγ) under a
//! Laplace density with centre θ and scale b is e^(jmθ)/(1 + b²m²). The paper's integral
//! (`eq:3gpp_cov`) is therefore a short sum, with no quadrature error.

use std::f64::consts::{PI, TAU};

use qchest_core::{
    Complex64,
    internal::{Real, simd},
};

/// The terms of that sum for one line and one angular spread.
#[derive(Debug, Clone)]
pub(crate) struct LaplaceSeries {
    antennas: usize,
    /// Row m holds Jₘ(πd)/(1 + b²m²) for each lag d, doubled for m > 0 to cover −m.
    terms: Vec<f64>,
}

impl LaplaceSeries {
    /// `spread` is the density's standard deviation in radians.
    pub(crate) fn new(antennas: usize, spread: f64) -> Self {
        // Jₘ(x) dies out within a few x^⅓ of m = x.
        let reach = PI * (antennas - 1) as f64;
        let orders = (reach + 12.0 * reach.cbrt()) as usize + 1;
        let points = (2 * orders).next_power_of_two();
        let [fft, _] = f64::plans(points);
        let mut terms = vec![0.0; orders * antennas];
        for lag in 0..antennas {
            let phase = |i: usize| PI * lag as f64 * (TAU * i as f64 / points as f64).sin();
            let mut bessel: Vec<_> = (0..points).map(|i| Complex64::cis(phase(i))).collect();
            fft.process(&mut bessel);
            for m in 0..orders {
                let sides = if m == 0 { 1.0 } else { 2.0 };
                let decay = 1.0 + 0.5 * (spread * m as f64).powi(2);
                terms[m * antennas + lag] = sides * bessel[m].re / (points as f64 * decay);
            }
        }
        Self { antennas, terms }
    }

    /// The correlation at lags 0, 1, … of clusters given as (power, angle in radians).
    pub(crate) fn lags(&self, clusters: impl Iterator<Item = (f64, f64)>) -> Vec<Complex64> {
        let mut harmonics = vec![Complex64::ZERO; self.terms.len() / self.antennas];
        for (power, angle) in clusters {
            let (step, mut term) = (Complex64::cis(angle), Complex64::from(power));
            for harmonic in &mut harmonics {
                *harmonic += term;
                term *= step;
            }
        }
        // Even orders make the real part and odd orders the imaginary part.
        let (mut re, mut im) = (vec![0.0; self.antennas], vec![0.0; self.antennas]);
        simd::run(
            #[inline(always)]
            || {
                for (m, row) in self.terms.chunks_exact(self.antennas).enumerate() {
                    let (part, factor) = match m % 2 {
                        0 => (&mut re, harmonics[m].re),
                        _ => (&mut im, harmonics[m].im),
                    };
                    for (sum, term) in part.iter_mut().zip(row) {
                        *sum += factor * term;
                    }
                }
            },
        );
        re.into_iter().zip(im).map(|(re, im)| Complex64::new(re, im)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_numerical_integration() {
        let spread = 2f64.to_radians();
        let scale = spread / 2f64.sqrt();
        for angle in [0.3, -1.55] {
            let lags = LaplaceSeries::new(64, spread).lags([(1.0, angle)].into_iter());
            for lag in [0, 1, 17, 63] {
                let step = 1e-5;
                let integral: Complex64 = (-60_000..60_000)
                    .map(|i| (f64::from(i) + 0.5) * step)
                    .map(|x| {
                        let density = (-x.abs() / scale).exp() / (2.0 * scale);
                        Complex64::cis(PI * lag as f64 * (angle + x).sin()) * density * step
                    })
                    .sum();
                assert!((integral - lags[lag]).norm() < 1e-7, "lag {lag} at {angle}");
            }
        }
    }
}
