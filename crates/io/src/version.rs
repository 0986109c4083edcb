//! The version of model files.

/// The latest version of model files. This release reads all up to it, and writes a model in the
/// earliest that holds it.
pub const FORMAT_VERSION: u32 = 3;
