//! Constellations, and the posteriors of several users' symbols under given channels. It knows no prior and no ADC.

mod calibration;
mod constellation;
mod detector;
mod lanes;
mod llrs;
mod pair;
mod tile;

pub use constellation::Modulation;
pub use detector::Detector;

/// The kernels that qchest's receivers share. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        calibration::{FACTORS, Ladder, RUNGS, Sample},
        constellation::{Constellation, Evidence},
        lanes::{Pairs, Reals},
        llrs::{Llrs, check_priors, load_priors, write_llrs},
        tile::{Belief, ROUNDS, Sender, Tile, User},
    };
}
