//! Noise and interference, as a covariance over the antennas that may change along the band.
//!
//! Few residuals make a noisy covariance. So it is built in steps: one level, each antenna's own, their correlation, and
//! its course along the band. Each step is taken only as far as the residuals bear it out.

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{
        Table,
        linalg::{self, Eigen},
        narrow, row_power, simd, widen,
    },
};

use crate::evidence::believed;

/// It is left out if the covariance would change by less than this mean square, which gains under 0.05 dB.
pub const LEAST_CHANGE: f64 = 0.015;
/// No direction is taken to have less than this share of the mean noise, so that a dead antenna does not rule.
pub const LEAST_SHARE: f64 = 1e-4;
/// The covariance over the antennas is found in up to so many steps.
const COLOUR_STEPS: usize = 3;
/// The covariance along the band changes every so many subcarriers.
const BLOCK: usize = 6;
/// The weights of the blocks around each: binomial, with a deviation of one block.
const SMOOTHING: [f32; 5] = [1.0, 4.0, 6.0, 4.0, 1.0];
/// No place or direction counts more than so many times the mean. The messages would swing where one counts far more.
const MOST_WEIGHT: f64 = 2.2;
/// Larger arrays get one covariance for the band: a block has too few residuals for them.
const MOST_ANTENNAS_ALONG_BAND: usize = 64;

/// An antenna with less than this share of the usual signal and noise is behind a weak or dead amplifier.
const FAINT_SIGNAL_SHARE: f64 = 0.25;

/// The noise on some elements.
#[derive(Debug, Clone)]
pub struct Noise {
    /// Its mean variance.
    pub level: f32,
    /// None if it is white over the antennas.
    pub shape: Option<Shape>,
    /// The covariance of the whitened noise over its level, for each block from the first on. Empty if it does not change.
    along_band: Vec<Eigen>,
    first_block: usize,
}

/// A covariance over the antennas with a mean diagonal of one, by its Hermitian root and that one's inverse.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Shape {
    pub colouring: Table,
    pub whitening: Table,
}

impl Shape {
    /// That which residuals with this `scatter` and `spare` dimensions bear out. None if they are white.
    pub(crate) fn of_scatter(scatter: &Matrix, spare: f64) -> Result<Option<Self>> {
        // Each step holds back by what chance would give, which fills the deepest nulls. The next ones look behind the whitening.
        let mut shape: Option<Self> = None;
        for _ in 0..if scatter.trace() > 0.0 { COLOUR_STEPS } else { 0 } {
            let through = |matrix: &Matrix, root: Option<&Table>| match root.map(Table::to_matrix) {
                Some(root) => linalg::product(&linalg::product(&root, matrix), &root),
                None => matrix.clone(),
            };
            let whitened = through(scatter, shape.as_ref().map(|own| &own.whitening));
            let Some(rest) = believed_covariance(&whitened, spare) else { break };
            shape = Some(Self::new(&through(&rest, shape.as_ref().map(|own| &own.colouring)))?);
        }
        Ok(shape)
    }

    /// The power at the antennas of each of these whitened (N, A) directions of norm one.
    pub fn loudness(&self, directions: &Table) -> Vec<f32> {
        let powers = self.colouring.times(&directions.factor()).powers();
        (0..directions.columns())
            .map(|a| powers[a..].iter().step_by(directions.columns()).sum())
            .collect()
    }

    /// Takes (M, N) values to where the noise is white, and of the same level.
    pub fn whiten(&self, values: &Table) -> Table {
        values.times(&self.whitening.transposed().factor())
    }

    /// The root of the least covariance that makes this one white, and the variance that it then has.
    pub fn complement(&self) -> Result<(Table, f64)> {
        let eigen = Eigen::new(&self.colouring.to_matrix())?;
        let most = eigen.values[0].powi(2);
        Ok((Table::of(&mapped(&eigen, |root| (most - root * root).max(0.0).sqrt())), most))
    }

