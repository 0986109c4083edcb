//! A covariance as a low-rank part plus white power: the form that makes EP cheap.

use std::f32::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex64, Geometry, Matrix, Result,
    internal::{Buffer, linalg::Eigen, narrow, padded, simd},
};

use crate::receiver::link::Link;

/// A direction joins the white part once it stands out from it by less than this share of the
/// white power plus the effective noise.
const NEGLIGIBLE: f64 = 0.05;

/// h = Vᵀz + e in real coordinates, with z standard normal and e white. Coordinates are the
/// antennas' real parts and then their imaginary parts, each run padded to whole vectors.
#[derive(Debug)]
pub struct LowRank {
    antennas: usize,
    /// The length of z: twice the complex rank.
    pub(super) rank: usize,
    /// V, one row per entry of z.
    pub(super) rows: Buffer,
    /// Vᵀ, with rows padded to whole vectors.
    pub(super) transposed: Buffer,
    /// The variance of each entry of e.
    pub(super) white: f32,
    /// For [`set_stationary`](Self::set_stationary): the factor in f64, and what is left of the
    /// diagonal.
    factor: Vec<f64>,
    remaining: Vec<f64>,
}

impl LowRank {
    /// Approximates `covariance` by its leading eigenvectors.
    pub fn new(covariance: &Matrix, link: &Link) -> Result<Self> {
        let (eigen, antennas) = (Eigen::new(covariance)?, covariance.rows());
        let rest = |rank: usize| {
            (eigen.values[rank..].iter().sum::<f64>() / (antennas - rank) as f64).max(0.0)
        };
        let rank = (0..antennas - 1)
            .find(|&rank| eigen.values[rank] - rest(rank) <= tolerance(link, rest(rank)))
            .unwrap_or(antennas - 1);
        let factor = eigen.factor(rank, rest(rank));
        let mut prior = Self::empty(antennas, rank);
        prior.fill(rank, rest(rank), |_, j, n| factor[(n, j)]);
        Ok(prior)
    }

    /// Room for any covariance of this size.
    pub(crate) fn with_room(antennas: usize) -> Self {
        let (factor, remaining) = (vec![0.0; 2 * antennas * antennas], vec![0.0; antennas]);
        Self { factor, remaining, ..Self::empty(antennas, antennas) }
    }

    fn empty(antennas: usize, rank: usize) -> Self {
        let buffer = || Buffer::zeros(padded(2 * rank) * 2 * padded(antennas));
        let (factor, remaining) = (Vec::new(), Vec::new());
        Self {
            antennas,
            rank: 0,
            rows: buffer(),
            transposed: buffer(),
            white: 0.0,
            factor,
            remaining,
        }
    }

    /// Approximates the covariance of `array` with these lags on `grid`, whose eigenvalues are at
    /// least `white`. A pivoted Cholesky factorisation costs far less than eigenvectors.
    pub(crate) fn set_stationary(
        &mut self,
        (array, grid): (Geometry, Geometry),
        lags: &[Complex64],
        white: f64,
        link: &Link,
    ) {
        let n = self.antennas;
        // The trace of what is left bounds its eigenvalues, which in practice share it widely.
        let enough = (4.0 * tolerance(link, white)).max(1e-9 * lags[0].re);
        self.remaining.fill(lags[0].re - white);
        let mut rank = 0;
        while rank < n && self.remaining.iter().sum::<f64>() > enough {
            let remaining = &mut self.remaining;
            let pivot =
                (0..n).fold(0, |best, i| if remaining[i] > remaining[best] { i } else { best });
            let (done, next) = self.factor.split_at_mut(2 * rank * n);
            let (re, im) = next[..2 * n].split_at_mut(n);
            for i in 0..n {
                let lag = lags[array.lag(grid, i, pivot)];
                (re[i], im[i]) = (lag.re, lag.im);
            }
            re[pivot] -= white;
            simd::run(
                #[inline(always)]
                || {
                    for column in done.chunks_exact(2 * n) {
                        let (x, y) = column.split_at(n);
                        let (c, s) = (x[pivot], y[pivot]);
                        for ((re, im), (x, y)) in
                            re.iter_mut().zip(im.iter_mut()).zip(x.iter().zip(y))
                        {
                            (*re, *im) = (*re - (x * c + y * s), *im - (y * c - x * s));
                        }
                    }
                    let scale = remaining[pivot].sqrt().recip();
                    for ((re, im), left) in
                        re.iter_mut().zip(im.iter_mut()).zip(remaining.iter_mut())
                    {
                        (*re, *im) = (*re * scale, *im * scale);
                        *left = (*left - *re * *re - *im * *im).max(0.0);
                    }
                },
            );
            rank += 1;
        }
        let white = white + self.remaining.iter().sum::<f64>() / n as f64;
        self.fill(rank, white, |factor, j, i| {
            Complex64::new(factor[2 * j * n + i], factor[(2 * j + 1) * n + i])
        });
    }

    /// Takes entry n of complex column j from `entry(self.factor, j, n)`.
    fn fill(&mut self, rank: usize, white: f64, entry: impl Fn(&[f64], usize, usize) -> Complex64) {
        (self.rank, self.white) = (2 * rank, 0.5 * white as f32);
        let (half, stride) = (padded(self.antennas), padded(2 * rank));
        let (rows, transposed) = (&mut *self.rows, &mut *self.transposed);
        transposed[..2 * half * stride].fill(0.0);
        for j in 0..rank {
            for n in 0..self.antennas {
                let v = narrow(entry(&self.factor, j, n)) * FRAC_1_SQRT_2;
                // Flushing specks to zero keeps their products from being subnormal, which is slow.
                let [re, im] = [v.re, v.im].map(|x| if x.abs() < 1e-9 { 0.0 } else { x });
                for (row, column, value) in
                    [(0, n, re), (0, half + n, im), (1, n, -im), (1, half + n, re)]
                {
                    rows[(2 * j + row) * 2 * half + column] = value;
                    transposed[column * stride + 2 * j + row] = value;
                }
            }
        }
    }
}

fn tolerance(link: &Link, white: f64) -> f64 {
    if link.config.skip_below > 0.0 {
        NEGLIGIBLE * (white + link.effective_noise().min(1.0))
    } else {
        0.0
    }
}
