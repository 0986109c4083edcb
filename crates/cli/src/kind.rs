//! The kinds of model, by their names on the command line.

use std::fmt;

use clap::ValueEnum;
use qchest_mixture::Structure;
use qchest_neural::Architecture;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Kind {
    /// Gaussian mixture with full covariances
    Gmm,
    /// Gaussian mixture with (block-)Toeplitz covariances
    GmmToeplitz,
    /// Gaussian mixture with (block-)circulant covariances
    GmmCirculant,
    /// Mixture of factor analysers
    Mfa,
    /// Variational autoencoder
    Vae,
    /// Shift-equivariant spectral network
    Spectral,
    /// The paper's three-layer baseline
    Dnn,
}

/// What a kind is made of, at its default size.
pub(crate) enum Design {
    Mixture(Structure),
    Network(Architecture),
}

impl Kind {
    pub(crate) fn design(self, antennas: usize) -> Design {
        match self {
            Self::Gmm => Design::Mixture(Structure::Full),
            Self::GmmToeplitz => Design::Mixture(Structure::Toeplitz),
            Self::GmmCirculant => Design::Mixture(Structure::Circulant),
            Self::Mfa => Design::Mixture(Structure::Factors { latent: (antennas / 4).max(1) }),
            Self::Vae => Design::Network(Architecture::vae(antennas)),
            Self::Spectral => Design::Network(Architecture::Spectral),
            Self::Dnn => Design::Network(Architecture::dnn()),
        }
    }

    pub(crate) fn is_network(self) -> bool {
        matches!(self.design(1), Design::Network(_))
    }

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Gmm => "GMM",
            Self::GmmToeplitz => "GMM Toeplitz",
            Self::GmmCirculant => "GMM circulant",
            Self::Mfa => "MFA",
            Self::Vae => "VAE",
            Self::Spectral => "Spectral",
            Self::Dnn => "DNN",
        }
    }
}

impl Design {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Mixture(Structure::Toeplitz) => Kind::GmmToeplitz,
            Self::Mixture(Structure::Circulant) => Kind::GmmCirculant,
            Self::Mixture(Structure::Factors { .. }) => Kind::Mfa,
            Self::Mixture(_) => Kind::Gmm,
            Self::Network(Architecture::Spectral) => Kind::Spectral,
            Self::Network(Architecture::Dnn { .. }) => Kind::Dnn,
            Self::Network(_) => Kind::Vae,
        }
    }

    /// The name in tables and legends. The DNN's states its width.
    pub(crate) fn label(&self) -> String {
        match self {
            Self::Network(Architecture::Dnn { width }) => format!("DNN (width {width})"),
            other => other.kind().label().into(),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&crate::options::name_of(self))
    }
}
