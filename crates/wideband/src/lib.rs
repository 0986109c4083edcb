//! Inference under one Gaussian whose covariance is a power spectrum over delays and directions.
//! This crate knows no ADC. It serves qchest's other crates, and has no public interface.
#![doc(hidden)]

mod delays;
mod dictionary;
mod fit;
mod prior;
mod solver;

pub use delays::Delays;
pub use dictionary::{Dictionary, directions};
pub use prior::{Kronecker, WidebandPrior};
pub use solver::{Fit, Precision, Solver};
