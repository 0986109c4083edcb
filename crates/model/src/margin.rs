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
    /// For a wideband model, under the built-in one.
    pub built_in_db: Option<f64>,
}

impl Margin {
    /// How far the model is behind the better of the others; negative if it is ahead.
    pub fn loss_db(&self) -> f64 {
        self.model_db - self.baseline_db.min(self.built_in_db.unwrap_or(f64::INFINITY))
    }
}
