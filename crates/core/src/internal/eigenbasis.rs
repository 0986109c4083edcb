//! The eigenvectors of a Hermitian matrix in single precision, for a filter that is made anew in every slot.
//!
//! Reflections make the matrix tridiagonal, and shifted QR steps then make it diagonal (Golub and Van Loan, Matrix Computations,
//! section 8.3). [`Eigen`](super::linalg::Eigen) takes three times as long at these sizes, and is the reference.

use pulp::{Simd, WithSimd};

use super::{Table, narrow, refill, simd, widen};
use crate::{Complex32, Complex64, Result};

/// An eigenvalue takes one or two steps. So many for each mean that they do not converge.
const MOST_STEPS_EACH: usize = 30;
// The rows of the vectors that a pass takes and gives.
const U: usize = 0;
const W: usize = 1;
const PRODUCT: usize = 2;

/// The unitary U for which U·A·Uᴴ is diagonal, in no particular order.
///
/// What stays off the diagonal is about 10⁻⁷ of the largest eigenvalue, and less among small ones if A's diagonal falls.
pub fn eigenbasis(matrix: Table) -> Result<Table> {
    let mut found = Eigenbasis { matrix, ..Eigenbasis::default() };
    found.find()?;
    Ok(found.basis)
}

/// The same, in memory that serves one matrix after another.
#[derive(Default)]
pub struct Eigenbasis {
    /// A, which is used up.
    matrix: Table,
    normals: Table,
    vectors: Table,
    couplings: Vec<Complex64>,
    /// The real matrix U·A·Uᴴ. Entry k of the second couples k and k + 1.
    diagonal: Vec<f64>,
    beside: Vec<f64>,
    /// U.
    basis: Table,
}

impl Eigenbasis {
    /// Makes room for matrices of up to this size.
    pub fn reserve(&mut self, size: usize) {
        if size > self.diagonal.capacity() {
            [&mut self.matrix, &mut self.normals, &mut self.basis]
                .into_iter()
                .for_each(|own| own.reset(size, size));
            self.vectors.reset(3, size);
            self.couplings.reserve(size);
            self.beside.reserve(size);
            self.diagonal = Vec::with_capacity(size);
        }
    }

    /// Gives the eigenvalues and U, for the (size, size) entries of A.
    pub fn of(&mut self, entries: &[Complex32]) -> Result<(&[f64], &Table)> {
        let size = entries.len().isqrt();
        self.matrix.reset(size, size);
        entries
            .chunks_exact(size)
            .enumerate()
            .for_each(|(i, row)| self.matrix.row_mut(i).copy_from_slice(row));
        self.find()?;
        Ok((&self.diagonal, &self.basis))
    }

    fn find(&mut self) -> Result<()> {
        self.reduce();
        let is_finite = self.diagonal.iter().chain(&self.beside).all(|entry| entry.is_finite());
        if is_finite && self.diagonalise() { Ok(()) } else { Err(super::linalg::diverged()) }
    }

    /// Makes the matrix tridiagonal.
    fn reduce(&mut self) {
        let Self { matrix, normals, vectors, couplings, diagonal, beside, basis } = self;
        let size = matrix.rows();
        // Each pass over a matrix ends one reflection and starts the next.
        normals.reset(size, size);
        vectors.reset(3, size);
        couplings.clear();
        for first in 1..=size {
            // With p = u·A and w = p − ½(p·uᴴ)u, reflecting on both sides gives A − uᴴw − wᴴu.
            let (u, w, row) = (vectors.row(U), vectors.row(W), matrix.row_mut(first - 1));
            simd::add_turned(row, -u[first - 1].conj(), w);
            simd::add_turned(row, -w[first - 1].conj(), u);
            if first < size {
                couplings.push(reflect(&row[first..], &mut normals.row_mut(first)[first..]));
                let u = normals.row(first);
                pass(matrix, first, [[U, W], [W, U]], u, vectors);
                let parts = [vectors.row(W), u].map(bytemuck::cast_slice);
                let half = 0.5 * simd::dot(parts[0], parts[1]);
                simd::add_turned(vectors.row_mut(W), (-half).into(), u);
            }
        }

        refill(diagonal, (0..size).map(|k| matrix.row(k)[k].re.into()));
        refill(beside, couplings.iter().map(|coupling| coupling.norm_sqr().sqrt()));

        // Turning each dimension makes the couplings real.
        let (adjoint, mut turn) = (matrix, Complex64::ONE);
        adjoint.reset(size, size);
        for k in 0..size {
            adjoint.row_mut(k)[k] = narrow(turn);
            turn *= couplings.get(k).map_or(Complex64::ONE, |&coupling| phase(coupling).conj());
        }
        vectors.reset(3, size);
        for first in (0..size).rev() {
            pass(adjoint, first, [[U, W]], normals.row(first), vectors);
        }
        basis.reset(size, size);
        for k in 0..size {
            basis
                .row_mut(k)
                .iter_mut()
                .zip(adjoint.column(k))
                .for_each(|(to, from)| *to = from.conj());
        }
    }

