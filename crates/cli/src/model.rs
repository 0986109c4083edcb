//! A trained model of any kind.

use std::path::Path;

use anyhow::Result;
use qchest_core::{Geometry, Storable};
use qchest_io::{ModelFile, save_model};
use qchest_mixture::Mixture;
use qchest_neural::Network;
use qchest_quant::{EstimatorConfig, Gaussian, Prepared, Receiver};

use crate::kind::Design;

/// What a model was trained on, and how: pairs of a topic and a text.
pub(crate) type Provenance = Vec<(String, String)>;

pub(crate) enum Model {
    Mixture(Mixture),
    Network(Network),
}

macro_rules! either {
    ($model:expr, $inner:ident => $body:expr) => {
        match $model {
            Model::Mixture($inner) => $body,
            Model::Network($inner) => $body,
        }
    };
}

impl Model {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::from_file(&ModelFile::open(path)?)
    }

    pub(crate) fn from_file(file: &ModelFile) -> Result<Self> {
        Ok(match file.family() {
            Network::FAMILY => Self::Network(file.model()?),
            _ => Self::Mixture(file.model()?),
        })
    }

    pub(crate) fn save(&self, path: &Path, provenance: &Provenance) -> Result<()> {
        Ok(either!(self, model => save_model(path, model, provenance))?)
    }

    pub(crate) fn prepare(
        &self,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> qchest_core::Result<Prepared> {
        either!(self, model => model.prepare(receiver, config))
    }

    pub(crate) fn geometry(&self) -> Geometry {
        either!(self, model => model.geometry())
    }

    pub(crate) fn power(&self) -> f64 {
        either!(self, model => model.power())
    }

    pub(crate) fn parameters(&self) -> usize {
        either!(self, model => model.parameters())
    }

    pub(crate) fn probes(&self) -> usize {
        either!(self, model => model.probes())
    }

    pub(crate) fn without_probes(self) -> Self {
        match self {
            Self::Mixture(mixture) => Self::Mixture(mixture.without_probes()),
            Self::Network(network) => Self::Network(network.without_probes()),
        }
    }

    /// Buss-Scov's prior, from what the model knows of its training set.
    pub(crate) fn to_gaussian(&self) -> Option<Gaussian> {
        either!(self, model => model.to_gaussian()).ok()
    }

    pub(crate) fn design(&self) -> Design {
        match self {
            Self::Mixture(mixture) => Design::Mixture(mixture.structure()),
            Self::Network(network) => Design::Network(network.architecture()),
        }
    }

    pub(crate) fn network(&self) -> Option<&Network> {
        match self {
            Self::Mixture(_) => None,
            Self::Network(network) => Some(network),
        }
    }
}
