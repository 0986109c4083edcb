//! `cargo xtask built-in`: what the built-in model learns from.
//!
//! The shares below spread the examples over all that a receiver may meet. They were not tuned.

use std::{path::PathBuf, sync::Mutex, time::Instant};

use anyhow::Result;
use qchest::{
    Complex32, ComputeError, Geometry, Matrix, Progress, Seed,
    channel::{ChannelModel, Impairments, Uma, log_uniform, scatterers},
    neural::{Drawn, Schedule, fit_built_in},
};
use qchest_core::internal::{Table, random, row_power};
use qchest_wideband::Array;
use rand::{RngExt, seq::IndexedRandom};

use crate::root;

/// Each array with its weight. Large ones are dear, and teach much at once.
const ARRAYS: [(&str, u32); 11] = [
    ("1", 6),
    ("2", 4),
    ("3", 1),
    ("4", 6),
    ("8", 4),
    ("16", 2),
    ("32", 2),
    ("2x2", 2),
    ("2x4", 2),
    ("4x4", 2),
    ("4x8", 1),
];
const EPOCHS: usize = 10;
/// An example has at most about so many directions times pilots.
const MOST_SIZE: f64 = 8000.0;
const MOST_PILOTS: f64 = 320.0;
const LEAST_PILOTS: f64 = 5.0;

#[derive(clap::Args)]
pub(crate) struct Retrain {
    /// Channels to learn from
    #[arg(long, default_value_t = 200_000)]
    examples: usize,
    /// Seed of the channels, the noise and the first weights
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// File for the weights [default: the one that the next build takes in]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Retrain {
    pub(crate) fn run(self) -> Result<()> {
        let out =
            self.out.unwrap_or_else(|| root().join("crates/neural/src/wideband/built_in.bin"));
        let cell = |&(array, weight): &(&str, u32)| Ok((Uma::mixed(array.parse()?, 3.5)?, weight));
        let cells = ARRAYS.iter().map(cell).collect::<Result<Vec<_>>>()?;
        let (start, progress) = (Instant::now(), Lines(Mutex::new(Instant::now())));
        let schedule = Schedule {
            epochs: EPOCHS,
            batch_size: 16,
            learning_rate: 6e-3,
            seed: Seed::new(self.seed),
            progress: &progress,
        };
        let (weights, losses) =
            fit_built_in(&|seed| draw(&cells, seed), self.examples.div_ceil(EPOCHS), &schedule)?;
        qchest::io::write_atomically(&out, &weights)?;
        let loss = losses.last().map_or(f64::NAN, |losses| losses.validation);
        println!(
            "wrote {} bytes to {} after {:.0?}; validation loss {loss:.4}",
            weights.len(),
            out.display(),
            start.elapsed()
        );
        Ok(())
    }
}

/// Prints a line every minute, and holds the time of the last.
struct Lines(Mutex<Instant>);

impl Progress for Lines {
    fn update(&self, done: usize, total: usize, status: &str) {
        if let Ok(mut last) = self.0.lock()
            && last.elapsed().as_secs() >= 60
        {
            *last = Instant::now();
            eprintln!("{done}/{total} steps, {status}");
        }
    }
}

fn draw(cells: &[(Uma, u32)], seed: Seed) -> Result<Drawn, ComputeError> {
    let rng = &mut random::rng(seed);
    let (cell, _) = cells.choose_weighted(rng, |(_, weight)| *weight).unwrap_or(&cells[0]);
    let geometry = cell.geometry();
    let array = match rng.random_range(0..20) {
        0..3 if geometry.antennas() <= 16 => Array::Dual(geometry),
        3..8 if geometry.antennas() > 1 => Array::Unknown(geometry.antennas()),
        _ => Array::Uniform(geometry),
    };
    let directions =
        (geometry.doubled().antennas() * array.antennas() / geometry.antennas()) as f64;
    let most = (MOST_SIZE / directions).min(MOST_PILOTS);
    // Few pilots are cheap but teach little, so many are likelier.
    let pilots = LEAST_PILOTS * (most / LEAST_PILOTS).powf(rng.random::<f64>().powf(0.55));
    let has_pilot = pattern(rng, pilots as usize + 1);

    let [own, other] = channels(rng, cell, (has_pilot.len(), pilots))?;
    let mut values = own;
    if let Array::Dual(_) = array {
        // Each polarisation sees a mix of the two, of which one may be far weaker.
        let (weaker, (sine, cosine)) =
            (log_uniform(rng, 0.2, 1.0) as f32, rng.random_range(0.0..3.2f32).sin_cos());
        let pairs =
            values.chunks_exact(geometry.antennas()).zip(other.chunks_exact(geometry.antennas()));
        let mixed = |(own, other): (&[Complex32], &[Complex32])| -> Vec<Complex32> {
            let mix = |a: f32, b: f32| {
                own.iter().zip(other).map(move |(own, other)| own * a + other * b * weaker)
            };
            mix(cosine, sine).chain(mix(-sine, cosine)).collect()
        };
        values = pairs.flat_map(mixed).collect();
    }
    impairments(rng, pilots).apply(
        &mut values,
        [has_pilot.len(), array.antennas()],
        seed.named("hardware"),
    )?;

    let mut noise_covariance = None;
    if array.antennas() > 1 && rng.random_bool(0.25) {
        let interferer = channels(rng, cell, (has_pilot.len(), pilots))?;
        noise_covariance = Some(coloured(rng, array, interferer));
    }

    let snr_db = if rng.random_bool(0.75) {
        rng.random_range(-8.0..30.0)
    } else {
        rng.random_range(-20.0..48.0)
    };
    let scale = (10f64.powf(0.1 * snr_db) / row_power(&values)).sqrt() as f32;
    Ok(Drawn {
        array,
        channel: Table::from_fn(has_pilot.len(), array.antennas(), |f, n| {
            values[f * array.antennas() + n] * scale
        }),
        has_pilot,
        noise_covariance,
        // The survey knows the noise only as well as it can count it.
        noise: (random::normal(rng) * (0.003 + (pilots * array.antennas() as f64).recip()).sqrt())
            .exp(),
    })
}

