//! A trained model of any kind.

use std::{borrow::Cow, path::Path, sync::Arc};

use qchest_core::{Denoiser, Geometry, Storable};
use qchest_io::{ModelFile, model_bytes, save_model};
use qchest_mixture::Mixture;
use qchest_neural::{Architecture, Network, WidebandNetwork};
use qchest_quant::{Bits, EstimatorConfig, Gaussian, Pilots, Prepared, Receiver};

use crate::{Error, Kind, Result};

/// A mixture, a network or one Gaussian, with the label that its file carries.
///
/// ```
/// use qchest_core::{Estimator, Geometry, Seed};
/// use qchest_model::{Generator, Kind, Model, Trainer};
/// use qchest_quant::{Bits, EstimatorConfig};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("m.qch");
/// let channels = Generator::three_gpp(Geometry::linear(16)?, 1)?.generate(1000, Seed::new(0))?;
/// Trainer::new(Kind::Gmm).components(8).fit(&channels)?.model.save(&path)?;
///
/// let model = Model::load(&path)?;
/// let receiver = model.receiver(Bits::new(2)?, 10.0)?;
/// let observations = receiver.observe(&channels, Seed::new(1))?;
/// let estimates = model.prepare(&receiver, EstimatorConfig::default())?.estimate(&observations)?;
/// assert_eq!((estimates.len(), estimates.width()), (1000, 16));
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Model {
    prior: Prior,
    provenance: Vec<(String, String)>,
}

#[derive(Debug, Clone, PartialEq)]
enum Prior {
    Mixture(Mixture),
    Network(Network),
    Gaussian(Gaussian),
    Wideband(WidebandNetwork),
}

/// An expression of whichever prior the model has, or another one of a wideband network.
macro_rules! any {
    ($model:expr, $inner:ident => $body:expr) => {
        any!($model, $inner => $body, $inner => $body)
    };
    ($model:expr, $inner:ident => $body:expr, $wide:pat => $other:expr) => {
        match &$model.prior {
            Prior::Mixture($inner) => $body,
            Prior::Network($inner) => $body,
            Prior::Gaussian($inner) => $body,
            Prior::Wideband($wide) => $other,
        }
    };
}