    /// That of any covariance that is not zero.
    pub fn new(covariance: &Matrix) -> Result<Self> {
        let (eigen, mean) =
            (Eigen::new(covariance)?, covariance.trace() / covariance.rows() as f64);
        let power = |exponent: f64| {
            Table::of(&mapped(&eigen, |value| (value / mean).max(LEAST_SHARE).powf(exponent)))
        };
        Ok(Self { colouring: power(0.5), whitening: power(-0.5) })
    }
}

impl Noise {
    /// White noise.
    pub fn white(level: f32) -> Self {
        Self { level, shape: None, along_band: Vec::new(), first_block: 0 }
    }

    /// Independent noise of each antenna's own variance.
    pub fn of_antennas(variances: &[f32]) -> Result<Self> {
        let white = Self::white(variances.iter().sum::<f32>() / variances.len() as f32);
        if variances.iter().all(|variance| (variance / white.level - 1.0).abs() < 0.01) {
            return Ok(white);
        }
        let diagonal =
            |i: usize, j: usize| Complex64::from(f64::from(variances[i]) * f64::from(i == j));
        Ok(Self {
            shape: Some(Shape::new(&linalg::hermitian(variances.len(), diagonal))?),
            ..white
        })
    }

    /// Noise of this `level`, coloured as (M, N) residuals on these `subcarriers` show. They have `spare` of their M
    /// dimensions left.
    pub(crate) fn of_residuals(
        level: f32,
        residuals: &Table,
        subcarriers: &[usize],
        spare: f64,
    ) -> Result<Self> {
        let mut noise =
            Self { shape: Shape::of_scatter(&residuals.scatter(), spare)?, ..Self::white(level) };
        if residuals.columns() <= MOST_ANTENNAS_ALONG_BAND && residuals.dot(residuals) > 0.0 {
            let whitened = noise.shape.as_ref().map(|shape| shape.whiten(residuals));
            noise.follow_band(whitened.as_ref().unwrap_or(residuals), subcarriers, spare)?;
        }
        Ok(noise)
    }

    /// Sets the course along the band, from whitened residuals.
    fn follow_band(&mut self, residuals: &Table, subcarriers: &[usize], spare: f64) -> Result<()> {
        let (antennas, count) = (residuals.columns(), residuals.rows() as f64);
        let blocks = || subcarriers.iter().map(|f| f / BLOCK);
        let (first, last) = (blocks().min().unwrap_or(0), blocks().max().unwrap_or(0));
        let scale = count * antennas as f64 / f64::from(residuals.dot(residuals));
        let (size, places) = (antennas * antennas, last + 1 - first);
        // The rows go block by block.
        let mut ends = vec![0; places + 1];
        blocks().for_each(|block| ends[block - first + 1] += 1);
        let counts: Vec<f32> = ends[1..].iter().map(|&count| count as f32).collect();
        (0..places).for_each(|place| ends[place + 1] += ends[place]);
        let mut order = vec![0; subcarriers.len()];
        for (row, block) in blocks().enumerate() {
            order[ends[block - first]] = row;
            ends[block - first] += 1;
        }
        let mut sums = Vec::with_capacity(places * size);
        residuals
            .pick(&order)
            .for_each_scatter(ends[..places].iter().copied(), |own| sums.extend_from_slice(own));
        let mut gaps = smoothed(bytemuck::cast_slice(&sums), 2 * size, SMOOTHING);
        let gaps: &mut [Complex32] = bytemuck::cast_slice_mut(&mut gaps);
        let totals = smoothed(&counts, 1, SMOOTHING);
        let squares = smoothed(&counts, 1, SMOOTHING.map(|weight| weight * weight));
        let (mut chance, mean) = (f64::MIN_POSITIVE, residuals.scatter().scaled(scale / count));
        for (gap, (total, squares)) in gaps.chunks_exact_mut(size).zip(totals.iter().zip(squares)) {
            if *total > 0.0 {
                let factor = scale as f32 / total;
                gap.iter_mut().for_each(|entry| *entry *= factor);
                let trace: f32 = (0..antennas).map(|n| gap[n * (antennas + 1)].re).sum();
                chance += f64::from((trace / total).powi(2) * squares) * count / spare;
                gap.iter_mut()
                    .zip(mean.as_slice())
                    .for_each(|(entry, mean)| *entry -= narrow(*mean));
            }
        }
        let change = row_power(gaps) * gaps.len() as f64;
        // Residuals that fill few directions have few entries that can stray.
        let rank = mean.trace().powi(2) / linalg::inner(&mean, &mean);
        let looks_per_block = simd::dot(&SMOOTHING, &SMOOTHING) / simd::sum(&SMOOTHING).powi(2);
        let entries = rank * rank * (places as f64 * f64::from(looks_per_block)).max(1.0);
        let share = believed(entries * change / chance, entries);
        if share * share * change > LEAST_CHANGE * (antennas * places) as f64 {
            let local = |gap: &[Complex32]| {
                let entry = |i: usize, j: usize| widen(gap[i * antennas + j]) + mean[(i, j)];
                Eigen::new(&linalg::hermitian(antennas, entry).scaled(share).shifted(1.0 - share))
            };
            self.along_band = gaps.chunks_exact(size).map(local).collect::<Result<_>>()?;
            self.first_block = first;
        }
        Ok(())
    }

