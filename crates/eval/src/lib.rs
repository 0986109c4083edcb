//! The paper's baselines, and the measurement of any [`Estimator`](qchest_core::Estimator): NMSE
//! with a confidence interval, and the rate bound.
//!
//! Buss-Scov is [`qchest_quant::Gaussian`], fitted to the training set.
//!
//! ```
//! use qchest_channel::{ChannelModel, ThreeGpp};
//! use qchest_core::{Geometry, Seed};
//! use qchest_eval::{LeastSquares, Trial};
//! use qchest_quant::{Bits, Pilots, Receiver};
//!
//! let model = ThreeGpp::new(Geometry::linear(16)?, 1)?;
//! let covariance = model.generate(1000, Seed::new(0))?.covariance()?;
//! let test = model.generate(1000, Seed::new(1))?;
//! for snr_db in [10.0, 20.0] {
//!     let receiver = Receiver::at_snr(Bits::new(3)?, snr_db, Pilots::paper(1)?, 1.0)?;
//!     let trial = Trial::new(&test, &receiver, &covariance, Seed::new(2))?;
//!     assert!(trial.run(&LeastSquares::new(&covariance, &receiver)?)?.nmse.db < -8.0);
//! }
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod gamp;
mod genie;
mod least_squares;
mod nmse;
mod rate;
mod recovery_trial;
mod scorer;
mod sparse_prior;
mod sum_rate;
mod trial;

pub use gamp::Gamp;
pub use genie::genie_estimates;
pub use least_squares::LeastSquares;
pub use nmse::Nmse;
// For the study's figure; not part of the public interface.
#[doc(hidden)]
pub use recovery_trial::{CovarianceEstimator, RecoveryScore, RecoveryTrial};
pub use scorer::{Score, Scorer};
pub use sum_rate::UsersScorer;
pub use trial::Trial;
