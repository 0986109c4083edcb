//! The start of EM: k-means on normalised magnitude spectra.
//!
//! A zero-mean component ignores a sample's common phase, and k-means on raw samples would cluster
//! by just that. Magnitude spectra show where the power comes from.

use qchest_core::{
    Complex32, Geometry, Progress, Result, Seed,
    internal::{Buffer, Dft, Lhs, Product, TILE, padded, random, row_power, simd},
};
use qchest_quant::Pilots;
use rand::{RngExt, seq::SliceRandom};
use rayon::prelude::*;

use super::{problem::Problem, regroup::Points};

/// The centres are fitted to about this many samples each.
const SAMPLES_PER_CENTRE: usize = 500;
/// On a large array to fewer, but at least a tenth as many, so that they fit in 32 MB.
const MOST_VALUES: usize = 1 << 23;
/// Rounds of k-means, at most.
const K_MEANS_ROUNDS: usize = 25;
/// A cluster with less than this share of the mean size is moved into the largest. It would have too few rows for a
/// covariance.
const LEAST_SIZE_SHARE: f64 = 0.15;

/// Picks the rows that the centres are fitted to, each by its index alone.
pub(super) struct Lottery {
    seed: Seed,
    chance: f64,
}

impl Lottery {
    pub(super) fn new(problem: &Problem) -> Self {
        let usual = SAMPLES_PER_CENTRE * problem.settings.components;
        let wanted = (MOST_VALUES / problem.geometry.antennas()).clamp(usual / 10, usual);
        let chance = wanted as f64 / problem.rows() as f64;
        Self { seed: problem.settings.seed.named("start rows"), chance }
    }

    pub(super) fn draws(&self, row: usize) -> bool {
        self.seed.child(row as u64).value() as f64 <= self.chance * u64::MAX as f64
    }
}

/// The centres of `points`, which are spectra of `width` bins, one after another.
pub(super) fn centres(
    points: &[f32],
    width: usize,
    clusters: usize,
    seed: Seed,
    progress: &dyn Progress,
) -> Result<Vec<f32>> {
    let mut rng = random::rng(seed.named("start"));
    let all = Points { values: points, width };
    let mut centres = spread_out(points, width, clusters, &mut rng);
    for round in 0..K_MEANS_ROUNDS {
        progress.proceed()?;
        let table = Centres::new(&centres, width);
        let labels: Vec<usize> =
            points.par_chunks(TILE * width).flat_map_iter(|tile| table.nearest(tile)).collect();
        let mut members = vec![Vec::new(); clusters];
        labels.iter().enumerate().for_each(|(t, &k)| members[k].push(t));
        if round + 5 < K_MEANS_ROUNDS && round % 3 == 2 {
            all.regroup(&mut members);
        }
        for k in 0..clusters {
            if round + 5 < K_MEANS_ROUNDS
                && (members[k].len() as f64)
                    < LEAST_SIZE_SHARE * labels.len() as f64 / clusters as f64
            {
                let largest = (0..clusters).max_by_key(|&k| members[k].len()).unwrap_or(k);
                // The rows may be sorted, so a half is drawn at random.
                members[largest].shuffle(&mut rng);
                let half = members[largest].len() / 2;
                members[k] = members[largest].split_off(half);
            }
        }
        for (centre, members) in
            centres.chunks_exact_mut(width).zip(&members).filter(|(_, m)| !m.is_empty())
        {
            centre.copy_from_slice(&all.centre(members));
        }
    }
    Ok(centres)
}

/// Magnitude spectra of samples in any unit.
pub(super) struct Spectra<'a> {
    pilots: &'a Pilots,
    dft: Dft<f32>,
    signal: Vec<Complex32>,
}

impl<'a> Spectra<'a> {
    pub(super) fn new(array: Geometry, pilots: &'a Pilots) -> Self {
        Self { pilots, dft: Dft::new(array), signal: vec![Complex32::ZERO; array.antennas()] }
    }

    /// That of one row, scaled to a length of one.
    pub(super) fn of(&mut self, row: &[Complex32]) -> impl Iterator<Item = f32> {
        self.pilots.combine(row, &mut self.signal);
        let size = row_power(&self.signal).sqrt() * self.signal.len() as f64;
        let scale = (size.recip() as f32).min(f32::MAX);
        self.signal.iter_mut().for_each(|x| *x *= scale);
        self.dft.forward(&mut self.signal);
        self.signal.iter().map(|x| x.norm_sqr().sqrt())
    }
}

/// k-means++: each centre is a point drawn by its squared distance from the centres so far.
fn spread_out(points: &[f32], width: usize, clusters: usize, rng: &mut random::Rng) -> Vec<f32> {
    let mut distances = vec![4.0f32; points.len() / width];
    let mut centres = Vec::new();
    for _ in 0..clusters {
        let mut left = rng.random::<f64>() * distances.iter().map(|&d| f64::from(d)).sum::<f64>();
        let reached = |&distance: &f32| {
            left -= f64::from(distance);
            left <= 0.0
        };
        let centre = &points[distances.iter().position(reached).unwrap_or(0) * width..][..width];
        centres.extend(centre);
        simd::run(
            #[inline(always)]
            || {
                for (distance, point) in distances.iter_mut().zip(points.chunks_exact(width)) {
                    *distance =
                        distance.min(simd::sum_pairs(point, centre, |a, b| (a - b) * (a - b)));
                }
            },
        );
    }
    centres
}

/// Centres laid out so that all distances are one matrix product.
pub(super) struct Centres {
    width: usize,
    table: Buffer,
    half_norms: Vec<f32>,
}

impl Centres {
    pub(super) fn new(centres: &[f32], width: usize) -> Self {
        let half_norms: Vec<f32> =
            centres.chunks_exact(width).map(|c| 0.5 * simd::dot(c, c)).collect();
        let stride = padded(half_norms.len());
        let mut table = Buffer::zeros(width * stride);
        centres.iter().enumerate().for_each(|(at, &x)| table[at % width * stride + at / width] = x);
        Self { width, table, half_norms }
    }

    pub(super) fn nearest(&self, points: &[f32]) -> Vec<usize> {
        let (rows, columns) = (points.len() / self.width, padded(self.half_norms.len()));
        let mut products = Buffer::zeros(rows * columns);
        let (lhs, rhs) = (Lhs::Rows(points, self.width), (&*self.table, columns));
        Product { rows, columns, depth: self.width, lhs, rhs }.add_to(&mut products, columns);
        let best = |row: &[f32]| {
            let scores =
                row.iter().zip(&self.half_norms).map(|(product, half)| product - half).enumerate();
            scores.fold((0, f32::MIN), |best, next| if next.1 > best.1 { next } else { best }).0
        };
        products.chunks_exact(columns).map(best).collect()
    }
}
