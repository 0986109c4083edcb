//! How an estimator is prepared.

use clap::{Args, builder::TypedValueParser};
use qchest_quant::{EstimatorConfig, Method, Moments};

use super::one_of;

pub(crate) fn method() -> impl TypedValueParser<Value = Method> {
    one_of([
        (Method::Bussgang, "The paper's conditionally linear estimator"),
        (
            Method::Ep,
            "Expectation propagation, or for several users, OFDM or a matrix the whole message-passing loop: slower, and more accurate from about 5 dB up",
        ),
    ])
}

fn moments() -> impl TypedValueParser<Value = Moments> {
    one_of([
        (Moments::Exact, "The true moments of a quantized Gaussian"),
        (Moments::Variance, "True variances only: the paper's \"GMM-ex.\""),
        (Moments::Paper, "The paper's approximation; unsound with its own pilots for P > 1"),
    ])
}

#[derive(Args)]
#[command(next_help_heading = "Estimation")]
pub(crate) struct EstimationOptions {
    /// Model of the quantizer output's second moments
    #[arg(long, default_value = "exact", value_parser = moments())]
    moments: Moments,
    /// Skip components with a smaller responsibility; 0 switches off every shortcut
    #[arg(long, value_name = "SHARE", default_value_t = EstimatorConfig::default().skip_below)]
    skip_below: f64,
    /// Use EP in full even where it does harm on the model's probe channels
    #[arg(long)]
    unguarded: bool,
}

impl EstimationOptions {
    pub(crate) fn config(&self) -> EstimatorConfig {
        let config = EstimatorConfig::default().with_moments(self.moments);
        config.with_skip_below(self.skip_below).with_guard_ep(!self.unguarded)
    }
}
