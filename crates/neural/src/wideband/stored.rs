//! The serialised form of a wideband network. Saved models depend on it: add variants, change nothing.

use std::sync::Arc;

use qchest_core::{
    Error, Geometry, Result, Storable,
    internal::{check, linalg},
};
use qchest_wideband::{Covariances, Delays, Kronecker, WidebandPrior, are_gains};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    Form, WidebandNetwork,
    built_in::{STORED, Weights},
    profiled::Profiled,
    tuned::{Antennas, Tuned},
};
use crate::lattice::Lattice;

#[derive(PartialEq, Serialize, Deserialize)]
enum Stored {
    V1 {
        rows: u32,
        columns: u32,
        power: f64,
        subcarriers: u32,
        /// In Hz.
        spacing: Option<f64>,
        /// The stretches that the band is cut into. A delay's step is half of a window's resolution.
        windows: u32,
        /// In steps.
        first_delay: i32,
        /// Each delay's share of the power.
        profile: Vec<f64>,
        /// Over the antennas, as `linalg::pack` lays it out.
        covariance: Vec<f64>,
        highest_snr_db: f64,
        /// Laid out as `Lattice::shapes` says.
        parameters: Vec<f32>,
        /// An estimate's share of the degrees of freedom, and the factor on its variance there.
        variance_factors: Vec<[f32; 2]>,
        /// The share of the power outside the delays.
        outside: f32,
    },
    V2 {
        rows: u32,
        columns: u32,
        power: f64,
        spacing: Option<f64>,
        antennas: Antennas,
        weights: Weights,
        covariances: Covariances,
    },
}

impl Stored {
    fn new(WidebandNetwork { geometry, spacing, power, form }: WidebandNetwork) -> Self {
        let (rows, columns) = (geometry.rows() as u32, geometry.columns() as u32);
        match form {
            Form::Profiled(network) => Self::V1 {
                rows,
                columns,
                power,
                subcarriers: network.grid().subcarriers() as u32,
                spacing,
                windows: network.grid().windows().len() as u32,
                first_delay: network.grid().first(),
                profile: network.grid().profile().into(),
                covariance: linalg::pack(network.kronecker.covariance()).collect(),
                highest_snr_db: network.highest_snr_db,
                parameters: network.parameters.clone(),
                variance_factors: network.variance_factors.clone(),
                outside: network.outside(),
            },
            Form::Tuned(Tuned { antennas, covariances, weights, .. }) => Self::V2 {
                rows,
                columns,
                power,
                spacing,
                antennas,
                weights,
                covariances: Arc::unwrap_or_clone(covariances),
            },
        }
    }

    fn restore(self) -> Result<WidebandNetwork> {
        match self {
            Self::V1 {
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
            } => {
                let geometry = Geometry::planar(rows as usize, columns as usize)?;
                check::length(
                    "the size of the covariance",
                    geometry.antennas().pow(2),
                    covariance.len(),
                )?;
                let delays =
                    Delays::new(subcarriers as usize, windows as usize, first_delay, profile)?;
                let kronecker = Kronecker::new(delays, linalg::unpack(&covariance), power)?;
                let mut network = Profiled::new(geometry, kronecker, highest_snr_db)?;
                check_weights(network.lattice(), &parameters, &variance_factors)?;
                check::within("share outside the delays", outside.into(), 0.0, 1.0)?;
                (network.parameters, network.variance_factors, network.outside) =
                    (parameters, variance_factors, outside);
                WidebandNetwork::new(geometry, spacing, power, Form::Profiled(Arc::new(network)))
            }
            Self::V2 { rows, columns, power, spacing, antennas, weights, covariances } => {
                check_weights(STORED, &weights.parameters, &weights.variance_factors)?;
                let geometry = Geometry::planar(rows as usize, columns as usize)?;
                if antennas
                    .gains()
                    .is_some_and(|gains| gains.len() != geometry.antennas() || !are_gains(gains))
                {
                    return Err(Error::invalid("antennas' gains", "they do not fit the array"));
                }
                WidebandNetwork::of_tuned(
                    Tuned { geometry, antennas, covariances: Arc::new(covariances), weights },
                    spacing,
                    power,
                )
            }
        }
    }
}

fn check_weights(
    lattice: Lattice,
    parameters: &[f32],
    variance_factors: &[[f32; 2]],
) -> Result<()> {
    let count = lattice.shapes().iter().map(|shape| shape.parameters()).sum();
    check::length("the number of parameters", count, parameters.len())?;
    let are_sound = parameters.iter().all(|x| x.is_finite())
        && variance_factors.as_flattened().iter().all(|x| (1e-9..1e9).contains(x))
        && variance_factors.is_sorted_by(|a, b| a[0] <= b[0]);
    if are_sound {
        Ok(())
    } else {
        Err(Error::invalid("parameters", "they are not all finite and in order"))
    }
}

impl PartialEq for WidebandNetwork {
    fn eq(&self, other: &Self) -> bool {
        Stored::new(self.clone()) == Stored::new(other.clone())
    }
}

impl Serialize for WidebandNetwork {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        Stored::new(self.clone()).serialize(serializer)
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
        if self.tuned().is_some() { 3 } else { 2 }
    }
}
