//! Constellations, and the posteriors of several users' symbols under given channels. It knows no prior and no ADC.

mod calibration;
mod constellation;
mod detector;
mod evidence;
mod lanes;
mod llrs;
mod modulation;
mod pair;
mod points;
mod square;
mod tile;
mod weights;

pub use constellation::Constellation;
pub use detector::Detector;
pub use modulation::Modulation;

/// The kernels that qchest's receivers share. Not part of the public interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        calibration::{FACTORS, Ladder, RUNGS, Sample},
        evidence::{Evidence, Gaussian},
        lanes::{Pairs, Reals},
        llrs::{Llrs, check_priors, load_priors, write_llrs},
        tile::{Belief, ROUNDS, Sender, Tile, User},
    };
}
