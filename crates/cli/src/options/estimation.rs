//! How an estimator is prepared.

use clap::{Args, ValueEnum};
use qchest_quant::{EstimatorConfig, Method, Moments};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum MomentsName {
    /// The true moments of a quantized Gaussian
    Exact,
    /// True variances only: the paper's "GMM-ex."
    Variance,
    /// The paper's approximation; unsound with its own pilots for P > 1
    Paper,
}

impl From<MomentsName> for Moments {
    fn from(name: MomentsName) -> Self {
        match name {
            MomentsName::Exact => Self::Exact,
            MomentsName::Variance => Self::Variance,
            MomentsName::Paper => Self::Paper,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum MethodName {
    /// The paper's conditionally linear estimator
    Bussgang,
    /// Expectation propagation: slower, and more accurate from about 5 dB up
    Ep,
}

impl From<MethodName> for Method {
    fn from(name: MethodName) -> Self {
        match name {
            MethodName::Bussgang => Self::Bussgang,
            MethodName::Ep => Self::Ep,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Estimation")]
pub(crate) struct EstimationOptions {
    /// Model of the quantizer output's second moments
    #[arg(long, default_value = "exact")]
    pub(crate) moments: MomentsName,
    /// Skip components with a smaller responsibility; 0 switches off every shortcut
    #[arg(long, value_name = "SHARE", default_value_t = EstimatorConfig::default().skip_below)]
    skip_below: f64,
    /// Use EP in full even where it does harm on the model's probe channels
    #[arg(long)]
    unguarded: bool,
}

impl EstimationOptions {
    pub(crate) fn config(&self, method: MethodName) -> EstimatorConfig {
        let config =
            EstimatorConfig::default().with_moments(self.moments.into()).with_method(method.into());
        config.with_skip_below(self.skip_below).with_guard_ep(!self.unguarded)
    }
}
