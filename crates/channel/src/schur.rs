//! Colouring white noise with a Toeplitz covariance.

use qchest_core::{Complex64, internal::simd};

/// Replaces `signal` by L·signal, where L is the Cholesky factor of the positive definite Toeplitz
/// matrix with first column `lags`. Schur's algorithm makes L column by column in O(N²).
pub(crate) fn colour(lags: &[Complex64], signal: &mut [Complex64]) {
    let n = lags.len();
    let scale = lags[0].re.sqrt().recip();
    // `u` is the current column from the diagonal down; `v` is the other generator.
    let mut u_re: Vec<f64> = lags.iter().map(|t| t.re * scale).collect();
    let mut u_im: Vec<f64> = lags.iter().map(|t| t.im * scale).collect();
    let (mut v_re, mut v_im) = (u_re.clone(), u_im.clone());
    let (mut out_re, mut out_im) = (vec![0.0; n], vec![0.0; n]);
    simd::run(
        #[inline(always)]
        || {
            for (k, &white) in signal.iter().enumerate() {
                let len = n - k;
                let (u_re, u_im) = (&mut u_re[..len], &mut u_im[..len]);
                let (v_re, v_im) = (&mut v_re[k..][..len], &mut v_im[k..][..len]);
                let (out_re, out_im) = (&mut out_re[k..][..len], &mut out_im[k..][..len]);
                let rho = if k == 0 {
                    Complex64::ZERO
                } else {
                    Complex64::new(v_re[0], v_im[0]) / u_re[0]
                };
                let shrink = (1.0 - rho.norm_sqr()).sqrt();
                let grow = shrink.recip();
                // The hyperbolic rotation in its mixed form, which is the stable one.
                for i in 0..len {
                    let v = Complex64::new(v_re[i], v_im[i]);
                    let u = (Complex64::new(u_re[i], u_im[i]) - rho.conj() * v) * grow;
                    let (v, term) = (v * shrink - rho * u, u * white);
                    (u_re[i], u_im[i], v_re[i], v_im[i]) = (u.re, u.im, v.re, v.im);
                    out_re[i] += term.re;
                    out_im[i] += term.im;
                }
            }
        },
    );
    for (x, (re, im)) in signal.iter_mut().zip(out_re.into_iter().zip(out_im)) {
        *x = Complex64::new(re, im);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::laplace::LaplaceSeries;

    #[test]
    fn factor_reproduces_a_nearly_singular_covariance() {
        let n = 64;
        let mut lags = LaplaceSeries::new(n, 0.035).lags([(1.0, 1.5)].into_iter());
        lags[0] += 1e-8;
        let columns: Vec<Vec<Complex64>> = (0..n)
            .map(|k| {
                let mut unit = vec![Complex64::ZERO; n];
                unit[k] = Complex64::ONE;
                colour(&lags, &mut unit);
                unit
            })
            .collect();
        for i in 0..n {
            for j in 0..=i {
                let entry: Complex64 = columns.iter().map(|c| c[i] * c[j].conj()).sum();
                assert!((entry - lags[i - j]).norm() < 1e-10);
            }
        }
    }
}
