//! The start of EM: k-means on normalised magnitude spectra.
//!
//! A zero-mean component ignores a sample's common phase, and k-means on raw samples would cluster
//! by just that. Magnitude spectra show where the power comes from.

use qchest_core::{
    Complex32, Seed,
    internal::{Buffer, Dft, Lhs, Product, TILE, padded, random, simd},
};
use rand::RngExt;
use rayon::prelude::*;

use super::Data;

/// The centres are fitted to about this many samples each.
const SAMPLES_PER_CENTRE: usize = 500;
const ROUNDS: usize = 25;
/// A cluster with less than this share of the mean size is moved into the largest.
const TOO_SMALL: f64 = 0.15;

/// A cluster for each sample.
pub(super) fn labels(data: &Data, clusters: usize, seed: Seed) -> Vec<usize> {
    let (len, width) = (data.samples.len(), data.geometry.antennas());
    let mut rng = random::rng(seed.named("start"));
    let chosen =
        rand::seq::index::sample(&mut rng, len, len.min(SAMPLES_PER_CENTRE * clusters)).into_vec();
    let points: Vec<f32> =
        chosen.par_chunks(TILE).flat_map_iter(|rows| spectra(data, rows.iter().copied())).collect();
    let point = |t: usize| &points[t * width..][..width];

    let mut centres = spread_out(&points, width, clusters, &mut rng);
    for round in 0..ROUNDS {
        let table = Centres::new(&centres, width);
        let labels: Vec<usize> =
            points.par_chunks(TILE * width).flat_map_iter(|tile| table.nearest(tile)).collect();
        let mut members = vec![Vec::new(); clusters];
        labels.iter().enumerate().for_each(|(t, &k)| members[k].push(t));
        for k in 0..clusters {
            if round + 5 < ROUNDS
                && (members[k].len() as f64) < TOO_SMALL * labels.len() as f64 / clusters as f64
            {
                let largest = (0..clusters).max_by_key(|&k| members[k].len()).unwrap_or(k);
                let half = members[largest].len() / 2;
                members[k] = members[largest].split_off(half);
            }
        }
        for (centre, members) in
            centres.chunks_exact_mut(width).zip(&members).filter(|(_, m)| !m.is_empty())
        {
            centre.fill(0.0);
            members
                .iter()
                .for_each(|&t| simd::add_scaled(centre, (members.len() as f32).recip(), point(t)));
        }
    }
    let table = Centres::new(&centres, width);
    let tiles = (0..len).into_par_iter().step_by(TILE);
    tiles
        .flat_map_iter(|first| table.nearest(&spectra(data, first..len.min(first + TILE))))
        .collect()
}

/// The magnitude spectrum of each of these rows, scaled to a length of one.
fn spectra(data: &Data, rows: impl Iterator<Item = usize>) -> Vec<f32> {
    let mut dft = Dft::new(data.geometry);
    let (mut signal, mut out) = (vec![Complex32::ZERO; data.geometry.antennas()], Vec::new());
    for t in rows {
        data.link.receiver.pilots().combine(data.rows(t..t + 1), &mut signal);
        signal.iter_mut().for_each(|x| *x *= data.link.input_scale);
        dft.forward(&mut signal);
        let energy = signal.iter().map(Complex32::norm_sqr).sum::<f32>().max(1e-30);
        out.extend(signal.iter().map(|x| (x.norm_sqr() / energy).sqrt()));
    }
    out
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
struct Centres {
    width: usize,
    table: Buffer,
    half_norms: Vec<f32>,
}

impl Centres {
    fn new(centres: &[f32], width: usize) -> Self {
        let half_norms: Vec<f32> =
            centres.chunks_exact(width).map(|c| 0.5 * simd::dot(c, c)).collect();
        let stride = padded(half_norms.len());
        let mut table = Buffer::zeros(width * stride);
        centres.iter().enumerate().for_each(|(at, &x)| table[at % width * stride + at / width] = x);
        Self { width, table, half_norms }
    }

    fn nearest(&self, points: &[f32]) -> Vec<usize> {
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
