//! What a model file needs to know of a model.

/// A model that can be kept in a model file. Its serde form is stable across releases.
pub trait Storable {
    /// The name under which files record this type of model.
    const FAMILY: &'static str;
}
