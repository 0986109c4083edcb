//! Recovering the covariance of a quantizer's input from its output.

mod config;
mod envelope;
mod statistics;
mod variance;

pub use config::{Inversion, Recovery, RecoveryConfig};
pub use envelope::Envelope;
use qchest_core::{Error, Result, Samples, internal::check};
pub use statistics::{Recoverer, Sums};

use crate::{Levels, Quantizer};

/// Estimates the covariance of zero-mean Gaussian inputs from their (T, N) quantized `samples`,
/// which need at least two bits. `weights`, if given, has one non-negative number per sample.
///
/// ```
/// use qchest_core::{Complex32, Samples, Seed};
/// use qchest_quant::{Bits, Pilots, Receiver, RecoveryConfig, recover_covariance};
///
/// // Noise alone, of variance 0.5, on 4 antennas. The result is (N, N), in the input's units squared.
/// let receiver = Receiver::at_snr(Bits::new(2)?, 0.0, Pilots::default(), 0.5)?;
/// let samples = receiver.observe(&Samples::new(vec![Complex32::ZERO; 4 * 5000], 4)?, Seed::new(0))?;
/// let found = recover_covariance(&samples, None, receiver.quantizer(), RecoveryConfig::default())?;
/// assert!((found.covariance[(0, 0)].re - 0.5).abs() < 0.05);
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub fn recover_covariance(
    samples: &Samples,
    weights: Option<&[f64]>,
    quantizer: &Quantizer,
    config: RecoveryConfig,
) -> Result<Recovery> {
    let power = samples.power()?;
    let scale = power.sqrt().recip();
    let normalised = quantizer.stretched(scale);
    check::memory("the covariance", 48.0 * (samples.width() as f64).powi(2))?;
    quantizer.require_amplitudes()?;
    let recoverer = Recoverer::new(&normalised, samples.width(), config)?;
    Levels::exact(quantizer).check(samples)?;
    let weights = weights.map_or_else(|| vec![1.0; samples.len()], <[f64]>::to_vec);
    check::length("the number of weights", samples.len(), weights.len())?;
    let total: f64 = weights.iter().sum();
    if !(total > 0.0 && total.is_finite() && weights.iter().all(|&weight| weight >= 0.0)) {
        return Err(Error::invalid(
            "weights",
            "they must be finite, non-negative and not all zero",
        ));
    }
    let shares = || weights.iter().map(|weight| weight / total);
    let effective = shares().map(|share| share * share).sum::<f64>().recip();
    let rows = samples.rows().zip(shares().map(|share| (share * effective) as f32));
    let recovery = recoverer.recover(&recoverer.sums(rows, scale as f32));
    Ok(Recovery { covariance: recovery.covariance.scaled(power), ..recovery })
}
