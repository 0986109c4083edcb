//! The judge: how far a later stage's estimate counts, what its variances are, and whether a user fits.
//!
//! Every estimate claims a variance. That claim is raised to what the estimate leaves unexplained, of the pilots or of the data.
//! Two estimates are then mixed by their claims.

mod data;
mod pilots;

pub(crate) use data::{Doubts, hold_against_data};
pub(crate) use pilots::weigh_first;
