//! The words that all of qchest shares: batches of samples, array geometry, seeds, progress,
//! errors and the [`Estimator`] and [`Denoiser`] traits. This crate knows no channel model and no prior.

mod denoiser;
mod error;
mod estimator;
mod geometry;
pub mod limits;
mod matrix;
mod progress;
mod samples;
mod seed;
mod source;
mod storable;
mod toeplitz;

#[doc(hidden)]
pub mod internal;

pub use denoiser::{Denoiser, DenoiserKernel};
pub use error::{Error, Result};
pub use estimator::{Estimates, Estimator, Kernel, Worker};
pub use geometry::Geometry;
pub use matrix::Matrix;
pub use num_complex::{Complex32, Complex64};
pub use progress::Progress;
pub use samples::Samples;
pub use seed::Seed;
pub use source::{SampleSource, SampleView};
pub use storable::Storable;
pub use toeplitz::Toeplitz;
