//! Channels and observations in files, read a stretch at a time.

mod arrays;
mod channels;
mod files;
mod glance;
mod observations;
mod paths;
mod power;

pub use arrays::ArrayFiles;
pub use channels::{ChannelFiles, Normalize};
pub(crate) use glance::{Distinct, Glance};
pub use observations::ObservationFiles;
pub use paths::names;
pub use power::infer_power;
