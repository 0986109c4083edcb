//! The serialised form of a mixture. Saved models depend on it: add variants, change nothing.

use qchest_core::{
    Complex64, Error, Geometry, Matrix, Result, Storable,
    internal::{check, linalg},
};
use qchest_quant::internal::{PowerEvidence, Probes, StoredProbes};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    Mixture, Structure,
    covariance::Covariance,
    mixture::{Level, Shared, check_weights},
};

#[derive(Serialize, Deserialize)]
enum Stored {
    V1(Components),
    V2(Components, Additions),
}

#[derive(Serialize, Deserialize)]
struct Components {
    structure: StoredStructure,
    /// Those of the array. A line has one.
    rows: u32,
    columns: u32,
    /// The training set's mean power per antenna.
    power: f64,
    weights: Vec<f64>,
    /// Component after component, in units of `power`.
    parameters: Vec<f64>,
    probes: StoredProbes,
}

#[derive(Default, Serialize, Deserialize)]
struct Additions {
    /// Each a factor on every covariance, and its probability. Empty for one level.
    levels: Vec<Level>,
    /// For factors, a covariance S as [`linalg::pack`] gives it. A component is then W Wᴴ + ψI + amount · S. Or both are empty.
    shared: Vec<f64>,
    amounts: Vec<f64>,
    /// Whether the last component is the covariance of all the data.
    has_background: bool,
    /// What each probe's code leaves over, in 1/254 of its step; or empty.
    fine_codes: Vec<i8>,
}

#[derive(Serialize, Deserialize)]
enum StoredStructure {
    /// As [`linalg::pack`] gives it.
    Full,
    /// The power spectrum on a DFT grid of twice the array's extent.
    Toeplitz,
    /// The power spectrum on the array's own DFT grid.
    Circulant,
    /// With L columns: W row by row as (real, imaginary) pairs, then ψ. The covariance is W Wᴴ + ψI.
    Factors(u32),
}

impl Stored {
    fn new(mixture: &Mixture) -> Self {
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
        let (probes, fine_codes) = mixture.probes.clone().into_stored();
        let components = Components {
            structure,
            rows: mixture.geometry.rows() as u32,
            columns: mixture.geometry.columns() as u32,
            power: mixture.power,
            weights: mixture.weights.clone(),
            parameters,
            probes,
        };
        if mixture.format_version() == 1 {
            return Self::V1(components);
        }
        let has_background = mixture.has_background;
        let mut additions = Additions { has_background, fine_codes, ..Additions::default() };
        if mixture.levels != [Level::ONLY] {
            additions.levels.clone_from(&mixture.levels);
        }
        if let Some(shared) = &mixture.shared {
            additions.shared = linalg::pack(&shared.matrix).collect();
            additions.amounts.clone_from(&shared.amounts);
        }
        Self::V2(components, additions)
    }

    fn restore(self) -> Result<Mixture> {
        match self {
            Self::V1(components) => components.restore(Vec::new()),
            Self::V2(components, mut additions) => {
                let fine_codes = std::mem::take(&mut additions.fine_codes);
                additions.add_to(components.restore(fine_codes)?)
            }
        }
    }
}

impl Components {
    fn restore(self, fine_codes: Vec<i8>) -> Result<Mixture> {
        let Self { structure, rows, columns, power, weights, parameters, probes } = self;
        let geometry = Geometry::planar(rows as usize, columns as usize)?;
        let structure = match structure {
            StoredStructure::Full => Structure::Full,
            StoredStructure::Toeplitz => Structure::Toeplitz,
            StoredStructure::Circulant => Structure::Circulant,
            StoredStructure::Factors(latent) => Structure::Factors { latent: latent as usize },
        };
        check::positive("channel power", power)?;
        check_weights(&weights)?;
        let probes = Probes::from_stored(probes, fine_codes, geometry.antennas())?;
        let (n, each) = (geometry.antennas(), structure.parameters(geometry));
        check::length(
            "the number of parameters",
            each.saturating_mul(weights.len()),
            parameters.len(),
        )?;
        check_finite(&parameters)?;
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
        Ok(Mixture { probes, ..Mixture::plain((structure, geometry), power, weights, covariances) })
    }
}

impl Additions {
    fn add_to(self, mut mixture: Mixture) -> Result<Mixture> {
        if !self.levels.is_empty() {
            check::count("number of power levels", self.levels.len(), PowerEvidence::MOST_POWERS)?;
            check_weights(&self.levels.iter().map(|level| level.weight).collect::<Vec<_>>())?;
            for level in &self.levels {
                check::within("gain of a power level", level.gain, 1e-30, 1e30)?;
            }
            mixture.levels = self.levels;
        }
        if !self.shared.is_empty() || !self.amounts.is_empty() {
            if !matches!(mixture.structure, Structure::Factors { .. }) {
                return Err(Error::invalid("shared covariance", "only factor analysers have one"));
            }
            let size = mixture.geometry.antennas().pow(2);
            check::length("the size of the shared covariance", size, self.shared.len())?;
            check::length("the number of its amounts", mixture.weights.len(), self.amounts.len())?;
            check_finite(&self.shared)?;
            check_finite(&self.amounts)?;
            let matrix = linalg::unpack(&self.shared);
            mixture.shared = Some(Shared { matrix, amounts: self.amounts });
        }
        mixture.has_background = self.has_background && mixture.weights.len() > 1;
        Ok(mixture)
    }
}

fn check_finite(parameters: &[f64]) -> Result<()> {
    if parameters.iter().all(|x| x.abs() < 1e30) {
        return Ok(());
    }
    Err(Error::invalid("parameters", "they are not all finite"))
}

impl Serialize for Mixture {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        Stored::new(self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Mixture {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.restore().map_err(serde::de::Error::custom)
    }
}

impl Storable for Mixture {
    const FAMILY: &'static str = "mixture";

    fn format_version(&self) -> u32 {
        let plain = self.levels == [Level::ONLY] && self.shared.is_none() && !self.has_background;
        if plain && self.probes.is_coarse() { 1 } else { 2 }
    }
}