    /// Whether it has converged.
    fn diagonalise(&mut self) -> bool {
        let mut last = self.beside.len();
        for _ in 0..=MOST_STEPS_EACH * self.beside.len() {
            let is_coupled = |&k: &usize| {
                let neighbours = self.diagonal[k].abs() + self.diagonal[k + 1].abs();
                self.beside[k].abs() > f64::from(f32::EPSILON) * neighbours
            };
            let Some(lowest) = (0..last).rfind(is_coupled) else { return true };
            let first = (0..lowest).rfind(|k| !is_coupled(k)).map_or(0, |k| k + 1);
            last = lowest + 1;
            simd::run(
                #[inline(always)]
                || self.step(first, last),
            );
        }
        false
    }

    /// One QR step with Wilkinson's shift, on the dimensions from the `first` to the `last`.
    #[inline(always)]
    fn step(&mut self, first: usize, last: usize) {
        let Self { diagonal, beside, basis, .. } = self;
        let (basis, stride) = basis.parts_mut();
        let (half_gap, square) =
            (0.5 * (diagonal[last - 1] - diagonal[last]), beside[last - 1].powi(2));
        let root = (half_gap * half_gap + square).sqrt().copysign(half_gap);
        let shift = diagonal[last] - square / (half_gap + root);
        // Each rotation folds a bulge into the entry beside it, and makes the next bulge.
        let (mut entry, mut bulge) = (diagonal[first] - shift, beside[first]);
        for k in first..last {
            let length = (entry * entry + bulge * bulge).sqrt();
            let [cos, sin] =
                if length > 0.0 { [entry / length, bulge / length] } else { [1.0, 0.0] };
            if k > first {
                beside[k - 1] = length;
            }
            let mixed = sin * (diagonal[k + 1] - diagonal[k]) + 2.0 * cos * beside[k];
            diagonal[k] += sin * mixed;
            diagonal[k + 1] -= sin * mixed;
            entry = cos * mixed - beside[k];
            beside[k] = entry;
            if k + 1 < last {
                bulge = sin * beside[k + 1];
                beside[k + 1] *= cos;
            }
            let (upper, lower) = basis[k * stride..].split_at_mut(stride);
            let [cos, sin] = [cos as f32, sin as f32];
            for (x, y) in upper.iter_mut().zip(lower) {
                (*x, *y) = (cos * *x + sin * *y, cos * *y - sin * *x);
            }
        }
    }
}

/// Writes the `normal` u whose reflection I − uᴴu leaves of a `row` only its first entry, and gives that.
fn reflect(row: &[Complex32], normal: &mut [Complex32]) -> Complex64 {
    let (head, rest) = (widen(row[0]), row[1..].iter().map(|&x| widen(x).norm_sqr()).sum::<f64>());
    if rest == 0.0 {
        return head;
    }
    let kept = -phase(head) * (head.norm_sqr() + rest).sqrt();
    let scale = (2.0 / ((head - kept).norm_sqr() + rest)).sqrt();
    normal.iter_mut().zip(row).for_each(|(to, &from)| *to = narrow(widen(from) * scale));
    normal[0] = narrow((head - kept) * scale);
    kept
}

fn phase(value: Complex64) -> Complex64 {
    if value == Complex64::ZERO { Complex64::ONE } else { value / value.norm_sqr().sqrt() }
}

/// Takes aᴴb from a matrix, for the rows [a, b] of the `vectors` in each of the `terms`. Then the row [`U`] becomes the `next`
/// normal, and [`W`] that times the matrix. Only the dimensions from the `first` on count.
fn pass<const TERMS: usize>(
    matrix: &mut Table,
    first: usize,
    terms: [[usize; 2]; TERMS],
    next: &[Complex32],
    vectors: &mut Table,
) {
    let ((matrix, stride), (all, _)) = (matrix.parts_mut(), vectors.parts_mut());
    let (known, product) = all.split_at_mut(PRODUCT * stride);
    let terms = terms.map(|term| term.map(|row| &known[row * stride..][..stride]));
    simd::instruction_set_for(stride).dispatch(Pass { matrix, first, terms, next, product });
    all.copy_within(PRODUCT * stride.., W * stride);
    vectors.row_mut(U).copy_from_slice(next);
}

