//! OFDM behind ADCs in the time domain: `r = Q(ifft(Σᵤ xᵤ·hᵤ) + n)` at each antenna.
//!
//! It is the same loop with another pilot operator. The FFT is unitary, so the ADCs' message is white noise on
//! the resource elements too, and stays white in the few dimensions that a user's delays span. There the prior
//! denoises, and its paths give the channel on every subcarrier.

mod estimator;
mod grid;
mod inference;
mod least_squares;
mod motion;
mod passing;
mod plan;
mod signal;

pub use estimator::OfdmEstimator;
pub use grid::PilotGrid;
pub use inference::Misfit;
