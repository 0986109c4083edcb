//! From a prior and a receiver to an estimator.

pub(crate) mod adaptive;
pub(crate) mod conditional;
mod denoiser;
pub(crate) mod fallback;
pub(crate) mod gaussian;
pub(crate) mod prepared;
pub(crate) mod probes;
pub(crate) mod rehearsal;
mod stored;
