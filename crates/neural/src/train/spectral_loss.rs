//! The spectral network's loss, with its gradient by the network's output.
//!
//! The main term is the squared error of the linear estimate under the predicted covariance,
//! relative to a typical error at that SNR. The likelihood alone would teach the network the second
//! moment of the channel *given the observation*, and estimating with that counts the observation
//! twice, which costs most at low SNR. A small likelihood term remains, since EP and the error
//! variance need a calibrated covariance.
//!
//! burn has no Toeplitz solver, so this one step is differentiated by hand.

use qchest_core::{
    Complex32, Complex64,
    internal::{Dft, widen},
};
use qchest_quant::internal::{Linearization, Stationary};

use super::slopes::with_slopes;
use crate::{Network, architecture::LOG_VARIANCE_RANGE, infer::spectrum_of};

/// The likelihood's weight at high SNR. The likelihood alone loses at low SNR, so it is kept small.
const LIKELIHOOD_WEIGHT: f64 = 0.1;
/// The likelihood ignores detail this far below the effective noise.
const LIKELIHOOD_FLOOR: f64 = 0.02;

pub(super) struct SpectralLoss<'a> {
    network: &'a Network,
    dft: Dft<f64>,
    inverse: Stationary,
}

impl<'a> SpectralLoss<'a> {
    pub(super) fn new(network: &'a Network) -> Self {
        Self {
            network,
            dft: Dft::new(network.geometry.doubled()),
            inverse: Stationary::new(network.geometry),
        }
    }

    /// The loss of one example. Writes its gradient by `output` to `gradient`.
    pub(super) fn evaluate(
        &mut self,
        output: &[f32],
        (channel, observation, noise_variance): (&[Complex32], &[Complex32], f64),
        gradient: &mut [f32],
    ) -> f64 {
        let (bins, antennas) = (output.len(), channel.len() as f64);
        let (mut spectrum, mut lags) = (vec![0.0; bins], vec![Complex64::ZERO; bins]);
        spectrum_of(output, &mut spectrum);
        self.dft.lags_of(&spectrum, &mut lags);
        let (power, per_bin) = (lags[0].re, (bins as f64).recip());
        let typical_noise = self.linearise(1.0, noise_variance)[1];
        let [(gain, gain_slope), (noise, noise_slope)] =
            with_slopes(power, |power| self.linearise(power, noise_variance));
        let mut combined = channel.to_vec();
        self.network.pilots.combine(observation, &mut combined);
        let (h, combined) = (self.transformed(channel), self.transformed(&combined));
        let inner = |a: &[Complex64], b: &[Complex64]| {
            per_bin * a.iter().zip(b).map(|(a, b)| (a.conj() * b).re).sum::<f64>()
        };

        // With G = (C + νI)⁻¹, y = gain·A⁺r and u = G y, the estimate is y − ν u.
        lags[0].re = power + noise;
        self.inverse.factor(&lags);
        let y: Vec<_> = combined.iter().map(|x| x * gain).collect();
        let u = self.solved(&y);
        let estimate: Vec<_> = y.iter().zip(&u).map(|(y, u)| y - u * noise).collect();
        let error: Vec<_> = estimate.iter().zip(&h).map(|(estimate, h)| estimate - h).collect();
        let w = self.solved(&error);
        let by_power = inner(&error, &estimate) * gain_slope / gain
            + (noise * inner(&w, &u) - inner(&error, &u)) * noise_slope;
        let error_weight = (1.0 + typical_noise) / (typical_noise * antennas);

        lags[0].re = power + LIKELIHOOD_FLOOR * typical_noise;
        self.inverse.factor(&lags);
        let (v, mut expected) = (self.solved(&h), vec![0.0; bins]);
        self.inverse.steered_inverse(&mut expected);
        let likelihood_weight = LIKELIHOOD_WEIGHT / ((1.0 + typical_noise) * antennas);

        for (f, gradient) in gradient.iter_mut().enumerate() {
            let by_error = 2.0 * (noise * (w[f].conj() * u[f]).re + by_power);
            let slope = per_bin
                * (error_weight * by_error + likelihood_weight * (expected[f] - v[f].norm_sqr()));
            let clamped = !LOG_VARIANCE_RANGE.contains(&output[f]);
            *gradient = if clamped { 0.0 } else { (slope * spectrum[f]) as f32 };
        }
        error_weight * inner(&error, &error)
            + likelihood_weight * (self.inverse.log_determinant() + inner(&h, &v))
    }

    /// The factor that takes combined observations to channel plus white noise, and that noise's
    /// variance, for a channel of this power.
    fn linearise(&self, power: f64, noise_variance: f64) -> [f64; 2] {
        let (pilots, control) = (&self.network.pilots, 1.0 + noise_variance);
        let input = power * pilots.mean_power() + noise_variance;
        let law = Linearization::new(&self.network.quantizer, input / control);
        [
            control.sqrt() / law.gain,
            control * law.effective_noise(noise_variance / control) / pilots.energy(),
        ]
    }

    /// The DFT of the zero-padded values.
    fn transformed(&mut self, values: &[Complex32]) -> Vec<Complex64> {
        let (array, grid) = (self.network.geometry, self.network.geometry.doubled());
        let mut out = vec![Complex64::ZERO; grid.antennas()];
        values.iter().enumerate().for_each(|(n, &x)| out[array.lag(grid, n, 0)] = widen(x));
        self.dft.forward(&mut out);
        out
    }

    fn solved(&mut self, transformed: &[Complex64]) -> Vec<Complex64> {
        let mut out = transformed.to_vec();
        self.inverse.solve(&mut out);
        out
    }
}
