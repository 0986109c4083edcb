//! The inverse of a Toeplitz or block-Toeplitz covariance.

use qchest_core::{
    Complex64, Geometry, Matrix,
    internal::{
        Dft,
        linalg::{self, Cholesky},
    },
};

use super::levinson::Levinson;

/// Levinson's recursion on a line, and the same from a dense inverse on a panel.
pub enum Stationary {
    /// In O(N²).
    Line(Box<Levinson>),
    /// In O(N³).
    Panel(Box<Panel>),
}

/// See [`Stationary`].
pub struct Panel {
    array: Geometry,
    dft: Dft<f64>,
    inverse: Matrix,
    log_determinant: f64,
}

impl Stationary {
    /// For covariances of `array`.
    pub fn new(array: Geometry) -> Self {
        if array.is_linear() {
            return Self::Line(Box::new(Levinson::new(array)));
        }
        let inverse = linalg::zeros(array.antennas(), array.antennas());
        Self::Panel(Box::new(Panel {
            array,
            dft: Dft::new(array.doubled()),
            inverse,
            log_determinant: 0.0,
        }))
    }

    /// Takes the matrix T with these lags on the doubled grid. Returns whether it is positive definite.
    pub fn factor(&mut self, lags: &[Complex64]) -> bool {
        match self {
            Self::Line(line) => line.factor(lags),
            Self::Panel(panel) => {
                let matrix = linalg::from_lags(panel.array, panel.array.doubled(), lags);
                let Some(factor) = Cholesky::strict(&matrix) else { return false };
                panel.inverse = factor.inverse();
                panel.log_determinant = factor.log_determinant();
                true
            }
        }
    }

    /// ln det T.
    pub fn log_determinant(&self) -> f64 {
        match self {
            Self::Line(line) => line.log_determinant(),
            Self::Panel(panel) => panel.log_determinant,
        }
    }

    /// tr T⁻¹.
    pub fn inverse_trace(&self) -> f64 {
        match self {
            Self::Line(line) => line.inverse_trace(),
            Self::Panel(panel) => panel.inverse.trace(),
        }
    }

    /// Replaces the DFT of a zero-padded vector x by that of T⁻¹x.
    pub fn solve(&mut self, transformed: &mut [Complex64]) {
        let panel = match self {
            Self::Line(line) => return line.solve(transformed),
            Self::Panel(panel) => panel,
        };
        let (array, scale) = (panel.array, (transformed.len() as f64).recip());
        let place = |n: usize| array.lag(array.doubled(), n, 0);
        panel.dft.inverse(transformed);
        let x: Vec<_> = (0..array.antennas()).map(|n| transformed[place(n)] * scale).collect();
        transformed.fill(Complex64::ZERO);
        for (n, row) in panel.inverse.as_slice().chunks_exact(x.len()).enumerate() {
            transformed[place(n)] = row.iter().zip(&x).map(|(a, x)| a * x).sum();
        }
        panel.dft.forward(transformed);
    }

    /// Writes eᴴT⁻¹e for the steering vector e of each bin of the doubled grid.
    pub fn steered_inverse(&mut self, out: &mut [f64]) {
        match self {
            Self::Line(line) => line.steered_inverse(out),
            Self::Panel(panel) => {
                let mut sums = linalg::lag_sums(panel.array, panel.array.doubled(), &panel.inverse);
                panel.dft.forward(&mut sums);
                out.iter_mut().zip(sums).for_each(|(out, sum)| *out = sum.re);
            }
        }
    }
}
