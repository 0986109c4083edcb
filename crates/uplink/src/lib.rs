//! Any number of users behind any front end, such as a P × U pilot matrix A: `R = Q(A H + N)`.
//!
//! Coarse ADCs couple the users even on orthogonal pilots, and their joint covariance is too large to
//! form. So one loop passes messages between three parts that do not know each other: the ADCs' cells,
//! the front end, and each user's prior as a [`Denoiser`](qchest_core::Denoiser).
//!
//! ```
//! use qchest_core::{Complex32, Samples, Seed};
//! use qchest_quant::{Bits, EstimatorConfig, Gaussian, Method};
//! use qchest_uplink::{Conditions, PilotMatrix, Uplink, UserPrior};
//!
//! // 100 rows of 4 users, each of whom all 8 antennas see alike.
//! let values = (0..3200).map(|i| Complex32::cis((i / 8 * (i / 8)) as f32)).collect();
//! let prior = UserPrior::gaussian(&Gaussian::fit(&Samples::new(Vec::clone(&values), 8)?)?)?;
//! let channels = Samples::new(values, 4 * 8)?;
//!
//! let uplink = Uplink::at_snr(Bits::new(2)?, 10.0, PilotMatrix::dft(4, 4)?, 1.0)?;
//! let observations = uplink.observe(&channels.view(), Conditions::default(), 0, Seed::new(0))?;
//! let config = EstimatorConfig::default().with_method(Method::Ep);
//! let estimator = uplink.prepare(&[prior], config, Conditions::default())?;
//! let found = estimator.estimate(&observations.view(), Conditions::default(), &())?;
//! assert!((found.channels.as_slice()[0] - channels.as_slice()[0]).norm() < 0.3);
//! # Ok::<(), qchest_core::Error>(())
//! ```

mod conditions;
mod data;
mod dense;
mod estimator;
mod exchange;
mod front_end;
mod grid;
mod labels;
mod parts;
mod passing;
mod pilots;
mod prepare;
mod prior;
mod probes;
mod setting;
mod simulate;
mod tracks;
mod uplink;
mod vectors;

pub use conditions::Conditions;
pub use estimator::{UplinkEstimator, UserEstimates};
#[doc(hidden)]
pub use front_end::{FrontEnd, ObservationMatrix};
pub use grid::PilotGrid;
pub use pilots::PilotMatrix;
pub use prior::UserPrior;
#[doc(inline)]
pub use qchest_detect::Modulation;
#[doc(inline)]
pub use qchest_wideband::{Cause, Survey, UserSurvey};
pub use uplink::Uplink;
#[doc(hidden)]
pub use {
    data::{Data, Detected},
    tracks::rehearsed,
    vectors::Vectors,
};

/// The loop as a part, for receivers that bring a step of their own. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        exchange::{Exchange, Step, Stopping},
        parts::{
            adc::{Adc, distortion, undone},
            message::Message,
            planes::Planes,
        },
        setting::{Load, Setting},
    };
}
