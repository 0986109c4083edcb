//! From a component's sums to the covariance of its channels plus white noise.

use qchest_core::{
    Complex64, Matrix, Result,
    internal::{Dft, check, linalg},
};
use qchest_quant::{
    Pilots,
    internal::{Envelope, Link, Sums},
};
use rayon::prelude::*;

use super::problem::Problem;

/// A covariance, in the form that the statistics allow.
#[derive(Clone)]
pub(super) enum Second {
    Dense(Matrix),
    /// The eigenvalues of a circulant one.
    Periodogram(Vec<f64>),
}

impl Second {
    fn variances(&self) -> Vec<f64> {
        match self {
            Self::Dense(matrix) => (0..matrix.rows()).map(|i| matrix[(i, i)].re).collect(),
            Self::Periodogram(powers) => vec![powers.iter().sum::<f64>() / powers.len() as f64],
        }
    }

    /// Keeps the correlations, and maps each entry's index and variance to a new variance.
    fn map_variances(&mut self, map: impl Fn(usize, f64) -> f64) {
        let ratio = |(i, &old): (usize, &f64)| map(i, old) / old;
        let ratios: Vec<f64> = self.variances().iter().enumerate().map(ratio).collect();
        match self {
            Self::Dense(matrix) => {
                let scaled = |i: usize, j: usize| matrix[(i, j)] * (ratios[i] * ratios[j]).sqrt();
                *matrix = linalg::hermitian(ratios.len(), scaled);
            }
            Self::Periodogram(powers) => powers.iter_mut().for_each(|power| *power *= ratios[0]),
        }
    }
}

/// What a component's rows say of it.
pub(super) struct Noisy {
    pub(super) second: Second,
    /// The variance of the noise in it.
    pub(super) noise: f64,
    /// That of the quantizer's distortion, which is not in it but adds to its sampling error.
    pub(super) distortion: f64,
    /// The effective number of samples.
    pub(super) samples: f64,
    /// How much it counts beside that of another set.
    precision: f64,
}

impl Noisy {
    /// The weighted mean with the same component's in another set.
    pub(super) fn join(mut self, other: Self) -> Self {
        let share = other.precision / (self.precision + other.precision);
        let mix = |own: f64, other: f64| own + share * (other - own);
        match (&mut self.second, &other.second) {
            (Second::Dense(own), Second::Dense(other)) => {
                *own = own.clone().scaled(1.0 - share);
                linalg::add_scaled(own, share, other);
            }
            (Second::Periodogram(own), Second::Periodogram(other)) => {
                own.iter_mut().zip(other).for_each(|(own, &other)| *own = mix(*own, other));
            }
            _ => {}
        }
        Self {
            noise: mix(self.noise, other.noise),
            distortion: mix(self.distortion, other.distortion),
            samples: ((1.0 - share).powi(2) / self.samples + share.powi(2) / other.samples).recip(),
            precision: self.precision + other.precision,
            second: self.second,
        }
    }
}

/// What one set says of each component that has weight in it. With `reread`, variances are those
/// of the envelope that gives the known power, rather than those of a Gaussian.
pub(super) fn of_set(
    problem: &Problem,
    link: &Link,
    sums: &[Sums],
    reread: bool,
) -> Result<Vec<Option<Noisy>>> {
    let recover = |sums: &Sums| (sums.weight > 0.0).then(|| input(problem, link, sums)).transpose();
    let mut inputs = sums.par_iter().map(recover).collect::<Result<Vec<_>>>()?;
    let receiver = &link.receiver;
    if receiver.quantizer().keeps_only_signs() {
        let variances: Vec<f64> = receiver.input_variances(1.0).collect();
        for input in inputs.iter_mut().flatten() {
            input.map_variances(|i, _| variances[i / problem.geometry.antennas()]);
        }
    } else if reread && let Some(envelope) = envelope(link, sums, &inputs) {
        for input in inputs.iter_mut().flatten() {
            input.map_variances(|_, variance| envelope.reread(variance));
        }
    }
    let noise = receiver.noise_variance() / receiver.pilots().energy();
    let effective_noise = link.effective_noise();
    let noisy = |(input, sums): (Option<Second>, &Sums)| {
        Some(Noisy {
            second: combine_pilots(input?, receiver.pilots()),
            noise,
            distortion: effective_noise - noise,
            samples: sums.effective_samples(),
            precision: sums.weight / (1.0 + effective_noise).powi(2),
        })
    };
    Ok(inputs.into_par_iter().zip(sums).map(noisy).collect())
}

/// The covariance of the quantizer's input.
fn input(problem: &Problem, link: &Link, sums: &Sums) -> Result<Second> {
    let recoverer = problem.recoverer(link)?;
    if !problem.takes_periodograms() {
        recoverer.check(sums)?;
        return Ok(Second::Dense(recoverer.recover(sums).covariance));
    }
    check::length("the size of the statistics", problem.width(), sums.moments.len())?;
    let mut powers: Vec<f64> = sums.moments.iter().map(|sum| sum / sums.weight).collect();
    if problem.is_observed() {
        let mut dft = Dft::new(problem.geometry);
        let mut lags = vec![Complex64::ZERO; powers.len()];
        dft.lags_of(&powers, &mut lags);
        recoverer.recover_lags(&mut lags, sums);
        dft.forward(&mut lags);
        powers = lags.iter().map(|power| power.re).collect();
    }
    Ok(Second::Periodogram(powers))
}

fn envelope<'a>(link: &'a Link, sums: &[Sums], inputs: &[Option<Second>]) -> Option<Envelope<'a>> {
    let receiver = &link.receiver;
    receiver.quantizer().bits().finite()?;
    let total: f64 = sums.iter().map(|sums| sums.weight).sum();
    let mut weighted = Vec::new();
    for (sums, input) in sums.iter().zip(inputs) {
        let variances = input.as_ref().map(Second::variances).unwrap_or_default();
        let weight = sums.weight / total / variances.len() as f64;
        weighted.extend(variances.iter().map(|&variance| (weight, variance)));
    }
    let noise = receiver.noise_variance();
    Envelope::fit(receiver.quantizer(), noise, &weighted, receiver.pilots().mean_power() + noise)
}

/// A⁺ C_y A⁺ᴴ.
fn combine_pilots(input: Second, pilots: &Pilots) -> Second {
    match input {
        Second::Dense(input) => Second::Dense(pilots.combined(&input).into_owned()),
        Second::Periodogram(powers) => {
            Second::Periodogram(powers.iter().map(|power| power / pilots.energy()).collect())
        }
    }
}
