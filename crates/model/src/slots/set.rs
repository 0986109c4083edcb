//! Slots to learn from.

use std::ops::Range;

use qchest_core::{SampleSource, internal::check};
use qchest_uplink::PilotGrid;

use super::{Domain, PilotFile, SlotConfig};
use crate::{Error, Result, Station};

/// Slots with their pilots and whatever is known of them, as [`Trainer::fit_slots`](crate::Trainer::fit_slots) takes them.
#[derive(Clone)]
pub struct SlotSet<'a> {
    pub(crate) slots: &'a dyn SampleSource,
    pilots: Pilots<'a>,
    pub(crate) config: SlotConfig,
    /// The channels' mean power, if it is known.
    pub(crate) power: Option<f64>,
}

#[derive(Clone, Copy)]
enum Pilots<'a> {
    Grids(&'a [PilotGrid]),
    File(&'a PilotFile),
}

impl<'a> SlotSet<'a> {
    /// (T, S·F·N) slots, with one grid of `pilots` for all or one for each. They are received as `config` says, with the
    /// built-in model.
    pub fn new(
        slots: &'a dyn SampleSource,
        pilots: &'a [PilotGrid],
        config: SlotConfig,
    ) -> Result<Self> {
        if pilots.len() != 1 {
            check::length(
                "the number of pilot grids (one, or one for each slot)",
                slots.count(),
                pilots.len(),
            )?;
        }
        Ok(Self { slots, pilots: Pilots::Grids(pilots), config, power: None })
    }

    /// The observations of a station with a pilot grid.
    pub fn of_station(observations: &'a dyn SampleSource, station: &'a Station) -> Result<Self> {
        let grid = station.grid().ok_or_else(|| {
            Error::invalid("station", "slots need one with subcarriers=F or a pilot grid")
        })?;
        let (uplink, design) = (station.uplink(), station.design());
        let is_steady = design.conditions().rows(station.users()).is_none() && !design.infers_snr;
        let (quantizer, mut config) = (uplink.quantizer(), SlotConfig::default());
        config.domain = Domain::Time;
        config.bits = quantizer.bits();
        // Signs have no unit, and gain control changes the levels from row to row.
        if is_steady && !quantizer.keeps_only_signs() {
            config.quantizer =
                Some(quantizer.clone()).filter(|quantizer| !quantizer.is_unquantized());
            config.noise_variances = vec![uplink.noise_variance() as f32];
        }
        Ok(Self {
            power: Some(station.power()),
            ..Self::new(observations, std::slice::from_ref(grid), config)?
        })
    }

    /// With pilots that are read as they are needed.
    #[doc(hidden)]
    pub fn with_file(self, pilots: &'a PilotFile) -> Result<Self> {
        check::length(
            "the number of slots that have pilots",
            self.slots.count(),
            pilots.count().unwrap_or(self.slots.count()),
        )?;
        Ok(Self { pilots: Pilots::File(pilots), ..self })
    }

    /// The one grid of these slots, or each one's.
    pub(crate) fn pilots_of(&self, slots: Range<usize>) -> Result<Vec<PilotGrid>> {
        match self.pilots {
            Pilots::Grids([all]) => Ok(vec![all.clone()]),
            Pilots::Grids(each) => Ok(each[slots].into()),
            Pilots::File(file) => file.read(slots),
        }
    }

    /// With the noise of these slots alone, if each has its own.
    pub(crate) fn config_of(&self, slots: Range<usize>, antennas: usize) -> SlotConfig {
        let mut config = self.config.clone();
        if config.noise_variances.len() == self.slots.count() * antennas {
            config.noise_variances =
                config.noise_variances[slots.start * antennas..slots.end * antennas].into();
        }
        config
    }
}

impl std::fmt::Debug for SlotSet<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotSet")
            .field("slots", &self.slots.count())
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
