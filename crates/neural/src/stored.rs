//! The serialised form of a network. Saved models depend on it: add variants, change nothing.

use qchest_core::{Complex64, Error, Geometry, Result, internal::check};
use qchest_quant::{
    Pilots, Quantizer,
    internal::{Probes, StoredProbes},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Architecture, EncoderInput, Network};

#[derive(Serialize, Deserialize)]
enum Stored {
    V1 {
        architecture: StoredArchitecture,
        rows: u32,
        columns: u32,
        power: f64,
        /// The trained quantizer's, for an input of power one. Both are empty if there is none.
        thresholds: Vec<f64>,
        labels: Vec<f64>,
        pilots: Vec<[f64; 2]>,
        /// The lowest and the highest in training.
        snr_db: [f64; 2],
        /// For each layer of `Architecture::shapes`: inputs × outputs weights, row by row, and then the biases.
        parameters: Vec<f32>,
        probes: StoredProbes,
    },
}

/// The number is the latent size or the width.
#[derive(Serialize, Deserialize)]
enum StoredArchitecture {
    /// Both VAEs have their latent size, and the DNN its width.
    VaeOnMagnitudes(u32),
    VaeOnParts(u32),
    Spectral,
    Dnn(u32),
}

impl Stored {
    fn new(network: Network) -> Self {
        let architecture = match network.architecture {
            Architecture::Vae { latent, input: EncoderInput::Magnitudes } => {
                StoredArchitecture::VaeOnMagnitudes(latent as u32)
            }
            Architecture::Vae { latent, input: EncoderInput::Parts } => {
                StoredArchitecture::VaeOnParts(latent as u32)
            }
            Architecture::Spectral => StoredArchitecture::Spectral,
            Architecture::Dnn { width } => StoredArchitecture::Dnn(width as u32),
        };
        Self::V1 {
            architecture,
            rows: network.geometry.rows() as u32,
            columns: network.geometry.columns() as u32,
            power: network.power,
            thresholds: network.quantizer.thresholds().to_vec(),
            labels: network.quantizer.labels().to_vec(),
            pilots: network.pilots.symbols().iter().map(|a| [a.re, a.im]).collect(),
            snr_db: [*network.snr_db.start(), *network.snr_db.end()],
            parameters: network.parameters,
            probes: network.probes.into_stored().0,
        }
    }

    fn restore(self) -> Result<Network> {
        let Stored::V1 {
            architecture,
            rows,
            columns,
            power,
            thresholds,
            labels,
            pilots,
            snr_db,
            parameters,
            probes,
        } = self;
        let vae = |latent: u32, input| Architecture::Vae { latent: latent as usize, input };
        let architecture = match architecture {
            StoredArchitecture::VaeOnMagnitudes(latent) => vae(latent, EncoderInput::Magnitudes),
            StoredArchitecture::VaeOnParts(latent) => vae(latent, EncoderInput::Parts),
            StoredArchitecture::Spectral => Architecture::Spectral,
            StoredArchitecture::Dnn(width) => Architecture::Dnn { width: width as usize },
        };
        let geometry = Geometry::planar(rows as usize, columns as usize)?;
        let quantizer = if labels.is_empty() {
            Quantizer::unquantized()
        } else {
            Quantizer::new(thresholds, labels)?
        };
        let pilots = Pilots::new(pilots.iter().map(|&[re, im]| Complex64::new(re, im)).collect())?;
        let probes = Probes::from_stored(probes, Vec::new(), geometry.antennas())?;
        check::positive("channel power", power)?;
        check::within("lowest SNR", snr_db[0], -200.0, snr_db[1])?;
        check::length(
            "the number of parameters",
            architecture.parameters(geometry, pilots.count())?,
            parameters.len(),
        )?;
        if !parameters.iter().all(|x| x.is_finite()) {
            return Err(Error::invalid("parameters", "they are not all finite"));
        }
        Ok(Network {
            architecture,
            geometry,
            power,
            quantizer,
            pilots,
            snr_db: snr_db[0]..=snr_db[1],
            parameters,
            probes,
        })
    }
}

impl Serialize for Network {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        Stored::new(self.clone()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.restore().map_err(serde::de::Error::custom)
    }
}

impl qchest_core::Storable for Network {
    const FAMILY: &'static str = "network";

    fn format_version(&self) -> u32 {
        if self.architecture.lattice(self.geometry).is_some() { 2 } else { 1 }
    }
}
