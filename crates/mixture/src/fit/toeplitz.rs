//! The maximum-likelihood spectrum of a Toeplitz covariance.
//!
//! The update is multiplicative: c ← c·(a/b)^s, with a = diag(Q C⁻¹ S C⁻¹ Qᴴ) and
//! b = diag(Q C⁻¹ Qᴴ). At s = ½ it minimises a separable upper bound on the negative
//! log-likelihood, so it never loses. At s = 1 it is faster, and is tried first. Barton and
//! Fuhrmann's EM update has the same fixed points, but its step shrinks with c.

use qchest_core::{
    Geometry, Matrix, Result,
    internal::{
        Dft,
        linalg::{self, Cholesky},
    },
};

use crate::covariance::spectrum_matrix;

/// eᴴMe/N for the steering vector e of each bin of `grid`.
pub(super) fn periodogram(
    array: Geometry,
    grid: Geometry,
    dft: &mut Dft<f64>,
    matrix: &Matrix,
) -> Vec<f64> {
    let mut sums = linalg::lag_sums(array, grid, matrix);
    dft.forward(&mut sums);
    sums.iter().map(|sum| sum.re / array.antennas() as f64).collect()
}

/// Improves `powers` as a fit to the sample covariance, keeping every power at or above `least`.
pub(super) fn improve(
    array: Geometry,
    dft: &mut Dft<f64>,
    sample: &Matrix,
    mut powers: Vec<f64>,
    least: f64,
    rounds: usize,
) -> Result<Vec<f64>> {
    let grid = array.doubled();
    let assess = |dft: &mut Dft<f64>, powers: &[f64]| -> Result<(Matrix, f64)> {
        let factor = Cholesky::new(&spectrum_matrix(array, dft, grid, powers))?;
        let inverse = factor.inverse();
        let cost = factor.log_determinant() + linalg::inner(&inverse, sample);
        Ok((inverse, cost))
    };
    let (mut inverse, mut cost) = assess(dft, &powers)?;
    for _ in 0..rounds {
        let wanted = periodogram(
            array,
            grid,
            dft,
            &linalg::product(&linalg::product(&inverse, sample), &inverse),
        );
        let given = periodogram(array, grid, dft, &inverse);
        for step in [1.0, 0.5] {
            // A recovered covariance can be indefinite, so the ratio can be negative.
            let updated =
                |f: usize| (powers[f] * (wanted[f] / given[f]).max(1e-3).powf(step)).max(least);
            let proposal: Vec<f64> = (0..powers.len()).map(updated).collect();
            let assessed = assess(dft, &proposal)?;
            if assessed.1 <= cost {
                (powers, (inverse, cost)) = (proposal, assessed);
                break;
            }
        }
    }
    Ok(powers)
}