    /// As it should weigh antennas that receive these `powers` with it, unless that is as it is.
    ///
    /// An antenna whose signal is as faint as its noise has a low gain. It would pass for a precise view of a faded channel, and
    /// overrule all others. So its noise counts as it would be at the usual gain, up to the median one.
    pub(crate) fn for_faint_antennas(
        &self,
        powers: impl FnOnce() -> Vec<f64>,
    ) -> Result<Option<Self>> {
        let Some(powers) = self.shape.as_ref().map(|_| powers()) else { return Ok(None) };
        let (antennas, mut covariance) = (powers.len(), self.covariance(powers.len(), None));
        let noises: Vec<f64> = (0..antennas).map(|n| covariance[(n, n)].re).collect();
        let signals: Vec<f64> = powers
            .iter()
            .zip(&noises)
            .map(|(power, noise)| (power - noise).max(f64::MIN_POSITIVE))
            .collect();
        let (usual, mut sorted) = (signals.iter().sum::<f64>() / antennas as f64, noises.clone());
        sorted.sort_by(f64::total_cmp);
        let is_faint = |&n: &usize| {
            signals[n] < FAINT_SIGNAL_SHARE * usual
                && noises[n] < FAINT_SIGNAL_SHARE * sorted[antennas / 2]
        };
        let faint: Vec<usize> = (0..antennas).filter(is_faint).collect();
        if faint.is_empty() {
            return Ok(None);
        }
        for n in faint {
            covariance[(n, n)] = (noises[n] * usual / signals[n]).min(sorted[antennas / 2]).into();
        }
        Ok(Some(Self {
            shape: Some(Shape::new(&covariance)?),
            ..Self::white((covariance.trace() / antennas as f64) as f32)
        }))
    }

    /// Whether it differs between the antennas or along the band.
    pub fn is_coloured(&self) -> bool {
        self.shape.is_some() || self.changes_along_band()
    }

    /// Whether it differs along the band.
    pub fn changes_along_band(&self) -> bool {
        !self.along_band.is_empty()
    }

    /// Takes (M, N) values to where the noise is white, on average over the band, and of the same level.
    pub fn whiten(&self, values: Table) -> Table {
        match &self.shape {
            Some(shape) => shape.whiten(&values),
            None => values,
        }
    }

    /// The place of a subcarrier among the stretches that have one covariance each.
    pub fn block(&self, subcarrier: usize) -> usize {
        (subcarrier / BLOCK)
            .saturating_sub(self.first_block)
            .min(self.along_band.len().saturating_sub(1))
    }

    /// The (N, N) covariance at a subcarrier, or without one its mean over the band.
    pub fn covariance(&self, antennas: usize, subcarrier: Option<usize>) -> Matrix {
        let local = subcarrier.and_then(|f| self.along_band.get(self.block(f)));
        let mut covariance = local.map_or_else(
            || linalg::zeros(antennas, antennas).shifted(1.0),
            |local| mapped(local, |value| value),
        );
        if let Some(shape) = &self.shape {
            let root = shape.colouring.to_matrix();
            covariance = linalg::product(&linalg::product(&root, &covariance), &root);
        }
        covariance.scaled(self.level.into())
    }

