//! Double-precision linear algebra on [`Matrix`], by faer.

use faer::{
    Accum, MatMut, MatRef, Par, Side,
    linalg::solvers::{DenseSolveCore, Llt, Solve},
};

use super::check;
use crate::{Complex64, Error, Geometry, Matrix, Result};

fn view(matrix: &Matrix) -> MatRef<'_, Complex64> {
    MatRef::from_row_major_slice(matrix.as_slice(), matrix.rows(), matrix.columns())
}

fn owned(matrix: MatRef<'_, Complex64>) -> Matrix {
    Matrix::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)])
}

/// The zero matrix.
pub fn zeros(rows: usize, columns: usize) -> Matrix {
    Matrix::from_fn(rows, columns, |_, _| Complex64::ZERO)
}

/// The Hermitian matrix with `lower(i, j)` on and below the diagonal.
pub fn hermitian(size: usize, mut lower: impl FnMut(usize, usize) -> Complex64) -> Matrix {
    let mut matrix = zeros(size, size);
    for i in 0..size {
        for j in 0..i {
            let value = lower(i, j);
            (matrix[(i, j)], matrix[(j, i)]) = (value, value.conj());
        }
        matrix[(i, i)] = lower(i, i).re.into();
    }
    matrix
}

/// A Hermitian matrix as N × N real numbers: real parts on and below the diagonal, and mirrored
/// above it the imaginary parts of the entries below. Saved models depend on this layout.
pub fn pack(matrix: &Matrix) -> impl Iterator<Item = f64> {
    let entry = move |i, j| if j <= i { matrix[(i, j)].re } else { matrix[(j, i)].im };
    (0..matrix.rows()).flat_map(move |i| (0..matrix.rows()).map(move |j| entry(i, j)))
}

/// The inverse of [`pack`].
pub fn unpack(packed: &[f64]) -> Matrix {
    let size = packed.len().isqrt();
    hermitian(size, |i, j| Complex64::new(packed[i * size + j], packed[j * size + i]))
}

/// The covariance of `array` whose lags are given on the periodic `grid`.
pub fn from_lags(array: Geometry, grid: Geometry, lags: &[Complex64]) -> Matrix {
    let size = array.antennas();
    if !array.is_linear() {
        return hermitian(size, |i, j| lags[array.lag(grid, i, j)]);
    }
    // On a line, all rows are stretches of one list.
    let negative = lags[1..size].iter().map(Complex64::conj);
    let falling: Vec<_> =
        lags[1..size].iter().rev().copied().chain([lags[0].re.into()]).chain(negative).collect();
    Matrix::from_fn(size, size, |i, j| falling[size - 1 - i + j])
}

/// The sum of a matrix's entries at each lag: the adjoint of [`from_lags`].
pub fn lag_sums(array: Geometry, grid: Geometry, matrix: &Matrix) -> Vec<Complex64> {
    let mut sums = vec![Complex64::ZERO; grid.antennas()];
    for (i, row) in matrix.as_slice().chunks_exact(matrix.columns()).enumerate() {
        for (j, value) in row.iter().enumerate() {
            sums[array.lag(grid, i, j)] += value;
        }
    }
    sums
}

/// sum ← sum + factor·term.
pub fn add_scaled(sum: &mut Matrix, factor: f64, term: &Matrix) {
    for (sum, term) in sum.as_mut_slice().iter_mut().zip(term.as_slice()) {
        *sum += term * factor;
    }
}

/// sum ← sum + term, for sums that may have come from another process. An empty one counts as zero.
pub fn add_sums(sum: &mut Vec<f64>, term: &[f64]) -> Result<()> {
    if sum.is_empty() {
        sum.extend(term);
    } else if !term.is_empty() {
        check::length("the size of the statistics", sum.len(), term.len())?;
        sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += term);
    }
    Ok(())
}

/// The real part of tr(A·Bᴴ).
pub fn inner(a: &Matrix, b: &Matrix) -> f64 {
    a.as_slice().iter().zip(b.as_slice()).map(|(a, b)| a.re * b.re + a.im * b.im).sum()
}

/// Aᴴ.
pub fn adjoint(a: &Matrix) -> Matrix {
    Matrix::from_fn(a.columns(), a.rows(), |i, j| a[(j, i)].conj())
}

/// A·B.
pub fn product(a: &Matrix, b: &Matrix) -> Matrix {
    let mut out = zeros(a.rows(), b.columns());
    let target = MatMut::from_row_major_slice_mut(out.as_mut_slice(), a.rows(), b.columns());
    faer::linalg::matmul::matmul(
        target,
        Accum::Replace,
        view(a),
        view(b),
        Complex64::ONE,
        Par::Seq,
    );
    out
}

/// L⁻¹·B, for a lower triangular L.
pub fn solve_lower(lower: &Matrix, b: &Matrix) -> Matrix {
    let mut solution = view(b).to_owned();
    view(lower).solve_lower_triangular_in_place(&mut solution);
    owned(solution.as_ref())
}

/// L⁻ᴴ·B.
pub fn solve_adjoint(lower: &Matrix, b: &Matrix) -> Matrix {
    let mut solution = view(b).to_owned();
    view(lower).adjoint().solve_upper_triangular_in_place(&mut solution);
    owned(solution.as_ref())
}

/// The Cholesky factorisation of a Hermitian positive definite matrix.
pub struct Cholesky(Llt<Complex64>);

