//! Second moments through the converter, forwards and backwards.

pub(crate) mod output;
pub(crate) mod recovery;
