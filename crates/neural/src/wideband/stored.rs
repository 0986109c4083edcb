//! The serialised form of a wideband network. Saved models depend on it: add variants, change nothing.

use qchest_core::{
    Error, Geometry, Result, Storable,
    internal::{check, linalg},
};
use qchest_wideband::{Delays, Kronecker};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::WidebandNetwork;

#[derive(PartialEq, Serialize, Deserialize)]
enum Stored {
    V1 {
        rows: u32,
        columns: u32,
        power: f64,
        subcarriers: u32,
        spacing: Option<f64>,
        windows: u32,
        first_delay: i32,
        profile: Vec<f64>,
        /// Over the antennas, as `linalg::pack` lays it out.
        covariance: Vec<f64>,
        highest_snr_db: f64,
        /// Laid out as `Lattice::shapes` says.
        parameters: Vec<f32>,
        variance_factors: Vec<[f32; 2]>,
        outside: f32,
    },
}

impl Stored {
    fn new(network: &WidebandNetwork) -> Self {
        let delays = network.grid();
        Self::V1 {
            rows: network.geometry.rows() as u32,
            columns: network.geometry.columns() as u32,
            power: network.power(),
            subcarriers: delays.subcarriers() as u32,
            spacing: network.spacing,
            windows: delays.windows().len() as u32,
            first_delay: delays.first(),
            profile: delays.profile().into(),
            covariance: linalg::pack(network.kronecker.covariance()).collect(),
            highest_snr_db: network.highest_snr_db,
            parameters: network.parameters.clone(),
            variance_factors: network.variance_factors.clone(),
            outside: network.outside,
        }
    }

    fn restore(self) -> Result<WidebandNetwork> {
        let Self::V1 {
            rows,
            columns,
            power,
            subcarriers,
            spacing,
            windows,
            first_delay,
            profile,
            covariance,
            highest_snr_db,
            parameters,
            variance_factors,
            outside,
        } = self;
        let geometry = Geometry::planar(rows as usize, columns as usize)?;
        check::length("the size of the covariance", geometry.antennas().pow(2), covariance.len())?;
        let delays = Delays::new(subcarriers as usize, windows as usize, first_delay, profile)?;
        let kronecker = Kronecker::new(delays, linalg::unpack(&covariance), power)?;
        let network = WidebandNetwork::new(geometry, kronecker, spacing, highest_snr_db)?;
        let count = network.lattice().shapes().iter().map(|shape| shape.parameters()).sum();
        check::length("the number of parameters", count, parameters.len())?;
        check::within("share outside the delays", outside.into(), 0.0, 1.0)?;
        let are_sound = parameters.iter().all(|x| x.is_finite())
            && variance_factors.as_flattened().iter().all(|x| (1e-9..1e9).contains(x))
            && variance_factors.is_sorted_by(|a, b| a[0] <= b[0]);
        if !are_sound {
            return Err(Error::invalid("parameters", "they are not all finite and in order"));
        }
        Ok(WidebandNetwork { parameters, variance_factors, outside, ..network })
    }
}

impl PartialEq for WidebandNetwork {
    fn eq(&self, other: &Self) -> bool {
        Stored::new(self) == Stored::new(other)
    }
}

impl Serialize for WidebandNetwork {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        Stored::new(self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for WidebandNetwork {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.restore().map_err(serde::de::Error::custom)
    }
}

impl Storable for WidebandNetwork {
    const FAMILY: &'static str = "wideband network";

    fn format_version(&self) -> u32 {
        2
    }
}
