//! Inference under one Gaussian whose covariance is a power spectrum over delays and directions.

pub(crate) mod delays;
pub(crate) mod dictionary;
pub(crate) mod prior;
pub(crate) mod solver;
mod survey;
