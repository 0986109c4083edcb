//! Detection: from a slot's elements in white noise and its channels to soft bits. It knows no prior and no ADC.
//!
//! It also gives what the other parts of the receiver ask of the symbols: the noiseless elements for the ADCs, and the data as
//! further pilots for the estimator.

mod cells;
mod channels;
mod data;
mod detector;
mod known;
mod load;
mod noiseless;
mod pilots;
mod readings;
mod rows;
mod soft;
mod spread;
mod symbols;
#[cfg(test)]
mod tests;
mod turning;

pub(crate) use cells::{Loop, linear};
pub(crate) use channels::Channels;
pub(crate) use data::Data;
pub(crate) use detector::{Desk, Detector};
pub(crate) use known::Known;
pub(crate) use pilots::{HARMLESS_SHARE, Pilots};
pub(crate) use readings::Reading;
pub(crate) use symbols::conclude_symbols;
