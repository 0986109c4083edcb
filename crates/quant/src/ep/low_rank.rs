//! A covariance as a low-rank part plus white power: the form that makes EP cheap.

use std::f32::consts::FRAC_1_SQRT_2;

use qchest_core::{
    Complex64, Geometry, Matrix, Result,
    internal::{Buffer, linalg::Eigen, padded, simd, transpose},
};

use crate::receiver::link::Link;

/// A direction joins the white part once it stands out from it by less than this share of the white power plus the
/// effective noise. With EP's other shortcuts, that costs under 0.05 dB.
const WHITE_WITHIN_SHARE: f64 = 0.1;
/// That noise counts as at most this share of the channel's power, since EP sees past much of a strong distortion. It
/// keeps EP near the exact conditional mean on a few antennas at one bit.
const MOST_COUNTED_NOISE: f64 = 0.3;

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
    /// The mean power per antenna, if it is made from a whole covariance.
    pub(super) power: f32,
    /// Scratch memory: each complex column of the factor as its real and then its imaginary parts, and what is left
    /// of the diagonal.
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
        for j in 0..rank {
            prior.factor.extend((0..antennas).map(|n| factor[(n, j)].re));
            prior.factor.extend((0..antennas).map(|n| factor[(n, j)].im));
        }
        prior.fill(rank, rest(rank));
        prior.factor = Vec::new();
        prior.power = (covariance.trace() / antennas as f64) as f32;
        Ok(prior)
    }

    /// The memory that one takes at full rank.
    pub fn most_bytes(antennas: usize) -> f64 {
        32.0 * padded(antennas).pow(2) as f64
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
            power: 0.0,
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
        self.remaining.fill((lags[0].re - white).max(0.0));
        let mut rank = 0;
        while rank < n {
            let remaining = &mut self.remaining;
            let (total, pivot) = simd::run(
                #[inline(always)]
                || total_and_largest(remaining),
            );
            if total <= enough {
                break;
            }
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
        self.fill(rank, white);
    }

    /// Takes V from `factor`.
    fn fill(&mut self, rank: usize, white: f64) {
        (self.rank, self.white) = (2 * rank, 0.5 * white as f32);
        let (n, half, stride) = (self.antennas, padded(self.antennas), padded(2 * rank));
        let rows = &mut self.rows[..4 * rank * half];
        // Flushing specks to zero keeps their products from being subnormal, which is slow.
        let rounded = |x: f64| if x.abs() < 1e-9 { 0.0 } else { x as f32 * FRAC_1_SQRT_2 };
        simd::run(
            #[inline(always)]
            || {
                for (pair, column) in
                    rows.chunks_exact_mut(4 * half).zip(self.factor.chunks_exact(2 * n))
                {
                    let (re, im) = column.split_at(n);
                    for (to, (from, sign)) in pair.chunks_exact_mut(half).zip([
                        (re, 1.0),
                        (im, 1.0),
                        (im, -1.0),
                        (re, 1.0),
                    ]) {
                        to.iter_mut().zip(from).for_each(|(to, &from)| *to = sign * rounded(from));
                    }
                }
            },
        );
        self.transposed[..2 * half * stride].fill(0.0);
        transpose((rows, 2 * half), (&mut self.transposed, stride), [2 * rank, 2 * half]);
    }
}

/// The sum of values that are not negative, and the place of the largest.
#[inline(always)]
fn total_and_largest(values: &[f64]) -> (f64, usize) {
    let mut sums = [0.0; 8];
    for group in values.chunks(8) {
        sums.iter_mut().zip(group).for_each(|(sum, value)| *sum += value);
    }
    // Such floats order as their bits do, and an integer maximum vectorises.
    let largest = values.iter().fold(0, |top, value| top.max(value.to_bits()));
    (sums.iter().sum(), values.iter().position(|value| value.to_bits() == largest).unwrap_or(0))
}

fn tolerance(link: &Link, white: f64) -> f64 {
    if link.config.skip_below > 0.0 {
        WHITE_WITHIN_SHARE * (white + link.effective_noise().min(MOST_COUNTED_NOISE))
    } else {
        0.0
    }
}
