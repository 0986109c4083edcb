//! Fitting a mixture, in passes over data that may come in chunks.
//!
//! The first pass surveys the data, the second sums the clusters of the start, and each further one
//! is an E-step. `pass` does the work on a chunk, and `plan` the work between passes.

mod expectation;
mod finish;
mod levels;
mod maximization;
mod moments;
mod pass;
mod plan;
mod problem;
mod regroup;
mod regularise;
mod shrinkage;
mod split;
mod start;
mod statistics;
mod survey;
mod toeplitz;
mod trainer;

pub use finish::{Fit, FitReport, HeldOut};
pub use pass::EmPass;
pub use plan::EmPlan;
pub use statistics::EmStatistics;
pub use trainer::MixtureTrainer;
