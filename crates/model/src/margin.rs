//! A model's error beside a baseline's.

use qchest_quant::Bits;

/// The Bussgang estimator's NMSE in dB with one receiver.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Margin {
    /// The receiver's resolution.
    pub bits: Bits,
    /// Its SNR.
    pub snr_db: f64,
    /// Under the model.
    pub model_db: f64,
    /// Under Buss-Scov, or the Kronecker LMMSE.
    pub baseline_db: f64,
}

impl Margin {
    /// How far the model is behind; negative if it is ahead.
    pub fn loss_db(&self) -> f64 {
        self.model_db - self.baseline_db
    }
}
