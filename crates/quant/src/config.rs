//! How an estimator is prepared.

use qchest_core::text_form;

/// The model of the quantizer output's second moments, C_r. At one bit all are the arcsine law.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Moments {
    /// The true moments of a quantized Gaussian, by Mehler's series.
    #[default]
    Exact,
    /// B C_y Bᴴ off the diagonal and the true variances on it: the paper's "GMM-ex.".
    Variance,
    /// The paper's `eq:cr_multibit`. It breaks down when the input's variance is not constant, as
    /// with the paper's own pilots for P > 1.
    Paper,
}

text_form!(Moments, "moments", { Exact => "exact", Variance => "variance", Paper => "paper" });

/// How an estimate is drawn from a Gaussian covariance.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// The linear Bussgang estimator.
    #[default]
    Bussgang,
    /// Expectation propagation, which uses each sample's quantizer cell. With several users, an observation matrix or
    /// OFDM it is the loop: vector approximate message passing, whose first pass is the other method. Slower, and more accurate
    /// from about 5 dB up.
    Ep,
}

text_form!(Method, "method", { Bussgang => "bussgang", Ep => "ep" });

/// Settings for preparing an estimator. Start from the default and change what you need.
///
/// ```
/// use qchest_quant::{EstimatorConfig, Method};
///
/// let config = EstimatorConfig::default().with_method("ep".parse()?);
/// assert_eq!(config.method, Method::Ep);
/// assert!("fast".parse::<Method>().is_err());
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct EstimatorConfig {
    /// The second-moment model.
    pub moments: Moments,
    /// The inference method.
    pub method: Method,
    /// A mixture skips a component whose responsibility is below this, and shares its weight out
    /// among the others. The default is 10⁻⁴.
    ///
    /// Zero switches off every shortcut: nothing is skipped, and EP refines every component at
    /// full rank and runs all its rounds.
    pub skip_below: f64,
    /// Whether EP is tried on the prior's probe channels, and held back where it does harm; see
    /// [`Prepared::guarded`](crate::Prepared::guarded). On by default.
    pub guard_ep: bool,
}

impl Default for EstimatorConfig {
    fn default() -> Self {
        Self {
            moments: Moments::default(),
            method: Method::default(),
            skip_below: 1e-4,
            guard_ep: true,
        }
    }
}

impl EstimatorConfig {
    /// Sets [`moments`](Self::moments).
    pub fn with_moments(self, moments: Moments) -> Self {
        Self { moments, ..self }
    }

    /// Sets [`method`](Self::method).
    pub fn with_method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Sets [`skip_below`](Self::skip_below).
    pub fn with_skip_below(self, skip_below: f64) -> Self {
        Self { skip_below, ..self }
    }

    /// Sets [`guard_ep`](Self::guard_ep).
    pub fn with_guard_ep(self, guard_ep: bool) -> Self {
        Self { guard_ep, ..self }
    }
}
