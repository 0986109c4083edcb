//! Channels like a model's, to simulate with.

use qchest_core::{Samples, Seed, internal::linalg};
use qchest_mixture::Mixture;
use qchest_quant::internal::shuffled;

use crate::{Model, Result};

/// So many are made.
const ROWS: usize = 512;
/// Fewer probes say less of the channels than draws from the prior.
const LEAST_PROBES: usize = 16;

impl Model {
    pub(crate) fn has_path_loss(&self) -> bool {
        self.mixture().is_some_and(|mixture| mixture.power_levels().len() > 1)
    }

    /// Rows of so many typical `vectors` of one user. Under a mixture they share a component, and otherwise nothing.
    pub(crate) fn typical_draws(&self, vectors: usize) -> Result<Samples> {
        let channels = self.typical_channels()?;
        Ok(match self.mixture() {
            _ if vectors == 1 => channels,
            Some(mixture) => mixture.companions(&channels, vectors)?,
            None => shuffled(&vec![&channels; vectors], ROWS)?,
        })
    }

    /// The probes if there are enough, and otherwise draws from the prior. A network that keeps
    /// nothing of its channels has white ones, which it explains least.
    pub(crate) fn typical_channels(&self) -> Result<Samples> {
        if let Some(probes) = self.probe_channels()?.filter(|probes| probes.len() >= LEAST_PROBES) {
            let values = probes.as_slice().repeat(ROWS.div_ceil(probes.len()));
            return Ok(Samples::new(values, probes.width())?);
        }
        if let Some(mixture) = self.mixture() {
            return Ok(mixture.sample(ROWS, Seed::default())?.0);
        }
        let antennas = self.geometry().antennas();
        let white = |_| linalg::zeros(antennas, antennas).shifted(self.power());
        let covariance = self.to_gaussian().map_or_else(white, |prior| prior.covariance().clone());
        Ok(Mixture::from_covariances(&[1.0], &[covariance])?.sample(ROWS, Seed::default())?.0)
    }
}
