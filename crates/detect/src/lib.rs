//! Constellations, and the posteriors of several users' symbols under given channels. It knows no prior and no ADC.

mod calibration;
mod constellation;
mod detector;
mod lanes;
mod tile;

pub use constellation::Modulation;
pub use detector::Detector;

/// The kernels that qchest's receivers share. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        calibration::{Ladder, RUNGS, Sample, factor},
        constellation::{Constellation, Evidence},
        lanes::{Pairs, Reals},
        tile::{Belief, ROUNDS, Sender, Tile, User, load_priors, write_llrs},
    };
}
