//! What lies between the users' channels and the ADCs: a pilot matrix, an observation matrix or an OFDM grid.

mod data;
mod grid;
mod interface;
mod matrix;
mod pilots;
mod samples;

pub(crate) use data::DataStep;
pub use interface::FrontEnd;
pub(crate) use interface::{Priors, Step, Stopping};
pub use matrix::ObservationMatrix;
