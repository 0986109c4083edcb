//! Recovering the covariance of a quantizer's input from its output.

mod envelope;
mod statistics;
mod variance;

pub use envelope::Envelope;
use qchest_core::{Error, Matrix, Result, Samples, internal::check, text_form};
pub use statistics::{Recoverer, Sums};

use crate::{Levels, Quantizer};

/// How the quantizer's effect on second moments is undone.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
#[non_exhaustive]
pub enum Inversion {
    /// Inverts the exact second moments of the output, entry by entry, so amplitudes count.
    #[default]
    Exact,
    /// The paper's method: correlations from signs alone by the inverse arcsine law, and variances
    /// from a least-squares fit to the share of samples inside each threshold.
    Arcsine,
}

text_form!(Inversion, "inversion", { Exact => "exact", Arcsine => "arcsine" });

/// Settings for [`recover_covariance`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryConfig {
    /// The method.
    pub inversion: Inversion,
    /// Whether all antennas share one variance.
    pub pooled: bool,
}

impl RecoveryConfig {
    /// Sets [`inversion`](Self::inversion).
    pub fn with_inversion(self, inversion: Inversion) -> Self {
        Self { inversion, ..self }
    }

    /// Sets [`pooled`](Self::pooled).
    pub fn with_pooled(self, pooled: bool) -> Self {
        Self { pooled, ..self }
    }
}

/// The result of [`recover_covariance`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Recovery {
    /// C_y, noise included. It is consistent, but need not be positive semi-definite.
    pub covariance: Matrix,
    /// The Gauss–Newton iterations for each antenna's variance, or for the pooled one.
    pub iterations: Vec<usize>,
}

/// Estimates the covariance of zero-mean Gaussian inputs from their (T, N) quantized `samples`,
/// which need at least two bits. `weights`, if given, has one non-negative number per sample.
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
