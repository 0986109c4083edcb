//! What a model file needs to know of a model.

/// A model that can be kept in a model file. Its serde form is stable across releases.
pub trait Storable {
    /// The name under which files record this type of model.
    const FAMILY: &'static str;

    /// The earliest format version that holds this model whole. It is saved in that one, so that
    /// as many releases as possible open it.
    fn format_version(&self) -> u32 {
        1
    }
}