/// Whether each subcarrier has a pilot, for about so many of those. A comb looks like a full band of wider spacing.
fn pattern(rng: &mut random::Rng, pilots: usize) -> Vec<bool> {
    let (hole, size) = (rng.random_range(1..pilots - 1), 1 + rng.random_range(0..=pilots / 6));
    match rng.random_range(0..20) {
        0..2 => (0..3 * pilots).map(|f| f % 6 < 2).collect(),
        2 => (0..2 * pilots).map(|f| f == 0 || f + 1 == 2 * pilots || rng.random()).collect(),
        3..5 => (0..pilots).map(|f| f != pilots / 2).collect(),
        5..7 => (0..pilots + size).map(|f| !(hole..hole + size).contains(&f)).collect(),
        _ => vec![true; pilots],
    }
}

/// Two (F, N) channels with the same paths, whose delays suit so many pilots.
fn channels(
    rng: &mut random::Rng,
    cell: &Uma,
    (subcarriers, pilots): (usize, f64),
) -> Result<[Vec<Complex32>; 2], ComputeError> {
    let (geometry, seed): (Geometry, _) = (cell.geometry(), Seed::new(rng.random()));
    if rng.random_bool(0.5) {
        let of_no_angles = if geometry.antennas() <= 8 { 0.35 } else { 0.1 };
        let both = scatterers(geometry, (subcarriers, pilots), of_no_angles, seed);
        return Ok(both.map(|table| (0..subcarriers).flat_map(|f| table.row(f)).copied().collect()));
    }
    // Wide bands have close pilots, so that their delays stay few enough.
    let spacing = log_uniform(rng, 20e3, (15e6 / pilots).min(200e3)) * pilots / subcarriers as f64;
    // After half a cycle at the largest Doppler shift, the phases are new.
    let both =
        cell.clone().wideband(subcarriers, spacing)?.moving(2, 0.5)?.generate(1, seed)?.into_vec();
    let (own, other) = both.split_at(both.len() / 2);
    Ok([own.into(), other.into()])
}

/// The covariance of noise beside another cell's user with these two polarisations, or of antennas that differ in their noise.
fn coloured(rng: &mut random::Rng, array: Array, interferer: [Vec<Complex32>; 2]) -> Matrix {
    let antennas = array.antennas();
    if rng.random_bool(0.2) {
        let noises: Vec<f64> = (0..antennas)
            .map(|_| if rng.random_bool(0.3) { log_uniform(rng, 1.0, 200.0) } else { 1.0 })
            .collect();
        return Matrix::from_fn(antennas, antennas, |i, j| (noises[i] * f64::from(i == j)).into());
    }
    let each = if let Array::Dual(geometry) = array { geometry.antennas() } else { antennas };
    let rows = Table::from_fn(antennas, interferer[0].len() / each, |n, f| {
        interferer[n / each][f * each + n % each]
    });
    let scatter = rows.times(&rows.adjoint().factor()).to_matrix();
    let scale = log_uniform(rng, 0.5, 300.0) * antennas as f64 / scatter.trace();
    scatter.scaled(scale).shifted(1.0)
}

fn impairments(rng: &mut random::Rng, pilots: f64) -> Impairments {
    let mut impairments = Impairments::default();
    impairments.timing = 0.5 + 0.05 * pilots;
    if rng.random_bool(0.15) {
        // A few channels are little else than a floor.
        impairments.floor_db =
            Some(if rng.random_bool(0.1) { 20.0 } else { rng.random_range(-45.0..-12.0) });
    }
    if rng.random_bool(0.2) {
        impairments.ripple_db = log_uniform(rng, 0.05, 2.0);
    }
    if rng.random_bool(0.25) {
        impairments.gain_error_db = rng.random_range(0.0..3.0);
        impairments.phase_error = log_uniform(rng, 2.0, 300.0);
    }
    impairments
}
