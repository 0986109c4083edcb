//! The maths of an OFDM slot, from resource elements in white noise to the users' channels.
//!
//! White noise stays white in the few dimensions that a user's delays span. There the prior denoises, and its paths
//! give the channel on every subcarrier.

mod elements;
mod grid;
mod inference;
mod least_squares;
mod misfit;
mod motion;
mod plan;

pub(crate) use elements::Elements;
pub use grid::PilotGrid;
pub(crate) use inference::{Inference, Posterior};
pub(crate) use least_squares::least_squares;
pub use misfit::Misfit;
pub(crate) use plan::Plan;