impl Model {
    /// Opens a model file of any kind and any released version.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_file(&ModelFile::open(path)?)
    }

    /// The model in an open file.
    pub fn from_file(file: &ModelFile) -> Result<Self> {
        let prior = match file.family() {
            Network::FAMILY => Prior::Network(file.model()?),
            Gaussian::FAMILY => Prior::Gaussian(file.model()?),
            WidebandNetwork::FAMILY => Prior::Wideband(file.model()?),
            _ => Prior::Mixture(file.model()?),
        };
        Ok(Self { prior, provenance: file.provenance().into() })
    }

    /// Saves the model and its label, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        Ok(any!(self, model => save_model(path, model, &self.provenance))?)
    }

    /// The content of its file.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(any!(self, model => model_bytes(model, &self.provenance))?)
    }

    /// The model in the content of a file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::from_file(&ModelFile::from_bytes(bytes)?)
    }

    /// The paper's receiver, with noise `snr_db` below the model's power and one pilot. A network
    /// gets its own pilots and, at its own resolution, its own quantizer.
    pub fn receiver(&self, bits: Bits, snr_db: f64) -> Result<Receiver> {
        Ok(match self.network() {
            Some(network) if network.quantizer().bits() == bits => network.receiver(snr_db)?,
            _ => Receiver::at_snr(bits, snr_db, self.pilots(), self.power())?,
        })
    }

    /// A network's own pilots, and otherwise a single one.
    pub fn pilots(&self) -> Pilots {
        self.network().map(|network| network.pilots().clone()).unwrap_or_default()
    }

    /// Prepares the estimator for `receiver`, which is in the units of the training channels.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        Ok(any!(self, model => model.prepare(receiver, config), wide => Err(wide.refusal()))?)
    }

    /// This model as a denoiser of white noise. A network must be a VAE or a spectral one that was
    /// trained with one pilot and no quantizer.
    pub fn denoiser(&self, config: EstimatorConfig) -> Result<Arc<dyn Denoiser>> {
        Ok(match &self.prior {
            Prior::Mixture(mixture) => Arc::new(mixture.denoiser(config)?),
            Prior::Network(network) => Arc::new(network.denoiser()?),
            Prior::Gaussian(gaussian) => Arc::new(gaussian.denoiser()?),
            Prior::Wideband(wide) => return Err(wide.refusal().into()),
        })
    }

    /// The kind.
    pub fn kind(&self) -> Kind {
        match &self.prior {
            Prior::Mixture(mixture) => mixture.structure().into(),
            Prior::Network(network) => network.architecture().into(),
            Prior::Gaussian(_) => Kind::Gaussian,
            Prior::Wideband(_) => Kind::Wideband,
        }
    }

    /// The name in tables and legends. The DNN's states its width.
    pub fn label(&self) -> String {
        match self.network().map(Network::architecture) {
            Some(Architecture::Dnn { width }) => format!("DNN (width {width})"),
            _ => self.kind().label().into(),
        }
    }

    /// The array. One Gaussian knows only the number of antennas, and gives a line.
    pub fn geometry(&self) -> Geometry {
        any!(self, model => model.geometry())
    }

    /// The training set's mean power per antenna, to which SNRs refer.
    pub fn power(&self) -> f64 {
        any!(self, model => model.power())
    }

    /// The number of free real parameters.
    pub fn parameters(&self) -> usize {
        any!(self, model => model.parameters())
    }

    /// The number of channels kept to guard EP and to check error variances.
    pub fn probes(&self) -> usize {
        any!(self, model => model.probes(), _ => 0)
    }

    pub(crate) fn probe_channels(&self) -> Result<Option<qchest_core::Samples>> {
        Ok(any!(self, model => model.probe_channels(), _ => Ok(None))?)
    }

    /// This model with nothing of its training set. EP then runs unguarded.
    pub fn without_probes(self) -> Self {
        let prior = match self.prior {
            Prior::Mixture(mixture) => Prior::Mixture(mixture.without_probes()),
            Prior::Network(network) => Prior::Network(network.without_probes()),
            Prior::Gaussian(gaussian) => Prior::Gaussian(gaussian.without_probes()),
            wide @ Prior::Wideband(_) => wide,
        };
        Self { prior, ..self }
    }

    /// Buss-Scov's prior, from what the model knows of its training set.
    pub fn to_gaussian(&self) -> Result<Gaussian> {
        Ok(match &self.prior {
            Prior::Mixture(mixture) => mixture.to_gaussian()?,
            Prior::Network(network) => network.to_gaussian()?,
            Prior::Gaussian(gaussian) => gaussian.clone(),
            Prior::Wideband(wide) => return Err(wide.refusal().into()),
        })
    }

    /// The mixture, if it is one.
    pub fn mixture(&self) -> Option<&Mixture> {
        match &self.prior {
            Prior::Mixture(mixture) => Some(mixture),
            _ => None,
        }
    }

    /// The mixture, of which one Gaussian is one too. A network is refused for the job named `purpose`.
    #[doc(hidden)]
    pub fn as_mixture(&self, purpose: &str) -> Result<Cow<'_, Mixture>> {
        match &self.prior {
            Prior::Mixture(mixture) => Ok(Cow::Borrowed(mixture)),
            Prior::Gaussian(gaussian) => {
                Ok(Cow::Owned(Mixture::from_covariances(&[1.0], &[gaussian.covariance().clone()])?))
            }
            Prior::Network(_) | Prior::Wideband(_) => Err(Error::unsupported(format!(
                "{purpose} needs a mixture, but the model is a {}",
                self.kind()
            ))),
        }
    }

    /// The network, if it is one.
    pub fn network(&self) -> Option<&Network> {
        match &self.prior {
            Prior::Network(network) => Some(network),
            _ => None,
        }
    }

    /// The wideband network, if it is one.
    pub fn wideband(&self) -> Option<&WidebandNetwork> {
        match &self.prior {
            Prior::Wideband(network) => Some(network),
            _ => None,
        }
    }

    /// What the model was trained on, and how that went: pairs of a topic and a text.
    pub fn provenance(&self) -> &[(String, String)] {
        &self.provenance
    }

    /// This model with one more entry in its provenance.
    pub fn noted(mut self, topic: &str, text: impl Into<String>) -> Self {
        self.provenance.push((topic.into(), text.into()));
        self
    }
}

impl From<Mixture> for Model {
    fn from(mixture: Mixture) -> Self {
        Self { prior: Prior::Mixture(mixture), provenance: Vec::new() }
    }
}

impl From<Network> for Model {
    fn from(network: Network) -> Self {
        Self { prior: Prior::Network(network), provenance: Vec::new() }
    }
}

impl From<Gaussian> for Model {
    fn from(gaussian: Gaussian) -> Self {
        Self { prior: Prior::Gaussian(gaussian), provenance: Vec::new() }
    }
}

impl From<WidebandNetwork> for Model {
    fn from(network: WidebandNetwork) -> Self {
        Self { prior: Prior::Wideband(network), provenance: Vec::new() }
    }
}
