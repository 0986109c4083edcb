//! Solving Hermitian Toeplitz systems in O(N²).

use qchest_core::{
    Complex64, Matrix,
    internal::{Dft, simd},
};

/// The inverse of a positive definite Toeplitz matrix T, from the Levinson–Durbin recursion and
/// the Gohberg–Semencul formula ε·T⁻¹ = L(a)L(a)ᴴ − L(b)L(b)ᴴ. Here L(·) is lower triangular
/// Toeplitz, `a` is the prediction-error filter, ε its error and `b` the shifted reverse of `a`.
///
/// Vectors are held on the doubled grid, where the products are FFTs.
pub struct Levinson {
    size: usize,
    dft: Dft<f64>,
    /// `a` and `b`, and their DFTs.
    generators: [Vec<Complex64>; 2],
    spectra: [Vec<Complex64>; 2],
    error: f64,
    log_determinant: f64,
    work: [Vec<Complex64>; 2],
}

impl Levinson {
    /// For matrices of the size of a linear `array`.
    pub fn new(array: qchest_core::Geometry) -> Self {
        let pair = || std::array::from_fn(|_| vec![Complex64::ZERO; array.doubled().antennas()]);
        let (size, dft) = (array.antennas(), Dft::new(array.doubled()));
        Self {
            size,
            dft,
            generators: pair(),
            spectra: pair(),
            error: 1.0,
            log_determinant: 0.0,
            work: pair(),
        }
    }

    /// Takes the matrix whose first column starts `lags`. Returns whether it is positive definite.
    pub fn factor(&mut self, lags: &[Complex64]) -> bool {
        let size = self.size;
        let ([a, b], [reversed, _]) = (&mut self.generators, &mut self.work);
        a.fill(Complex64::ZERO);
        b.fill(Complex64::ZERO);
        reversed.iter_mut().zip(lags[..size].iter().rev()).for_each(|(to, from)| *to = *from);
        // The backward filter grows leftwards from the end of `b`.
        (a[0], b[size - 1]) = (Complex64::ONE, Complex64::ONE);
        let (mut error, mut log_determinant) = (lags[0].re, lags[0].re.ln());
        simd::run(
            #[inline(always)]
            || {
                for order in 1..size {
                    let reflection =
                        -dot(&reversed[size - 1 - order..size - 1], &a[..order]) / error;
                    // Both filters are conjugate reverses of each other.
                    for (a, b) in a[1..=order].iter_mut().zip(&b[size - order..size]) {
                        *a += reflection * b;
                    }
                    for (b, a) in b[size - 1 - order..size].iter_mut().zip(a[..=order].iter().rev())
                    {
                        *b = a.conj();
                    }
                    error *= 1.0 - reflection.norm_sqr();
                    log_determinant += error.ln();
                }
            },
        );
        // `b` keeps its entry N: that is outside L(b), but gives `b` the magnitude spectrum of `a`.
        b.rotate_right(1);
        b[0] = Complex64::ZERO;
        for (spectrum, generator) in self.spectra.iter_mut().zip(&self.generators) {
            spectrum.copy_from_slice(generator);
            self.dft.forward(spectrum);
        }
        (self.error, self.log_determinant) = (error, log_determinant);
        log_determinant.is_finite()
    }

    /// ln det T.
    pub fn log_determinant(&self) -> f64 {
        self.log_determinant
    }

    /// tr T⁻¹.
    pub fn inverse_trace(&self) -> f64 {
        let weighted =
            |(n, a): (usize, &Complex64)| (self.size as f64 - 2.0 * n as f64) * a.norm_sqr();
        self.generators[0][..self.size].iter().enumerate().map(weighted).sum::<f64>() / self.error
    }

    /// Replaces the DFT of a zero-padded vector x by that of T⁻¹x.
    pub fn solve(&mut self, transformed: &mut [Complex64]) {
        let scale = (transformed.len() as f64).recip();
        for (work, spectrum) in self.work.iter_mut().zip(&self.spectra) {
            for ((work, g), x) in work.iter_mut().zip(spectrum).zip(transformed.iter()) {
                *work = g.conj() * x;
            }
            crop(&mut self.dft, work, self.size, scale);
        }
        for (f, x) in transformed.iter_mut().enumerate() {
            *x = self.spectra[0][f] * self.work[0][f] - self.spectra[1][f] * self.work[1][f];
        }
        crop(&mut self.dft, transformed, self.size, scale / self.error);
    }

    /// T⁻¹x.
    fn solved(&mut self, x: impl Fn(usize) -> Complex64) -> Vec<Complex64> {
        let scale = (self.work[0].len() as f64).recip();
        let mut values = vec![Complex64::ZERO; self.work[0].len()];
        values[..self.size].iter_mut().enumerate().for_each(|(i, value)| *value = x(i) * scale);
        self.dft.forward(&mut values);
        self.solve(&mut values);
        self.dft.inverse(&mut values);
        values.truncate(self.size);
        values
    }

