//! A site's model: the built-in network with weights of its own, and the site's covariances.

use std::sync::Arc;

use qchest_core::{Complex32, Geometry, Result, internal::Table};
use qchest_wideband::{Array, Covariances};
use serde::{Deserialize, Serialize};

use super::built_in::{BuiltIn, Weights};

/// What the network assumes of the antennas. Saved models depend on it: add variants, change nothing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Antennas {
    /// They are a calibrated line or panel.
    Uniform,
    /// They would be one without these gains.
    Calibrated(Vec<[f32; 2]>),
    /// Nothing.
    Unknown,
}

/// Not part of the public interface.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Tuned {
    pub geometry: Geometry,
    pub antennas: Antennas,
    pub covariances: Arc<Covariances>,
    pub(crate) weights: Weights,
}

impl Tuned {
    /// With the weights that ship.
    pub fn new(
        geometry: Geometry,
        antennas: Antennas,
        covariances: Arc<Covariances>,
    ) -> Result<Self> {
        let weights = Weights::shipped(antennas.array(geometry))?;
        Ok(Self { geometry, antennas, covariances, weights })
    }

    /// The (N, N) map from a uniform array's responses to those of this one, if they differ.
    fn gains(&self) -> Option<Table> {
        let gains = self.antennas.gains()?;
        Some(Table::from_fn(gains.len(), gains.len(), |i, j| {
            if i == j { gains[i] } else { Complex32::ZERO }
        }))
    }

    /// As a prior.
    pub fn network(&self) -> BuiltIn {
        BuiltIn::with(self.antennas.array(self.geometry), &self.weights, self.gains())
    }
}

impl Antennas {
    pub(super) fn gains(&self) -> Option<&[Complex32]> {
        if let Self::Calibrated(gains) = self { Some(bytemuck::cast_slice(gains)) } else { None }
    }

    pub(crate) fn array(&self, geometry: Geometry) -> Array {
        if *self == Self::Unknown {
            Array::Unknown(geometry.antennas())
        } else {
            Array::Uniform(geometry)
        }
    }
}
