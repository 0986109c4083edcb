//! The settings and the result of a recovery.

use qchest_core::{Matrix, text_form};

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

/// Settings for [`recover_covariance`](crate::recover_covariance).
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

/// The result of [`recover_covariance`](crate::recover_covariance).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Recovery {
    /// C_y, noise included. It is consistent, but need not be positive semi-definite.
    pub covariance: Matrix,
    /// The Gauss–Newton iterations for each antenna's variance, or for the pooled one.
    pub iterations: Vec<usize>,
}
