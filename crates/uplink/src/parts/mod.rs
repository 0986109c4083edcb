//! The parts of the loop that all front ends share, and the messages between them.

pub(crate) mod adc;
pub(crate) mod gain;
pub(crate) mod message;
pub(crate) mod planes;
mod unequal;
pub(crate) mod users;
