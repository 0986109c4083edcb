//! Channels and observations in files, read a stretch at a time.

mod arrays;
mod channels;
mod files;
mod observations;
mod paths;
mod power;

pub use arrays::ArrayFiles;
pub use channels::{ChannelFiles, Normalize};
pub use observations::ObservationFiles;
pub use paths::names;
pub use power::infer_power;
