//! The serialised form of a Gaussian. Saved models depend on it: add variants, change nothing.

use qchest_core::{
    Storable,
    internal::{check, linalg},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::probes::{Probes, StoredProbes};
use crate::Gaussian;

#[derive(Serialize, Deserialize)]
enum Stored {
    V2 {
        /// As [`linalg::pack`] gives it, in the channels' units.
        covariance: Vec<f64>,
        probes: StoredProbes,
        fine_codes: Vec<i8>,
    },
}

impl Stored {
    fn restore(self) -> qchest_core::Result<Gaussian> {
        let Self::V2 { covariance, probes, fine_codes } = self;
        let antennas = covariance.len().isqrt();
        check::length("the size of the covariance", antennas * antennas, covariance.len())?;
        let probes = Probes::from_stored(probes, fine_codes, antennas)?;
        Gaussian::with_probes(linalg::unpack(&covariance), probes)
    }
}

impl Serialize for Gaussian {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (probes, fine_codes) = self.probes.clone().into_stored();
        let covariance = linalg::pack(self.covariance()).collect();
        Stored::V2 { covariance, probes, fine_codes }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Gaussian {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.restore().map_err(D::Error::custom)
    }
}

impl Storable for Gaussian {
    const FAMILY: &'static str = "gaussian";

    fn format_version(&self) -> u32 {
        2
    }
}
