//! The use-and-then-forget rate bound with maximum-ratio combining (`eq:rate`).

use qchest_core::{
    Complex64, Matrix, Result, SampleView,
    internal::{Scatter, linalg, row_power, widen},
};
use qchest_quant::{Bussgang, Moments, Pilots, Receiver};

/// The linearised data link r = B h s + q. As in the authors' code, B and C_q come from the
/// training set's covariance with `variance` moments, and the SNR is that of the pilots.
#[derive(Debug, Clone)]
pub(crate) struct RateBound {
    gains: Vec<f64>,
    distortion: Matrix,
    power: f64,
    /// The rows so far, and their sums of gᴴB h, of its squared modulus, and of gᴴC_q g.
    count: usize,
    signal: Complex64,
    squares: f64,
    noise: f64,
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
        let power = covariance.trace() / gains.len() as f64;
        Ok(Self {
            power,
            gains,
            distortion,
            count: 0,
            signal: Complex64::ZERO,
            squares: 0.0,
            noise: 0.0,
        })
    }

    /// Adds rows, with the combiner g = ĥ/‖ĥ‖². A zero estimate combines nothing.
    pub(crate) fn add(&mut self, channels: &SampleView, estimates: &SampleView) {
        let size = self.gains.len() as f64;
        let inverse_norms: Vec<f64> = (estimates.rows().map(row_power))
            .map(|p| if p > 1e-15 * self.power { (p * size).recip() } else { 0.0 })
            .collect();
        for ((h, guess), inverse_norm) in channels.rows().zip(estimates.rows()).zip(&inverse_norms)
        {
            let terms = h
                .iter()
                .zip(guess)
                .zip(&self.gains)
                .map(|((&h, &g), gain)| widen(g).conj() * widen(h) * gain);
            let signal = terms.sum::<Complex64>() * inverse_norm;
            self.signal += signal;
            self.squares += signal.norm_sqr();
            self.count += 1;
        }
        // Σ gᴴC_q g = tr(C_q Σ g gᴴ).
        let mut combiners = Scatter::new(self.gains.len());
        let weights = inverse_norms.iter().map(|inverse| (inverse * self.power).powi(2) as f32);
        combiners.add(estimates.rows().zip(weights), self.power.sqrt().recip() as f32);
        if combiners.weight() > 0.0 {
            let mean = linalg::inner(&self.distortion, &combiners.mean());
            self.noise += mean * combiners.weight() / self.power;
        }
    }

    /// Bits per channel use.
    pub(crate) fn rate(&self) -> f64 {
        if self.squares == 0.0 {
            return 0.0;
        }
        let useful = self.signal.norm_sqr() / self.count as f64;
        (1.0 + useful / ((self.squares - useful).max(0.0) + self.noise)).log2()
    }
}