    /// Weighs whitened (M, N) `gaps` between observations on these `subcarriers` and a guess of their signal, whose error
    /// is `doubt` times the level. The guess plus the result is the signal in about white noise, whose variance over the
    /// level is returned.
    pub fn weigh(&self, gaps: &mut Table, subcarriers: &[usize], doubt: f32) -> f32 {
        let blocks = || subcarriers.iter().map(|&f| self.block(f));
        let first = blocks().min().unwrap_or(0);
        let own = &self.along_band[first..=blocks().max().unwrap_or(0)];
        // Over the gaps' variances along each block's eigenvectors.
        let mut counts = vec![0.0; own.len()];
        blocks().for_each(|block| counts[block - first] += 1.0);
        let mean = |of: &dyn Fn(f64) -> f64| {
            let of_block = |(local, count): (&Eigen, &f64)| {
                count * local.values.iter().map(|value| of(value + f64::from(doubt))).sum::<f64>()
            };
            own.iter().zip(&counts).map(of_block).sum::<f64>()
                / (subcarriers.len() * gaps.columns()) as f64
        };
        let least = (0..4).fold(0.0, |least: f64, _| {
            (MOST_WEIGHT * mean(&|variance| variance.max(least).recip())).recip()
        });
        let scale = mean(&|variance| variance.max(least).recip()).recip();
        let weight = |variance: f64| scale / variance.max(least);
        let noise = mean(&|variance| weight(variance).powi(2) * variance) as f32 - doubt;

        let transposed = |local: &Eigen| {
            let (mut vectors, weight) =
                (Table::of(&local.vectors), |value| weight(value + f64::from(doubt)) as f32);
            let right = vectors.transposed().factor();
            vectors.weigh(&Vec::from_iter(local.values.iter().map(weight)));
            vectors.conjugated().times(&right).factor()
        };
        let (weights, given, mut start) =
            (Vec::from_iter(own.iter().map(transposed)), gaps.clone(), 0);
        for run in Vec::from_iter(blocks()).chunk_by(|a, b| a == b) {
            gaps.set_product_on(start..start + run.len(), &given, &weights[run[0] - first]);
            start += run.len();
        }
        noise.max(LEAST_SHARE as f32)
    }
}

/// Each block of this `size` as the sum of those around it, with these `weights`.
fn smoothed<const REACH: usize>(blocks: &[f32], size: usize, weights: [f32; REACH]) -> Vec<f32> {
    let mut sums = vec![0.0; blocks.len()];
    for (at, weight) in weights.into_iter().enumerate() {
        let skipped = (at.abs_diff(REACH / 2) * size).min(blocks.len());
        let [to, from] = if at < REACH / 2 { [skipped, 0] } else { [0, skipped] };
        simd::run(
            #[inline(always)]
            || simd::add_scaled(&mut sums[to..], weight, &blocks[from..]),
        );
    }
    sums
}

/// The Hermitian matrix with a function of these eigenvalues.
fn mapped(Eigen { values, vectors }: &Eigen, function: impl Fn(f64) -> f64) -> Matrix {
    let factors: Vec<f64> = values.iter().map(|&value| function(value)).collect();
    let scaled = Matrix::from_fn(values.len(), values.len(), |i, j| vectors[(i, j)] * factors[j]);
    linalg::product(&scaled, &linalg::adjoint(vectors))
}