    /// T⁻¹C for each Hermitian Toeplitz matrix C whose first column starts one of `others`. `lags` are those of T.
    ///
    /// A shift commutes with T but for its first row and its last column, so each column follows from the one before.
    pub fn solve_toeplitz<const COUNT: usize>(
        &mut self,
        lags: &[Complex64],
        others: [&[Complex64]; COUNT],
    ) -> [Matrix; COUNT] {
        let size = self.size;
        let first_row: Vec<_> = lags[1..size].iter().map(Complex64::conj).collect();
        let of_top = self.solved(|i| f64::from(i == 0).into());
        let of_last =
            self.solved(|i| if i == 0 { Complex64::ZERO } else { first_row[size - 1 - i] });
        others.map(|other| {
            let mut columns = self.solved(|i| other[i]);
            columns.resize(size * size, Complex64::ZERO);
            simd::run(
                #[inline(always)]
                || {
                    for j in 1..size {
                        let (before, next) =
                            columns[(j - 1) * size..][..2 * size].split_at_mut(size);
                        let (top, last) = (
                            other[j].conj() - dot(&first_row, &before[..size - 1]),
                            before[size - 1],
                        );
                        next[1..].copy_from_slice(&before[..size - 1]);
                        for ((x, a), b) in next.iter_mut().zip(&of_top).zip(&of_last) {
                            *x += top * a + last * b;
                        }
                    }
                },
            );
            Matrix::from_fn(size, size, |i, j| columns[j * size + i])
        })
    }

    /// Writes eᴴT⁻¹e for the steering vector e of each bin of the doubled grid.
    pub fn steered_inverse(&mut self, out: &mut [f64]) {
        for (work, generator) in self.work.iter_mut().zip(&self.generators) {
            for (n, (work, g)) in work.iter_mut().zip(generator).enumerate() {
                *work = g * (self.size as f64 - n as f64);
            }
            self.dft.forward(work);
        }
        for (f, out) in out.iter_mut().enumerate() {
            let term = |g: usize| (self.work[g][f] * self.spectra[g][f].conj()).re;
            *out = (term(0) - term(1)) / self.error;
        }
    }
}

/// Cuts the signal with this DFT to its first `size` values, times `scale`.
fn crop(dft: &mut Dft<f64>, transformed: &mut [Complex64], size: usize, scale: f64) {
    dft.inverse(transformed);
    transformed[..size].iter_mut().for_each(|x| *x *= scale);
    transformed[size..].fill(Complex64::ZERO);
    dft.forward(transformed);
}

#[inline(always)]
fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    let ((a_groups, a_rest), (b_groups, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = [Complex64::ZERO; 4];
    for (a, b) in a_groups.iter().zip(b_groups) {
        (0..4).for_each(|i| sums[i] += a[i] * b[i]);
    }
    sums.iter().sum::<Complex64>()
        + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<Complex64>()
}

#[cfg(test)]
mod tests {
    use qchest_core::{Geometry, Matrix, internal::linalg};

    use super::*;

    #[test]
    fn equals_the_dense_inverse() {
        for size in [1, 2, 11] {
            let array = Geometry::linear(size).unwrap();
            let (grid, bins) = (array.doubled(), array.doubled().antennas());
            let mut dft = Dft::new(grid);
            let mut lags = vec![Complex64::ZERO; bins];
            dft.lags_of(
                &(0..bins).map(|f| 0.01 + (f * f % 7) as f64).collect::<Vec<_>>(),
                &mut lags,
            );
            let dense = linalg::Cholesky::new(&linalg::from_lags(array, grid, &lags)).unwrap();
            let mut levinson = Levinson::new(array);
            assert!(levinson.factor(&lags));
            assert!((levinson.log_determinant() - dense.log_determinant()).abs() < 1e-9);
            assert!((levinson.inverse_trace() - dense.inverse().trace()).abs() < 1e-8);

            let x = Matrix::from_fn(size, 1, |i, _| Complex64::new(1.0, i as f64));
            let mut solved = x.as_slice().to_vec();
            solved.resize(bins, Complex64::ZERO);
            dft.forward(&mut solved);
            levinson.solve(&mut solved);
            dft.inverse(&mut solved);
            for (a, b) in solved.iter().zip(dense.solve(&x).as_slice()) {
                assert!((a / bins as f64 - b).norm() < 1e-9);
            }

            let mut steered = vec![0.0; bins];
            levinson.steered_inverse(&mut steered);
            let mut expected = linalg::lag_sums(array, grid, &dense.inverse());
            dft.forward(&mut expected);
            assert!(steered.iter().zip(&expected).all(|(a, b)| (a - b.re).abs() < 1e-8));
        }
    }
}
