//! One Gaussian's linear model with its inverse written out, as a mixture's tables need it.

use qchest_core::{
    Complex64, Geometry, Matrix, Result,
    internal::{
        Dft,
        linalg::{self, Cholesky},
    },
};

use super::{
    bussgang::{Bussgang, LinearModel},
    levinson::Levinson,
};
use crate::{moments::output::OutputLaw, receiver::link::Link};

/// The recursions lose digits with the square of the condition number, which tr C_r · tr C_r⁻¹ / N stands for.
const MOST_CONDITION: f64 = 1e4;

/// The density of `r`, and the linear estimator.
pub struct Solved {
    /// C_r, or an empty matrix.
    pub output: Matrix,
    /// C_r⁻¹.
    pub precision: Matrix,
    /// ln det C_r.
    pub log_determinant: f64,
    /// Wᴴ, so that ĥ = W r; or an empty matrix.
    pub filter_adjoint: Matrix,
    /// The expected squared error per antenna.
    pub error_variance: f64,
}

impl Solved {
    /// For a valid channel covariance, with the filter if it is wanted.
    pub fn new(channel: &Matrix, link: &Link, with_filter: bool) -> Result<Self> {
        let bussgang = Bussgang::unchecked(channel, &link.receiver, link.config.moments);
        let factor = Cholesky::new(&bussgang.covariance)?;
        let precision = factor.inverse();
        let (mut filter_adjoint, mut error_variance) = (linalg::zeros(0, 0), 0.0);
        if with_filter {
            let cross = bussgang.cross_covariance(channel, &link.receiver);
            filter_adjoint = linalg::product(&precision, &cross);
            error_variance = LinearModel::error(&filter_adjoint, &cross, channel.trace());
        }
        Ok(Self {
            output: bussgang.covariance,
            precision,
            log_determinant: factor.log_determinant(),
            filter_adjoint,
            error_variance,
        })
    }
}

impl From<LinearModel> for Solved {
    fn from(LinearModel { factor, filter_adjoint, error_variance }: LinearModel) -> Self {
        Self {
            output: linalg::zeros(0, 0),
            precision: factor.inverse(),
            log_determinant: factor.log_determinant(),
            filter_adjoint,
            error_variance,
        }
    }
}

/// Solves Toeplitz covariances from their lags in O(N²), for one pilot on a line.
pub struct ToeplitzSolver<'a> {
    link: &'a Link,
    law: OutputLaw<'a>,
    levinson: Levinson,
    dft: Dft<f64>,
}

impl<'a> ToeplitzSolver<'a> {
    /// None for a panel, or for several pilots.
    pub fn new(link: &'a Link, array: Geometry) -> Option<Self> {
        (array.is_linear() && link.pilots() == 1).then(|| Self {
            link,
            law: OutputLaw::new(link.receiver.quantizer(), link.config.moments, 1),
            levinson: Levinson::new(array),
            dft: Dft::new(array.doubled()),
        })
    }

    /// For this power spectrum on the doubled grid, unless C_r is too ill-conditioned.
    pub fn solve(&mut self, spectrum: &[f64]) -> Option<Solved> {
        let receiver = &self.link.receiver;
        let [mut channel, mut output, mut identity] =
            std::array::from_fn(|_| vec![Complex64::ZERO; spectrum.len()]);
        self.dft.lags_of(spectrum, &mut channel);
        self.law.set_variances(receiver.input_variances(channel[0].re));
        self.law.block_lags(receiver, (0, 0), &channel, &mut output);
        if !self.levinson.factor(&output)
            || self.levinson.inverse_trace() * output[0].re > MOST_CONDITION
        {
            return None;
        }
        identity[0] = Complex64::ONE;
        let [precision, mut filter_adjoint] =
            self.levinson.solve_toeplitz(&output, [&identity, &channel]);
        let gain = receiver.pilots().symbols()[0] * self.law.gain(0);
        let mut cross = toeplitz(&channel);
        let energy = cross.trace();
        filter_adjoint
            .as_mut_slice()
            .iter_mut()
            .chain(cross.as_mut_slice())
            .for_each(|x| *x *= gain);
        Some(Solved {
            output: toeplitz(&output),
            precision,
            log_determinant: self.levinson.log_determinant(),
            error_variance: LinearModel::error(&filter_adjoint, &cross, energy),
            filter_adjoint,
        })
    }
}

/// The matrix with these lags on the doubled grid. Its rows are stretches of one list.
fn toeplitz(lags: &[Complex64]) -> Matrix {
    let size = lags.len() / 2;
    let falling: Vec<_> =
        lags[..size].iter().rev().chain(lags[size..].iter().rev()).copied().collect();
    Matrix::from_fn(size, size, |i, j| falling[size - 1 - i + j])
}