/// The covariance that a `scatter` matrix of so many `samples` bears out, but for a factor. None if it is white.
fn believed_covariance(scatter: &Matrix, samples: f64) -> Option<Matrix> {
    let antennas = scatter.rows();
    let least = LEAST_SHARE * scatter.trace() / antennas as f64;
    let powers: Vec<f64> = (0..antennas).map(|n| scatter[(n, n)].re.max(least)).collect();
    let centre = powers.iter().map(|power| power.ln()).sum::<f64>() / antennas as f64;
    let spread: f64 = powers.iter().map(|power| (power.ln() - centre).powi(2)).sum();
    let of_powers = believed(samples * spread, antennas as f64 - 1.0);

    let correlation = |i: usize, j: usize| scatter[(i, j)] / (powers[i] * powers[j]).sqrt();
    let coupling: f64 =
        (0..antennas).flat_map(|i| (0..i).map(move |j| 2.0 * correlation(i, j).norm_sqr())).sum();
    let of_correlation = believed(samples * coupling, (antennas * (antennas - 1)) as f64);

    let change = of_powers.powi(2) * spread + of_correlation.powi(2) * coupling;
    let deviation = |n: usize| (0.5 * of_powers * (powers[n].ln() - centre)).exp();
    let entry = |i: usize, j: usize| {
        deviation(i)
            * deviation(j)
            * if i == j { Complex64::ONE } else { of_correlation * correlation(i, j) }
    };
    (change > LEAST_CHANGE * antennas as f64).then(|| linalg::hermitian(antennas, entry))
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    /// From residuals on 600 subcarriers: noise, and one interferer with this response.
    fn estimate(seed: u64, response: impl Fn(usize, usize) -> Complex64) -> Noise {
        let mut rng = random::rng(Seed::new(seed));
        let symbols: Vec<Complex64> = (0..1200).map(|_| random::complex_normal(&mut rng)).collect();
        let residuals = Table::from_fn(1200, 4, |m, n| {
            narrow(random::complex_normal(&mut rng) + symbols[m] * response(m % 600, n))
        });
        let subcarriers: Vec<usize> = (0..1200).map(|m| m % 600).collect();
        Noise::of_residuals(residuals.dot(&residuals) / 4800.0, &residuals, &subcarriers, 1200.0)
            .unwrap()
    }

    /// With little colour no weight is capped, and each is the inverse of its block's covariance, but for one factor.
    #[test]
    fn gaps_are_weighed_by_their_own_block() {
        let local = |block: usize| {
            let turn =
                |i: usize, j: usize| Complex64::cis((block * 3 + 1) as f64 * (i as f64 - j as f64));
            linalg::hermitian(5, turn).scaled(0.2).shifted(1.0)
        };
        let along_band = (0..3).map(|block| Eigen::new(&local(block)).unwrap()).collect();
        let subcarriers = [0, 2, 5, 6, 13, 17, 1, 7, 8];
        let given = Table::from_fn(9, 5, |m, n| Complex32::cis((m * m + n * m + n) as f32));
        let mut gaps = given.clone();
        Noise { along_band, ..Noise::white(1.0) }.weigh(&mut gaps, &subcarriers, 0.0);
        // The eigenvalues are 2, 1, 1, 1 and 1, and the weights have a mean of one.
        for (m, f) in subcarriers.into_iter().enumerate() {
            let weighed = Matrix::from_fn(5, 1, |n, _| 0.9 * widen(gaps.row(m)[n]));
            let undone = linalg::product(&local(f / BLOCK), &weighed);
            assert!((0..5).all(|n| (narrow(undone[(n, 0)]) - given.row(m)[n]).norm() < 1e-5));
        }
    }

    #[test]
    fn white_noise_stays_white() {
        assert!((0..30).all(|seed| !estimate(seed, |_, _| Complex64::ZERO).is_coloured()));
    }

    #[test]
    fn an_interferer_is_found_with_its_direction_along_the_band() {
        for (turning, changes) in [(0.0, false), (0.01, true)] {
            let response =
                |f: usize, n: usize| 5.0 * Complex64::cis((0.7 + turning * f as f64) * n as f64);
            let noise = estimate(1, response);
            assert_eq!(noise.changes_along_band(), changes);
            let (mut error, mut energy) = (0.0, 0.0);
            for f in 0..600 {
                let truth = linalg::hermitian(4, |i, j| response(f, i) * response(f, j).conj())
                    .shifted(1.0);
                let mut gap = noise.covariance(4, Some(f));
                linalg::add_scaled(&mut gap, -1.0, &truth);
                (error, energy) =
                    (error + linalg::inner(&gap, &gap), energy + linalg::inner(&truth, &truth));
            }
            assert!(error < 0.06 * energy, "{turning}: {}", error / energy);
        }
    }
}
