//! The covariance structures, each in its compact form.

use qchest_core::{
    Complex64, Geometry, Matrix,
    internal::{Dft, linalg},
};

/// The form of a mixture's covariances.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Structure {
    /// Any covariance.
    Full,
    /// (Block-)Toeplitz: a power spectrum on a DFT grid of twice the array's extent.
    Toeplitz,
    /// (Block-)circulant: a power spectrum on the array's own DFT grid.
    Circulant,
    /// A mixture of factor analysers: W Wᴴ + ψI.
    Factors {
        /// The columns of W: the latent size L, less than the number of antennas.
        latent: usize,
    },
}

impl Structure {
    /// The real numbers in one covariance.
    pub fn parameters(self, array: Geometry) -> usize {
        let antennas = array.antennas();
        match self {
            Self::Full => antennas * antennas,
            Self::Toeplitz | Self::Circulant => self.grid(array).antennas(),
            Self::Factors { latent } => latent.saturating_mul(2 * antennas).saturating_add(1),
        }
    }

    /// The DFT grid of a spectrum.
    pub(crate) fn grid(self, array: Geometry) -> Geometry {
        if self == Self::Toeplitz { array.doubled() } else { array }
    }
}

/// One component's covariance.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Covariance {
    Full(Matrix),
    Spectrum { grid: Geometry, powers: Vec<f64> },
    Factors { loading: Matrix, noise: f64 },
}

impl Covariance {
    pub(crate) fn to_matrix(&self, array: Geometry) -> Matrix {
        match self {
            Self::Full(matrix) => matrix.clone(),
            Self::Spectrum { grid, powers } => {
                spectrum_matrix(array, &mut Dft::new(*grid), *grid, powers)
            }
            Self::Factors { loading, noise } => {
                linalg::product(loading, &linalg::adjoint(loading)).shifted(*noise)
            }
        }
    }

    /// The mean power per antenna.
    pub(crate) fn power(&self) -> f64 {
        match self {
            Self::Full(matrix) => matrix.trace() / matrix.rows() as f64,
            Self::Spectrum { powers, .. } => powers.iter().sum::<f64>() / powers.len() as f64,
            Self::Factors { loading, noise } => {
                linalg::inner(loading, loading) / loading.rows() as f64 + noise
            }
        }
    }

    pub(crate) fn scaled(&self, factor: f64) -> Self {
        match self {
            Self::Full(matrix) => Self::Full(matrix.clone().scaled(factor)),
            Self::Spectrum { grid, powers } => {
                Self::Spectrum { grid: *grid, powers: powers.iter().map(|p| p * factor).collect() }
            }
            Self::Factors { loading, noise } => Self::Factors {
                loading: loading.clone().scaled(factor.sqrt()),
                noise: noise * factor,
            },
        }
    }

    /// This covariance plus `factor` times another, unless the sum would leave its form.
    pub(crate) fn plus(&self, factor: f64, other: &Self) -> Option<Self> {
        let mut sum = self.clone();
        match (&mut sum, other) {
            (Self::Full(sum), Self::Full(term)) => linalg::add_scaled(sum, factor, term),
            (Self::Spectrum { powers, .. }, Self::Spectrum { powers: terms, .. }) => {
                powers.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
            }
            _ => return None,
        }
        Some(sum)
    }

    pub(crate) fn spectrum(&self) -> Option<&[f64]> {
        match self {
            Self::Spectrum { powers, .. } => Some(powers),
            _ => None,
        }
    }
}

/// The covariance of `array` with this power spectrum on `grid`, which `dft` is planned for.
pub(crate) fn spectrum_matrix(
    array: Geometry,
    dft: &mut Dft<f64>,
    grid: Geometry,
    powers: &[f64],
) -> Matrix {
    let mut lags = vec![Complex64::ZERO; powers.len()];
    dft.lags_of(powers, &mut lags);
    linalg::from_lags(array, grid, &lags)
}