struct Pass<'a, const TERMS: usize> {
    matrix: &'a mut [f32],
    first: usize,
    terms: [[&'a [f32]; 2]; TERMS],
    next: &'a [Complex32],
    product: &'a mut [f32],
}

impl<const TERMS: usize> WithSimd for Pass<'_, TERMS> {
    type Output = ();

    /// It goes down one vector of columns at a time, so that all else stays in registers.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { matrix, first, terms, next, product } = self;
        let matrix = S::as_mut_simd_c32s(bytemuck::cast_slice_mut(matrix)).0;
        let product = S::as_mut_simd_c32s(bytemuck::cast_slice_mut(product)).0;
        let (width, size, i) = (product.len(), next.len(), simd.splat_c32s(Complex32::I));
        let zero = simd.splat_c32s(Complex32::ZERO);
        let mut lefts = [&next[..0]; TERMS];
        for (left, [a, _]) in lefts.iter_mut().zip(terms) {
            *left = &bytemuck::cast_slice(a)[..size];
        }
        for column in first / S::C32_LANES..width {
            // −a*·b = Re a·(−b) + Im a·(i·b).
            let mut rights = [[zero; 2]; TERMS];
            for (right, [_, b]) in rights.iter_mut().zip(terms) {
                let b = S::as_simd_c32s(bytemuck::cast_slice(b)).0[column];
                *right = [simd.neg_c32s(b), simd.mul_e_c32s(i, b)];
            }
            let [mut of_re, mut of_im] = [zero; 2];
            for row in first..size {
                let mut entry = matrix[row * width + column];
                for (left, right) in lefts.iter().zip(rights) {
                    entry = scaled_plus(simd, left[row].re, right[0], entry);
                    entry = scaled_plus(simd, left[row].im, right[1], entry);
                }
                matrix[row * width + column] = entry;
                of_re = scaled_plus(simd, next[row].re, entry, of_re);
                of_im = scaled_plus(simd, next[row].im, entry, of_im);
            }
            product[column] = simd.mul_add_e_c32s(i, of_im, of_re);
        }
    }
}

/// factor·x + y.
#[inline(always)]
fn scaled_plus<S: Simd>(simd: S, factor: f32, x: S::c32s, y: S::c32s) -> S::c32s {
    if S::F32_LANES == 1 {
        return simd.mul_add_e_c32s(simd.splat_c32s(factor.into()), x, y);
    }
    let [x, y] = [bytemuck::cast(x), bytemuck::cast(y)];
    bytemuck::cast(simd.mul_add_e_f32s(simd.splat_f32s(factor), x, y))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Matrix, Seed,
        internal::{linalg, random},
    };

    /// A covariance of this rank, whose diagonal falls by so many dB.
    fn covariance(size: usize, rank: usize, fall_db: f64) -> Matrix {
        let mut rng = random::rng(Seed::new(size as u64));
        let factor = Matrix::from_fn(size, rank, |i, _| {
            random::complex_normal(&mut rng) * 10f64.powf(-0.05 * fall_db * i as f64 / size as f64)
        });
        linalg::product(&factor, &linalg::adjoint(&factor))
    }

    /// Holds the basis to be unitary, and gives the matrix in it and in that of the reference, with falling diagonals.
    fn diagonalised(matrix: &Matrix) -> (Matrix, Vec<f64>, Vec<f64>) {
        let basis = eigenbasis(Table::of(matrix)).unwrap().to_matrix();
        let gap = linalg::product(&basis, &linalg::adjoint(&basis)).shifted(-1.0);
        assert!(gap.as_slice().iter().all(|entry| entry.norm() < 1e-5));
        let rotated = linalg::product(&linalg::product(&basis, matrix), &linalg::adjoint(&basis));
        let mut values = Vec::from_iter((0..matrix.rows()).map(|k| rotated[(k, k)].re));
        values.sort_by(|a, b| b.total_cmp(a));
        (rotated, values, linalg::Eigen::new(matrix).unwrap().values)
    }

    #[test]
    fn it_finds_the_eigenvalues_of_double_precision_in_any_unit() {
        let blocks = |size| linalg::hermitian(size, |i, j| f64::from(i % 3 == j % 3).into());
        for (size, unit) in [(1, 1.0), (2, 1e-25), (4, 1.0), (5, 1e25), (17, 1.0), (70, 1e-25)] {
            let [zero, white] = [0.0, 1.0].map(|power| linalg::zeros(size, size).shifted(power));
            let [full, thin] = [2 * size, 1].map(|rank| covariance(size, rank, 0.0));
            for matrix in [zero, white, blocks(size), full, thin] {
                let (rotated, values, exact) = diagonalised(&matrix.scaled(unit));
                let is_small = |error: f64| error.abs() <= 1e-5 * exact[0];
                assert!(values.iter().zip(&exact).all(|(a, b)| is_small(a - b)), "{size}");
                assert!((0..size).all(|i| (0..i).all(|j| is_small(rotated[(i, j)].norm()))));
            }
        }
    }

    #[test]
    fn a_falling_diagonal_keeps_its_small_eigenvalues() {
        let (_, values, exact) = diagonalised(&covariance(60, 120, 100.0));
        assert!(values.iter().zip(exact).all(|(value, exact)| (value / exact - 1.0).abs() < 1e-3));
    }

    #[test]
    fn what_is_not_finite_is_an_error() {
        for (bad, place) in [(f32::NAN, 0), (f32::INFINITY, 3), (f32::NAN, 5)] {
            let mut matrix = Table::of(&covariance(6, 6, 0.0));
            (matrix.row_mut(place)[0], matrix.row_mut(0)[place]) = (bad.into(), bad.into());
            assert!(eigenbasis(matrix).is_err());
        }
    }
}
