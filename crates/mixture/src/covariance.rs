//! The covariance structures, each in its compact form.

use qchest_core::{
    Complex64, Geometry, Matrix,
    internal::{Dft, linalg},
};

/// The form of a mixture's covariances.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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
