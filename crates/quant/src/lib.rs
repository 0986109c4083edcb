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

mod adc;
mod config;
mod ep;
mod estimator;
mod linear;
mod matrix;
mod moments;
mod receiver;

pub use adc::{
    array::AdcArray,
    bits::Bits,
    levels::{Codes, Coding, Levels},
    quantizer::Quantizer,
};
pub use config::{EstimatorConfig, Method, Moments};
pub use estimator::{conditional::ConditionalPrior, gaussian::Gaussian, prepared::Prepared};
pub use linear::bussgang::Bussgang;
pub use matrix::MatrixReceiver;
pub use moments::recovery::{Inversion, Recovery, RecoveryConfig, recover_covariance};
pub use receiver::{Receiver, pilots::Pilots};

/// The kernels that qchest's own priors share. Not part of the public interface: other priors use
/// [`ConditionalPrior`] or [`Prepared::guarded`].
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        adc::{marginal::Linearization, power::PowerEvidence},
        ep::{
            Ep, LowRank,
            truncated::{Cells, Truncated},
        },
        estimator::{
            adaptive::AdaptiveInference,
            fallback::{Fallback, FallbackWorker},
            probes::{Probes, StoredProbes},
            rehearsal::{Guard, Outcome, Rehearsal, blend, shuffled},
        },
        linear::{
            bussgang::LinearModel,
            circulant::CirculantModel,
            filter::{Average, Filter, FilterScratch},
            solved::{Solved, ToeplitzSolver},
            stationary::Stationary,
        },
        moments::recovery::{Envelope, Recoverer, Sums},
        receiver::{link::Link, simulator::simulate},
    };
}
