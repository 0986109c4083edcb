//! The maths of an OFDM slot, from resource elements in white noise to the users' channels.
//!
//! The survey of a slot gives its plan. White noise stays white in the few dimensions that a user's delays span. There the
//! prior denoises, and its paths give the channel on every subcarrier.

mod blend;
mod channels;
mod elements;
mod grid;
mod group;
mod inference;
mod least_squares;
mod plan;
mod report;
mod site;
mod spectrum;
mod views;

pub(crate) use blend::Blend;
pub(crate) use elements::{Elements, shrinkage};
pub use grid::PilotGrid;
pub(crate) use least_squares::least_squares;
pub use plan::GridPriors;
pub use report::{Survey, UserSurvey};
pub(crate) use site::remainder;
