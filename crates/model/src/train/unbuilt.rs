//! What stands for training networks in a build without burn.

use super::{Examples, Trained, Trainer};
use crate::{Error, Result, SlotSet};

impl Trainer<'_> {
    pub(super) fn fit_network(&self, _: Examples) -> Result<Trained> {
        Err(refusal())
    }

    /// Learning a site from its slots needs the feature `train-networks`. Without it, this is an error.
    pub fn fit_slots(&self, _: &SlotSet) -> Result<Trained> {
        Err(refusal())
    }
}

fn refusal() -> Error {
    Error::unsupported("this build cannot train networks; switch on the feature `train-networks`")
}
