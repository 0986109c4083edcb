//! The converter: its resolution, its levels, and its effect on one Gaussian input.

pub(crate) mod array;
pub(crate) mod bits;
pub(crate) mod envelope;
pub(crate) mod levels;
mod lloyd_max;
pub(crate) mod marginal;
pub(crate) mod normal;
pub(crate) mod power;
pub(crate) mod quantizer;
