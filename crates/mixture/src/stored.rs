//! The serialised form of a mixture. Saved models depend on it: add variants, change nothing.

use qchest_core::{
    Complex64, Error, Geometry, Matrix, Result,
    internal::{check, linalg},
};
use qchest_quant::internal::Probes;
use serde::{Deserialize, Serialize};

use crate::{Mixture, Structure, covariance::Covariance, mixture::check_weights};

#[derive(Serialize, Deserialize)]
pub(crate) enum Stored {
    V1 {
        structure: StoredStructure,
        rows: u32,
        columns: u32,
        power: f64,
        weights: Vec<f64>,
        /// The components' parameters, one after another.
        parameters: Vec<f64>,
        probes: Probes,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum StoredStructure {
    /// As [`linalg::pack`] gives it.
    Full,
    Toeplitz,
    Circulant,
    /// W row by row as (real, imaginary) pairs, then ψ.
    Factors(u32),
}

impl From<Mixture> for Stored {
    fn from(mixture: Mixture) -> Self {
        let mut parameters = Vec::new();
        for covariance in &mixture.covariances {
            match covariance {
                Covariance::Full(c) => parameters.extend(linalg::pack(c)),
                Covariance::Spectrum { powers, .. } => parameters.extend(powers),
                Covariance::Factors { loading, noise } => {
                    parameters.extend(
                        loading.as_slice().iter().flat_map(|w| [w.re, w.im]).chain([*noise]),
                    );
                }
            }
        }
        let structure = match mixture.structure {
            Structure::Full => StoredStructure::Full,
            Structure::Toeplitz => StoredStructure::Toeplitz,
            Structure::Circulant => StoredStructure::Circulant,
            Structure::Factors { latent } => StoredStructure::Factors(latent as u32),
        };
        let (rows, columns) = (mixture.geometry.rows() as u32, mixture.geometry.columns() as u32);
        Self::V1 {
            structure,
            rows,
            columns,
            power: mixture.power,
            weights: mixture.weights,
            parameters,
            probes: mixture.probes,
        }
    }
}

impl TryFrom<Stored> for Mixture {
    type Error = Error;

    fn try_from(stored: Stored) -> Result<Self> {
        let Stored::V1 { structure, rows, columns, power, weights, parameters, probes } = stored;
        let geometry = Geometry::planar(rows as usize, columns as usize)?;
        let structure = match structure {
            StoredStructure::Full => Structure::Full,
            StoredStructure::Toeplitz => Structure::Toeplitz,
            StoredStructure::Circulant => Structure::Circulant,
            StoredStructure::Factors(latent) => Structure::Factors { latent: latent as usize },
        };
        check::positive("channel power", power)?;
        check_weights(&weights)?;
        probes.validate(geometry.antennas())?;
        let (n, each) = (geometry.antennas(), structure.parameters(geometry));
        check::length(
            "the number of parameters",
            each.saturating_mul(weights.len()),
            parameters.len(),
        )?;
        if !parameters.iter().all(|x| x.abs() < 1e30) {
            return Err(Error::invalid("parameters", "they are not all finite"));
        }
        let covariance = |p: &[f64]| match structure {
            Structure::Full => Covariance::Full(linalg::unpack(p)),
            Structure::Toeplitz | Structure::Circulant => {
                Covariance::Spectrum { grid: structure.grid(geometry), powers: p.to_vec() }
            }
            Structure::Factors { latent } => {
                let entry = |at: usize| Complex64::new(p[2 * at], p[2 * at + 1]);
                let loading = Matrix::from_fn(n, latent, |i, j| entry(i * latent + j));
                Covariance::Factors { loading, noise: p[each - 1] }
            }
        };
        let covariances = parameters.chunks_exact(each).map(covariance).collect();
        Ok(Self { structure, geometry, power, weights, covariances, probes })
    }
}

impl qchest_core::Storable for Mixture {
    const FAMILY: &'static str = "mixture";
}