impl Cholesky {
    /// Factorises a covariance. If rounding has made it indefinite, its diagonal is raised by as
    /// little as works, up to 10⁻⁴ of its mean.
    pub fn new(matrix: &Matrix) -> Result<Self> {
        let power = matrix.trace() / matrix.rows() as f64;
        let raised = |shift: f64| Self::strict(&matrix.clone().shifted(shift * power));
        Self::strict(matrix)
            .or_else(|| [1e-10, 1e-8, 1e-6, 1e-4].into_iter().find_map(raised))
            .ok_or_else(|| {
                Error::Numerical("a covariance is not positive definite; check the prior".into())
            })
    }

    /// Factorises `matrix` as it is.
    pub fn strict(matrix: &Matrix) -> Option<Self> {
        view(matrix).llt(Side::Lower).ok().map(Self)
    }

    /// ln det A.
    pub fn log_determinant(&self) -> f64 {
        let factor = self.0.L();
        (0..factor.nrows()).map(|i| 2.0 * factor[(i, i)].re.ln()).sum()
    }

    /// A⁻¹.
    pub fn inverse(&self) -> Matrix {
        owned(self.0.inverse().as_ref())
    }

    /// A⁻¹·B.
    pub fn solve(&self, b: &Matrix) -> Matrix {
        owned(self.0.solve(view(b)).as_ref())
    }
}

/// The eigendecomposition of a Hermitian matrix, largest eigenvalue first.
#[derive(Debug, Clone)]
pub struct Eigen {
    /// The eigenvalues.
    pub values: Vec<f64>,
    /// The eigenvectors, as columns.
    pub vectors: Matrix,
}

impl Eigen {
    /// Decomposes `matrix`.
    pub fn new(matrix: &Matrix) -> Result<Self> {
        if !matrix.as_slice().iter().all(|x| x.is_finite()) {
            return Err(diverged());
        }
        if matrix.rows() == 2 {
            return Ok(Self::of_two(matrix));
        }
        let eigen = view(matrix).self_adjoint_eigen(Side::Lower).map_err(|_| diverged())?;
        let values = (0..matrix.rows()).rev().map(|i| eigen.S()[i].re).collect();
        Ok(Self { values, vectors: owned(eigen.U().reverse_cols()) })
    }

    /// One rotation decomposes a 2 × 2 matrix, with none of the general method's set-up.
    fn of_two(matrix: &Matrix) -> Self {
        let (first, second, below) = (matrix[(0, 0)].re, matrix[(1, 1)].re, matrix[(1, 0)]);
        let (mean, gap, size) = (first.midpoint(second), 0.5 * (first - second), below.norm());
        let (radius, (sine, cosine)) = (gap.hypot(size), (0.5 * size.atan2(gap)).sin_cos());
        let turned = if size > 0.0 { below / size * sine } else { sine.into() };
        let vectors = [[cosine.into(), -turned.conj()], [turned, cosine.into()]];
        Self {
            values: vec![mean + radius, mean - radius],
            vectors: Matrix::from_fn(2, 2, |i, j| vectors[i][j]),
        }
    }

    /// The first `rank` eigenvectors, each times the root of its eigenvalue's excess over `level`.
    pub fn factor(&self, rank: usize, level: f64) -> Matrix {
        let roots: Vec<f64> = self.values.iter().map(|v| (v - level).max(0.0).sqrt()).collect();
        Matrix::from_fn(self.values.len(), rank, |i, j| self.vectors[(i, j)] * roots[j])
    }

    /// The matrix with every eigenvalue raised to at least `floor`.
    pub fn floored(&self, floor: f64) -> Matrix {
        let rank = self.values.iter().take_while(|&&v| v > floor).count();
        let factor = self.factor(rank, floor);
        product(&factor, &adjoint(&factor)).shifted(floor)
    }
}

pub(super) fn diverged() -> Error {
    Error::Numerical("an eigendecomposition did not converge".into())
}

/// `matrix` is a covariance: square, finite, Hermitian, positive semi-definite and not zero.
/// Returns the mean of its diagonal.
pub fn check_covariance(matrix: &Matrix) -> Result<f64> {
    let n = matrix.rows();
    check::count("number of antennas", n, crate::limits::MAX_ANTENNAS)?;
    check::length("the number of a covariance's columns", n, matrix.columns())?;
    let power = matrix.trace() / n as f64;
    check::positive("covariance trace", power)?;
    let hermitian = (0..n)
        .all(|i| (0..=i).all(|j| (matrix[(i, j)] - matrix[(j, i)].conj()).norm() <= 1e-5 * power));
    if !hermitian {
        return Err(Error::invalid("covariance", "it is not finite and Hermitian"));
    }
    Cholesky::strict(&matrix.clone().scaled(power.recip()).shifted(1e-4))
        .ok_or_else(|| Error::invalid("covariance", "it has a negative eigenvalue"))?;
    Ok(power)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_eigenvectors_are_orthonormal_and_give_their_matrix() {
        for (diagonal, size) in [
            ([2.0, 1.0], 0.0),
            ([1.0, 2.0], 0.0),
            ([1.0, 1.0], 0.0),
            ([1.0, 1.0], 1.0),
            ([0.1, 5.0], 0.7),
        ] {
            let entry = |i: usize, j: usize| {
                Complex64::from_polar(
                    if i == j { diagonal[i] } else { size },
                    0.8 * (i as f64 - j as f64),
                )
            };
            let matrix = Matrix::from_fn(2, 2, entry);
            let Eigen { values, vectors } = Eigen::new(&matrix).unwrap();
            let scaled = Matrix::from_fn(2, 2, |i, j| vectors[(i, j)] * values[j]);
            for (left, mut gap) in [(&scaled, matrix), (&vectors, zeros(2, 2).shifted(1.0))] {
                add_scaled(&mut gap, -1.0, &product(left, &adjoint(&vectors)));
                assert!(inner(&gap, &gap) < 1e-28 && values[0] >= values[1]);
            }
        }
    }
}
