//! The receiver `r = Q(A h + n)` with `A = a ⊗ I`, and the maths that turns one Gaussian
//! covariance and a receiver into a channel estimate. This crate knows no mixture and no network.
//!
//! ```
//! use qchest_core::{Complex32, Estimator, Samples, Seed};
//! use qchest_quant::{Bits, EstimatorConfig, Gaussian, Pilots, Receiver};
//!
//! let channels = Samples::new((0..400).map(|i| Complex32::cis(i as f32)).collect(), 8)?;
//! let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, channels.power()?)?;
//! let observations = receiver.observe(&channels, Seed::new(0))?;
//! let estimator = Gaussian::fit(&channels)?.prepare(&receiver, EstimatorConfig::default())?;
//! assert_eq!(estimator.estimate(&observations)?.len(), 50);
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod adaptive;
mod bits;
mod bussgang;
mod circulant;
mod config;
mod ep;
mod filter;
mod gaussian;
mod levels;
mod levinson;
mod link;
mod lloyd_max;
mod marginal;
mod normal;
mod output;
mod pilots;
mod prepared;
mod probes;
mod quantizer;
mod receiver;
mod recovery;
mod truncated;

pub use bits::Bits;
pub use bussgang::Bussgang;
pub use config::{EstimatorConfig, Method, Moments};
pub use gaussian::Gaussian;
pub use levels::Levels;
pub use pilots::Pilots;
pub use prepared::Prepared;
pub use quantizer::Quantizer;
pub use receiver::Receiver;
pub use recovery::{Inversion, Recovery, RecoveryConfig, recover_covariance};

/// Building blocks shared with qchest's other crates. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        adaptive::AdaptiveInference,
        bussgang::LinearModel,
        circulant::CirculantModel,
        ep::{Ep, LowRank},
        filter::{Filter, FilterScratch},
        levinson::Levinson,
        link::Link,
        marginal::Linearization,
        probes::Probes,
        recovery::RecoveryStatistics,
        truncated::{Cells, Truncated},
    };
}
