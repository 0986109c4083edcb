//! Zero-mean Gaussian mixtures as channel priors: full, Toeplitz, circulant and factor-analyser
//! covariances, learnt from channels or from quantized observations alone.
//!
//! ```
//! use qchest_channel::{ChannelModel, ThreeGpp};
//! use qchest_core::{Estimator, Geometry, Seed};
//! use qchest_mixture::{MixtureTrainer, Structure};
//! use qchest_quant::{Bits, EstimatorConfig, Pilots, Receiver};
//!
//! let channels = ThreeGpp::new(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
//! let prior = MixtureTrainer::new(Structure::Full).components(8).fit(&channels)?.mixture;
//! let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, prior.power())?;
//! let estimator = prior.prepare(&receiver, EstimatorConfig::default())?;
//! let estimates = estimator.estimate(&receiver.observe(&channels, Seed::new(1))?)?;
//! assert_eq!(estimates.len(), 2000);
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod bank;
mod covariance;
mod denoiser;
mod density;
mod estimator;
mod fit;
mod mixture;
mod stored;

pub use covariance::Structure;
pub use density::ObservationDensity;
pub use fit::{EmPass, EmPlan, EmStatistics, Fit, FitReport, HeldOut, MixtureTrainer};
pub use mixture::Mixture;
