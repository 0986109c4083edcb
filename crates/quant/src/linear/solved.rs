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
    /// C_r.
    pub output: Matrix,
    /// C_r⁻¹.
    pub precision: Matrix,
    /// ln det C_r.
    pub log_determinant: f64,
    /// If it was asked for: Wᴴ, so that ĥ = W r, and the expected squared error per antenna.
    pub filter: Option<(Matrix, f64)>,
}

impl Solved {
    /// For a valid channel covariance, with the filter if it is wanted.
    pub fn new(channel: &Matrix, link: &Link, with_filter: bool) -> Result<Self> {
        let bussgang = Bussgang::unchecked(channel, &link.receiver, link.config.moments);
        let cross = with_filter.then(|| bussgang.cross_covariance(channel, &link.receiver));
        Self::from_moments(bussgang.covariance, cross.as_ref(), channel.trace())
    }

    /// From C_r, C_rh if the filter is wanted, and the trace of the channel's covariance.
    pub(crate) fn from_moments(
        output: Matrix,
        cross: Option<&Matrix>,
        energy: f64,
    ) -> Result<Self> {
        let factor = Cholesky::new(&output)?;
        let precision = factor.inverse();
        let filter =
            cross.map(|cross| with_error(linalg::product(&precision, cross), cross, energy));
        Ok(Self { output, precision, log_determinant: factor.log_determinant(), filter })
    }
}

fn with_error(filter_adjoint: Matrix, cross: &Matrix, energy: f64) -> (Matrix, f64) {
    let error = LinearModel::error(&filter_adjoint, cross, energy);
    (filter_adjoint, error)
}

/// Solves Toeplitz covariances from their lags in O(N²), for one pilot on a line.
pub struct ToeplitzSolver<'a> {
    link: &'a Link,
    array: Geometry,
    law: OutputLaw<'a>,
    levinson: Levinson,
    dft: Dft<f64>,
}

impl<'a> ToeplitzSolver<'a> {
    /// None for a panel, or for several pilots.
    pub fn new(link: &'a Link, array: Geometry) -> Option<Self> {
        (array.is_linear() && link.pilots() == 1).then(|| Self {
            link,
            array,
            law: OutputLaw::new(link.receiver.quantizer(), link.config.moments, 1),
            levinson: Levinson::new(array),
            dft: Dft::new(array.doubled()),
        })
    }

    /// For this power spectrum on the doubled grid, unless C_r is too ill-conditioned.
    pub fn solve(&mut self, spectrum: &[f64], with_filter: bool) -> Option<Solved> {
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
        let dense = |lags: &[Complex64]| linalg::from_lags(self.array, self.array.doubled(), lags);
        let (precision, filter) = if with_filter {
            let gain = receiver.pilots().symbols()[0] * self.law.gain(0);
            let [precision, mut adjoint] =
                self.levinson.solve_toeplitz(&output, [&identity, &channel]);
            let mut cross = dense(&channel);
            let energy = cross.trace();
            adjoint.as_mut_slice().iter_mut().chain(cross.as_mut_slice()).for_each(|x| *x *= gain);
            (precision, Some(with_error(adjoint, &cross, energy)))
        } else {
            let [precision] = self.levinson.solve_toeplitz(&output, [&identity]);
            (precision, None)
        };
        Some(Solved {
            output: dense(&output),
            precision,
            log_determinant: self.levinson.log_determinant(),
            filter,
        })
    }
}
