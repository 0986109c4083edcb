//! An OFDM slot receiver for which you train nothing: every user's channel with its error variance, and soft bits.
//!
//! A radio can depend on this crate alone. It knows no file, and needs no trainer. With channels of your own, use a [`Detector`].
//!
//! ```
//! use qchest_slot::{Complex32, PilotGrid, SlotConfig, SlotReceiver};
//!
//! let receiver = SlotReceiver::new(SlotConfig::default())?;
//! let mut worker = receiver.worker();
//! // One user, one symbol of 48 subcarriers, and one antenna with a flat channel of 2.
//! let pilots = PilotGrid::zadoff_chu(1, 48)?;
//! let slot: Vec<Complex32> = pilots.pilots().iter().map(|x| 2.0 * x).collect();
//! let (mut channels, mut variances) = ([Complex32::ZERO; 48], [0.0; 48]);
//! let survey = worker.receive(&slot, &pilots, &mut channels, &mut variances)?;
//! assert!((channels[7] - 2.0).norm() < 0.01 && survey.cause.is_none());
//! # Ok::<(), qchest_slot::Error>(())
//! ```

mod again;
mod arrays;
mod balance;
mod config;
mod detection;
mod first;
mod follow;
mod judge;
mod outputs;
mod packing;
mod per_slot;
mod plans;
mod priors;
mod read;
mod receiver;
mod refine;
mod samples;
mod shape;
mod stages;
mod station;
mod worker;

pub use config::{Domain, Effort, OnBadSlot, SlotConfig};
pub use outputs::Outputs;
pub use per_slot::PerSlot;
pub use qchest_core::{Complex32, Error, Geometry, Result};
pub use qchest_detect::{Constellation, Detector, Modulation};
pub use qchest_quant::{Bits, Method, Quantizer};
pub use qchest_uplink::{Cause, PilotGrid, Survey, UserSurvey};
pub use receiver::SlotReceiver;
pub use worker::SlotWorker;

/// What qchest's stations and trainers use. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        arrays::ArrayDenoiser,
        config::symbol_duration,
        packing::{Llr, Packing, USUAL_STEPS},
        priors::GridPriors,
        station::{GridEstimates, GridEstimator},
    };
}
