//! Networks for channel estimation: the paper's VAE and DNN, a shift-equivariant spectral network, and
//! one for wideband channels. They are trained with burn, stored as plain arrays, and run on qchest's own kernels.
//! Training needs the default feature `train`; without it, no burn is built.

mod architecture;
mod features;
mod infer;
mod lattice;
mod network;
mod shape;
mod stored;
#[cfg(feature = "train")]
mod train;
mod wideband;

pub use architecture::{Architecture, EncoderInput};
pub use network::Network;
#[cfg(feature = "train")]
#[doc(hidden)]
pub use train::{Drawn, Schedule, Stage, Tuning, fit_built_in};
#[cfg(feature = "train")]
pub use train::{Losses, NetworkTrainer, Training, TrainingObserver};
pub use wideband::WidebandNetwork;
#[doc(hidden)]
pub use wideband::{
    SitePriors,
    built_in::BuiltIn,
    tuned::{Antennas, Tuned},
};
