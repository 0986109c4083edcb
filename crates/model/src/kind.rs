//! The kinds of model.

use qchest_core::text_form;
use qchest_mixture::Structure;
use qchest_neural::Architecture;

/// A kind of model.
///
/// ```
/// use qchest_model::Kind;
///
/// assert_eq!("gmm-toeplitz".parse::<Kind>()?, Kind::GmmToeplitz);
/// assert!(Kind::Vae.is_network());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A Gaussian mixture with full covariances.
    #[default]
    Gmm,
    /// A Gaussian mixture with (block-)Toeplitz covariances.
    GmmToeplitz,
    /// A Gaussian mixture with (block-)circulant covariances.
    GmmCirculant,
    /// A mixture of factor analysers.
    Mfa,
    /// A variational autoencoder.
    Vae,
    /// The shift-equivariant spectral network.
    Spectral,
    /// The paper's three-layer baseline.
    Dnn,
    /// One Gaussian: the paper's Buss-Scov.
    Gaussian,
    /// The network for channels over subcarriers and antennas. It serves every receiver.
    Wideband,
}

text_form!(Kind, "kind of model", {
    Gmm => "gmm",
    GmmToeplitz => "gmm-toeplitz",
    GmmCirculant => "gmm-circulant",
    Mfa => "mfa",
    Vae => "vae",
    Spectral => "spectral",
    Dnn => "dnn",
    Gaussian => "gaussian",
    Wideband => "wideband",
});

impl Kind {
    /// Whether it is tied to one quantizer and one pilot sequence.
    pub fn is_network(self) -> bool {
        matches!(self, Self::Vae | Self::Spectral | Self::Dnn)
    }

    /// Whether it is trained in epochs: the networks, and the wideband one.
    pub fn has_epochs(self) -> bool {
        self.is_network() || self == Self::Wideband
    }

    /// The name in tables and legends.
    pub fn label(self) -> &'static str {
        match self {
            Self::Gmm => "GMM",
            Self::GmmToeplitz => "GMM Toeplitz",
            Self::GmmCirculant => "GMM circulant",
            Self::Mfa => "MFA",
            Self::Vae => "VAE",
            Self::Spectral => "Spectral",
            Self::Dnn => "DNN",
            Self::Gaussian => "Gaussian",
            Self::Wideband => "Wideband",
        }
    }

    /// Whether it takes the antennas to be alike and evenly spaced.
    pub(crate) fn needs_uniform_array(self) -> bool {
        matches!(self, Self::GmmToeplitz | Self::GmmCirculant | Self::Vae | Self::Spectral)
    }
}

impl From<Structure> for Kind {
    fn from(structure: Structure) -> Self {
        match structure {
            Structure::Toeplitz => Self::GmmToeplitz,
            Structure::Circulant => Self::GmmCirculant,
            Structure::Factors { .. } => Self::Mfa,
            _ => Self::Gmm,
        }
    }
}

impl From<Architecture> for Kind {
    fn from(architecture: Architecture) -> Self {
        match architecture {
            Architecture::Spectral => Self::Spectral,
            Architecture::Dnn { .. } => Self::Dnn,
            _ => Self::Vae,
        }
    }
}
