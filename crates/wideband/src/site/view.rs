//! One user's channel as it is learnt from: clean, or in white noise of a known variance.

use qchest_core::{
    Complex32, Seed,
    internal::{Table, narrow, random},
};
use serde::{Deserialize, Serialize};

use super::Carriers;

/// A noisy view's channel is taken to have at least this share of its power.
const LEAST_SIGNAL_SHARE: f64 = 0.05;
/// Junk is cut to this, so that it does not drown the channel in rounding.
const MOST_VALUE: f64 = 100.0;

/// A channel at a power of one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct View {
    /// (F, N). Between sparse pilots they are estimates, outside an allocation zero, and on null carriers as they came.
    values: Vec<[f32; 2]>,
    /// The amplitude of the pilots on each subcarrier, at a mean square of one where there are any.
    pub weights: Vec<f32>,
    /// The variance of the noise on a subcarrier of weight one. It is zero for a clean channel.
    pub noise: f32,
    /// The power that the channel had.
    pub power: f64,
}

/// A view as a receiver's input, and what its output is held against. Both are (F, N), times the weights, and in units in
/// which the input's noise has a variance of one.
pub struct Trial {
    /// As a view's.
    pub weights: Vec<f32>,
    /// The input.
    pub noisy: Table,
    /// The channel, or the channel in noise that is independent of the input's.
    pub target: Table,
    /// The channel's power.
    pub snr: f32,
    /// Whether the target has noise.
    pub is_target_noisy: bool,
}

impl View {
    /// A clean (F, N) channel that is stored on these carriers, unless it is zero on all of them.
    pub fn clean(channel: &[Complex32], carriers: &Carriers) -> Option<Self> {
        let mut weights: Vec<f32> =
            carriers.are_used.iter().map(|&is_used| f32::from(is_used)).collect();
        let antennas = channel.len() / weights.len();
        let mut values = channel.to_vec();
        if carriers.is_fft_order {
            let shift = Carriers::fft_shift(weights.len());
            weights.rotate_left(shift);
            values.rotate_left(shift * antennas);
        }
        Self::new(&values, weights, 0.0)
    }

    /// (F, N) values, whose noise has so much variance over each subcarrier's squared weight.
    pub fn new(values: &[Complex32], mut weights: Vec<f32>, noise: f64) -> Option<Self> {
        let antennas = values.len() / weights.len();
        let seen =
            || values.chunks_exact(antennas).zip(&weights).filter(|(_, weight)| **weight > 0.0);
        let strength: f64 = seen().map(|(_, &weight)| f64::from(weight).powi(2)).sum();
        let count = seen().count() as f64;
        let energy = |(own, &weight): (&[Complex32], &f32)| {
            qchest_core::internal::row_power(own) * f64::from(weight).powi(2)
        };
        let (total, noise) = (seen().map(energy).sum::<f64>() / strength, noise * count / strength);
        let power = (total - noise).max(LEAST_SIGNAL_SHARE * total);
        weights
            .iter_mut()
            .for_each(|weight| *weight = (f64::from(*weight) * (count / strength).sqrt()) as f32);
        let scaled = |h: &Complex32| {
            [h.re, h.im]
                .map(|part| (f64::from(part) / power.sqrt()).clamp(-MOST_VALUE, MOST_VALUE) as f32)
        };
        power.is_normal().then(|| Self {
            values: values.iter().map(scaled).collect(),
            weights,
            noise: (noise / power) as f32,
            power,
        })
    }

    /// (F, N).
    pub fn values(&self) -> &[Complex32] {
        bytemuck::cast_slice(&self.values)
    }

    /// N.
    pub fn antennas(&self) -> usize {
        self.values.len() / self.weights.len()
    }

    /// With only the subcarriers that `keep` accepts, unless none would be left.
    pub fn thinned(&self, keep: impl Fn(usize) -> bool) -> Self {
        let weights: Vec<f32> = self
            .weights
            .iter()
            .enumerate()
            .map(|(f, weight)| weight * f32::from(keep(f)))
            .collect();
        if weights.iter().all(|weight| *weight == 0.0) {
            self.clone()
        } else {
            Self { weights, ..self.clone() }
        }
    }

    /// A clean view gets noise at this `snr`. A noisy one x, with fresh noise e like its own, is split into x + a·e and x − e/a.
    /// Those have independent noise, so the squared error against the second has the slope of the true error.
    pub fn trial(&self, snr: f32, a: f32, seed: Seed) -> Trial {
        let (rng, antennas, is_target_noisy) =
            (&mut random::rng(seed), self.antennas(), self.noise > 0.0);
        let spread = (1.0 + a * a).sqrt();
        let (snr, on_input, on_target) = match is_target_noisy {
            true => ((self.noise * spread * spread).recip(), a / spread, -1.0 / (a * spread)),
            false => (snr, 1.0, 0.0),
        };
        let fresh = Table::from_fn(self.weights.len(), antennas, |f, _| {
            narrow(random::complex_normal(rng)) * f32::from(self.weights[f] > 0.0)
        });
        let [noisy, target] = [on_input, on_target].map(|factor| {
            Table::from_fn(self.weights.len(), antennas, |f, n| {
                self.values()[f * antennas + n] * (self.weights[f] * snr.sqrt())
                    + factor * fresh.row(f)[n]
            })
        });
        Trial { weights: self.weights.clone(), noisy, target, snr, is_target_noisy }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_halves_of_a_noisy_view_have_independent_noise() {
        let rng = &mut random::rng(Seed::new(0));
        let values: Vec<Complex32> =
            (0..40_000).map(|_| 2.0 + narrow(random::complex_normal(rng))).collect();
        let view = View::new(&values, vec![3.0; 10_000], 9.0).unwrap();
        assert!((view.power / 4.0 - 1.0).abs() < 0.02 && (view.noise / 0.25 - 1.0).abs() < 0.02);
        let Trial { mut noisy, mut target, snr, .. } = view.trial(0.0, 0.6, Seed::new(1));
        let channel = Table::from_fn(10_000, 4, |_, _| snr.sqrt().into());
        noisy.combine(1.0, -1.0, &channel);
        target.combine(1.0, -1.0, &channel);
        assert!((noisy.dot(&noisy) / 40_000.0 - 1.0).abs() < 0.02);
        assert!((noisy.dot(&target) / 40_000.0).abs() < 0.02);
    }
}
