//! The linear Bussgang estimator, for dense, circulant and Toeplitz covariances.

pub(crate) mod bussgang;
pub(crate) mod circulant;
pub(crate) mod filter;
pub(crate) mod levinson;
pub(crate) mod solved;
pub(crate) mod stationary;
