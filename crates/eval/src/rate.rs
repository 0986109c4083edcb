//! The use-and-then-forget rate bound with maximum-ratio combining (`eq:rate`).

use qchest_core::{
    Complex64, Matrix, Result, Samples,
    internal::{Scatter, linalg, widen},
};
use qchest_quant::{Bussgang, Moments, Pilots, Receiver};

/// The linearised data link r = B h s + q. As in the authors' code, B and C_q come from the
/// training set's covariance with `variance` moments, and the SNR is that of the pilots.
pub(crate) struct RateBound {
    gains: Vec<f64>,
    distortion: Matrix,
    power: f64,
}

impl RateBound {
    pub(crate) fn new(covariance: &Matrix, receiver: &Receiver) -> Result<Self> {
        let data = Receiver::new(
            Pilots::paper(1)?,
            receiver.noise_variance(),
            receiver.quantizer().clone(),
        )?;
        let Bussgang { gains, covariance: output, .. } =
            Bussgang::new(covariance, &data, Moments::Variance)?;
        let distortion = linalg::hermitian(gains.len(), |i, j| {
            output[(i, j)] - covariance[(i, j)] * gains[i] * gains[j]
        });
        Ok(Self { power: covariance.trace() / gains.len() as f64, gains, distortion })
    }

    /// Bits per channel use, with the combiner g = ĥ/‖ĥ‖². A zero estimate combines nothing.
    pub(crate) fn rate(&self, channels: &Samples, estimates: &Samples) -> f64 {
        let size = self.gains.len() as f64;
        let inverse_norms: Vec<f64> = estimates
            .row_powers()
            .map(|p| if p > 1e-15 * self.power { (p * size).recip() } else { 0.0 })
            .collect();
        let (mut sum, mut squares) = (Complex64::ZERO, 0.0);
        for ((h, guess), inverse_norm) in channels.rows().zip(estimates.rows()).zip(&inverse_norms)
        {
            let terms = h
                .iter()
                .zip(guess)
                .zip(&self.gains)
                .map(|((&h, &g), gain)| widen(g).conj() * widen(h) * gain);
            let signal = terms.sum::<Complex64>() * inverse_norm;
            sum += signal;
            squares += signal.norm_sqr();
        }
        if squares == 0.0 {
            return 0.0;
        }
        // Σ gᴴC_q g = tr(C_q Σ g gᴴ).
        let mut combiners = Scatter::new(self.gains.len());
        let weights = inverse_norms.iter().map(|inverse| (inverse * self.power).powi(2) as f32);
        combiners.add(estimates.rows().zip(weights), self.power.sqrt().recip() as f32);
        let noise =
            linalg::inner(&self.distortion, &combiners.mean()) * combiners.weight() / self.power;
        let useful = sum.norm_sqr() / channels.len() as f64;
        (1.0 + useful / ((squares - useful).max(0.0) + noise)).log2()
    }
}
