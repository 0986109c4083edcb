//! Detection: from a slot's elements in white noise and its channels to soft bits. It knows no prior and no ADC.
//!
//! It also gives what the other parts of the receiver ask of the symbols: the noiseless elements for the ADCs, and the data as
//! further pilots for the estimator.

mod calibration;
mod constellation;
mod data;
mod detector;
mod interference;
mod lanes;
mod load;
mod noiseless;
mod pilots;
#[cfg(test)]
mod tests;
mod tile;

pub use constellation::Modulation;
pub use data::Data;
pub(crate) use detector::{Detector, Observed};
pub(crate) use interference::white_noise;
pub(crate) use noiseless::Noiseless;
pub(crate) use pilots::Pilots;
