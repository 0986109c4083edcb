//! Upper limits on what a file may hold. They are far above real use.

/// Most bytes that one compressed variable may expand to: 64 GiB.
pub const MAX_DECOMPRESSED_BYTES: u64 = 1 << 36;
/// Most levels of groups, structs and cells.
pub const MAX_NESTING: usize = 32;
/// Most variables in a file.
pub const MAX_VARIABLES: usize = 100_000;
/// Most axes of an array.
pub const MAX_AXES: usize = 32;
/// Most bytes in a model: 2 GiB.
pub const MAX_MODEL_BYTES: usize = (1 << 31) - 1;
