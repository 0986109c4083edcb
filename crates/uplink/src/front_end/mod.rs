//! What lies between the users' channels and the ADCs: a pilot matrix, an observation matrix or an OFDM grid.

mod grid;
mod interface;
mod matrix;
mod pilots;

pub use interface::FrontEnd;
pub(crate) use interface::{BothWays, Narrowband, RowStep};
pub use matrix::ObservationMatrix;
pub(crate) use pilots::{Decided, mix};
