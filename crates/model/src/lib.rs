//! Any kind of model: train it from memory or from files, save, load, prepare and compare it. What
//! the user should hear along the way comes back as [`Advice`]. Every front end is built on this
//! crate, and the package `qchest` exports all of it.

mod advice;
mod band;
mod baseline;
mod compare;
mod data;
mod describe;
mod error;
mod generator;
mod kind;
mod margin;
mod model;
mod receiver;
mod scoring;
mod slots;
mod station;
mod train;
mod typical;

pub use advice::Advice;
pub use band::Band;
pub use baseline::Baseline;
pub use compare::{Choice, Entry, Evaluation, Point, Results};
pub use data::{ArrayFiles, ChannelFiles, Normalize, ObservationFiles, infer_power};
pub use error::{Error, Result};
pub use generator::{Generator, Scenario};
pub use kind::Kind;
pub use margin::Margin;
pub use model::Model;
pub use receiver::{Adc, AdcKind, ReceiverDesign};
pub use scoring::{Batch, OwnEstimator};
pub use slots::{
    Constellation, Domain, Effort, OnBadSlot, Outputs, PerSlot, Reception, SlotConfig,
    SlotReceiver, SlotSet, SlotWorker,
};
pub use station::{Station, StationDesign, StationEstimates, StationEstimator};
pub use train::{Trained, Trainer, Verdict};

/// Shared with the study and the front ends. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    #[cfg(feature = "train-networks")]
    pub use crate::train::Digest;
    pub use crate::{
        data::names,
        scoring::{Contender, Knowledge, Scores, Test},
        slots::{Axes, GridFile, PilotFile, Room, check_axes, pilot_grids},
        station::StationSettings,
    };
}
