//! The Bussgang decomposition of a Gaussian channel, and its linear estimator, as dense matrices.

use qchest_core::{
    Complex64, Matrix, Result,
    internal::{
        check,
        linalg::{self, Cholesky},
    },
};

use crate::{Moments, Quantizer, Receiver, moments::output::OutputLaw};

/// The linearised receiver `r = B A h + q` for a zero-mean Gaussian channel.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Bussgang {
    /// The diagonal of the gain B, one entry per entry of an observation.
    pub gains: Vec<f64>,
    /// The covariance of the observation, C_r.
    pub covariance: Matrix,
}

impl Bussgang {
    /// Linearises `receiver` for channels with this covariance.
    pub fn new(covariance: &Matrix, receiver: &Receiver, moments: Moments) -> Result<Self> {
        linalg::check_covariance(covariance)?;
        let size = (covariance.rows() * receiver.pilots().count()) as f64;
        check::memory("the observations' covariance", 16.0 * size * size)?;
        Ok(Self::unchecked(covariance, receiver, moments))
    }

    /// For a covariance that is known to be valid.
    #[doc(hidden)]
    pub fn unchecked(covariance: &Matrix, receiver: &Receiver, moments: Moments) -> Self {
        let (antennas, symbols) = (covariance.rows(), receiver.pilots().symbols());
        let size = antennas * symbols.len();
        let signal = |i: usize, j: usize| {
            symbols[i / antennas]
                * symbols[j / antennas].conj()
                * covariance[(i % antennas, j % antennas)]
        };
        let input = |i, j| match i == j {
            true => (signal(i, i).re.max(0.0) + receiver.noise_variance()).into(),
            false => signal(i, j),
        };
        Self::of_input(size, input, receiver.quantizer(), moments)
    }

    /// For any Gaussian input of so many entries, whose covariance, noise included, is `input(i, j)`.
    #[doc(hidden)]
    pub fn of_input(
        size: usize,
        input: impl Fn(usize, usize) -> Complex64,
        quantizer: &Quantizer,
        moments: Moments,
    ) -> Self {
        let mut law = OutputLaw::new(quantizer, moments, size);
        law.set_variances((0..size).map(|i| input(i, i).re));
        let covariance = law.matrix(input);
        Self { gains: (0..size).map(|i| law.gain(i)).collect(), covariance }
    }

    /// C_rh = B A C.
    pub(crate) fn cross_covariance(&self, channel: &Matrix, receiver: &Receiver) -> Matrix {
        let (antennas, symbols) = (channel.rows(), receiver.pilots().symbols());
        Matrix::from_fn(self.gains.len(), antennas, |i, j| -> Complex64 {
            symbols[i / antennas] * self.gains[i] * channel[(i % antennas, j)]
        })
    }
}

/// The linear estimator under one Gaussian (`eq:cond_lin_MMSE`), with the density of `r`.
pub struct LinearModel {
    /// The factorised C_r.
    pub factor: Cholesky,
    /// Wᴴ = C_r⁻¹ C_rh, so that ĥ = W r.
    pub filter_adjoint: Matrix,
    /// The expected squared error per antenna.
    pub error_variance: f64,
}

impl LinearModel {
    /// The estimator for a valid channel covariance.
    pub fn new(channel: &Matrix, receiver: &Receiver, moments: Moments) -> Result<Self> {
        Self::from_parts(channel, receiver, &Bussgang::unchecked(channel, receiver, moments))
    }

    pub(crate) fn from_parts(
        channel: &Matrix,
        receiver: &Receiver,
        bussgang: &Bussgang,
    ) -> Result<Self> {
        Self::from_moments(
            &bussgang.covariance,
            &bussgang.cross_covariance(channel, receiver),
            channel.trace(),
        )
    }

    /// From C_r, C_rh and the trace of the channel's covariance.
    pub fn from_moments(output: &Matrix, cross: &Matrix, energy: f64) -> Result<Self> {
        let factor = Cholesky::new(output)?;
        let filter_adjoint = factor.solve(cross);
        Ok(Self {
            factor,
            error_variance: Self::error(&filter_adjoint, cross, energy),
            filter_adjoint,
        })
    }

    pub(crate) fn error(filter_adjoint: &Matrix, cross: &Matrix, energy: f64) -> f64 {
        (energy - linalg::inner(filter_adjoint, cross)).max(0.0) / cross.columns() as f64
    }
}
