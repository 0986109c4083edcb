//! The maths of delays and directions: the survey of a slot, and inference under one Gaussian whose covariance is a power
//! spectrum. This crate knows no ADC. It serves qchest's other crates, and has no public interface.
#![doc(hidden)]

mod array;
mod atoms;
mod band_dft;
mod combiner;
mod delays;
mod dictionary;
pub mod evidence;
mod frame;
mod interference;
mod layout;
mod noise;
mod pilots;
mod pivots;
mod posterior;
mod prior;
mod report;
mod site;
mod solver;
mod subspace;
mod survey;
mod transform;

pub use array::{Array, directions, whitened};
pub use atoms::Atoms;
pub use combiner::Combiner;
pub use delays::{Delays, MOST_TAPS};
pub use dictionary::Dictionary;
pub use frame::Frame;
pub use interference::Interference;
pub use layout::{LEAST_PIECE, MOST_BURSTS, Region, hole};
pub use noise::{LEAST_CHANGE, LEAST_SHARE, Noise, Shape};
pub use pilots::PilotSymbols;
pub use posterior::Posterior;
pub use prior::{Kronecker, WidebandPrior};
pub use report::{Stretch, Survey, UserSurvey};
pub use site::{Carriers, Covariances, Modes, Moments, Trial, View, antenna_gains, are_gains};
pub use solver::{Precision, Solver};
pub use subspace::Subspace;
pub use survey::{
    BAD_ALIASED_SHARE, BAD_MISFIT, Cause, DOPPLER_SLACK, EARLY_SHARE, ERROR_OF_WRONG_PILOTS,
    Findings, Hint, LEAST_NOISE_FOR_COLOUR, LEAST_TAPS_FOR_ALIASES, MOST_OFFSET, Motion, Part,
    Path, Profile, Span, Start, TAPER_NOISE_GAIN, Told, USUAL_DOPPLER, USUAL_PREFIX, Verdict,
    log_prior,
};
pub use transform::{Transform, without_image};
