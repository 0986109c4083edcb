//! The receiver, which threads share.

use std::sync::Arc;

use qchest_core::{Geometry, Result};
use qchest_neural::BuiltIn;

use crate::{
    PilotGrid, SlotConfig, SlotWorker,
    priors::GridPriors,
    shape::{Shape, no_modulation},
};

/// Estimates all users' channels from OFDM slots and their pilots, detects their data, and needs nothing else. Threads can share
/// it; each takes a [`worker`](Self::worker).
#[derive(Clone)]
pub struct SlotReceiver {
    pub(crate) config: SlotConfig,
    /// Those of any site's model.
    pub(crate) priors: GridPriors,
    /// The most bits in a symbol of any slot.
    pub(crate) bits: usize,
}

impl SlotReceiver {
    /// Checks the settings.
    pub fn new(config: SlotConfig) -> Result<Self> {
        let config = config.checked()?;
        let priors = config.model.as_ref().map(GridPriors::of_site).transpose()?;
        Ok(Self { priors: priors.unwrap_or_default(), bits: config.bits_per_symbol(), config })
    }

    /// With the built-in model for this array, which all its workers share.
    pub(crate) fn for_array(array: Geometry) -> Result<Self> {
        let config = SlotConfig { array: Some(array), ..SlotConfig::default() };
        let general = Some(Arc::new(BuiltIn::new(config.array(array.antennas())?)?) as _);
        Ok(Self { config, bits: 0, priors: GridPriors { general, ..GridPriors::default() } })
    }

    /// With each user's view in its surveys.
    #[doc(hidden)]
    pub fn for_learning(mut self) -> Self {
        self.priors.wants_views = true;
        self
    }

    /// Checks that slots of so many `values` suit these pilots, the settings and any priors. Gives the number of their LLRs, and about
    /// the bytes that a worker needs for them.
    #[doc(hidden)]
    pub fn check(
        &self,
        values: usize,
        pilots: &PilotGrid,
        has_priors: bool,
    ) -> Result<(usize, f64)> {
        let (shape, bits) = (Shape::of(values, pilots)?, self.bits);
        self.config.array(shape.antennas)?;
        self.config.tell(
            &self.config.per_slot(),
            [shape.users, shape.subcarriers],
            &mut Default::default(),
        )?;
        match bits {
            0 if has_priors => Err(no_modulation("priors")),
            _ => Ok((pilots.pilots().len() * bits, shape.bytes(self.config.effort, bits > 0))),
        }
    }

    /// As it was told.
    #[doc(hidden)]
    pub fn config(&self) -> &SlotConfig {
        &self.config
    }

    /// For one thread.
    pub fn worker(&self) -> SlotWorker<'_> {
        SlotWorker::new(self)
    }
}

impl std::fmt::Debug for SlotReceiver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotReceiver").field("config", &self.config).finish_non_exhaustive()
    }
}
