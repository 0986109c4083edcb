//! The second moments of wideband channels: their delays, and their covariance over the antennas.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Error, Geometry, Progress, Result, SampleSource,
    internal::{Dft, Scatter, check, row_power, stream},
};

use super::{
    delays::{Delays, MOST_TAPS},
    prior::Kronecker,
};

/// About so many values are looked at, which takes a second or two.
const SURVEYED_VALUES: usize = 1 << 25;
/// They come from at least so many rows.
const LEAST_SURVEYED_ROWS: usize = 200;
/// The delays leave out this share of the energy, which is an error of −45 dB.
const SHARE_LEFT_OUT: f64 = 3e-5;
/// If that takes several windows, they leave out this share, which keeps the windows few.
const SHARE_LEFT_OUT_OF_WINDOWS: f64 = 3e-4;
/// Steps on either side of the range, for the main lobe of a path at its edge.
const MARGIN: i32 = 2;
const PROFILE_ROUNDS: usize = 400;

/// Rows from all over a set, and what they are divided by to have a mean power of one.
struct Rows<'a> {
    source: &'a dyn SampleSource,
    antennas: usize,
    scale: f32,
    progress: &'a dyn Progress,
}

impl Kronecker {
    /// From (T, F·N) channels of this mean power.
    pub fn fit(
        source: &dyn SampleSource,
        antennas: usize,
        power: f64,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let subcarriers = source.width() / antennas;
        check::count("number of subcarriers", subcarriers, qchest_core::limits::MAX_SUBCARRIERS)?;
        let rows = Rows { source, antennas, scale: power.sqrt().recip() as f32, progress };
        let mut scatter = Scatter::new(antennas);
        let every = subcarriers.div_ceil(64);
        rows.visit(|row| {
            scatter.add(row.chunks_exact(antennas).step_by(every).map(|h| (h, 1.0)), rows.scale)
        })?;
        let covariance = scatter.mean();
        let trace = covariance.trace();
        if trace <= 0.0 {
            return Err(Error::NoSignal);
        }
        Self::new(rows.delays(subcarriers)?, covariance.scaled(antennas as f64 / trace), power)
    }
}

impl Rows<'_> {
    fn visit(&self, mut take: impl FnMut(&[Complex32])) -> Result<()> {
        let count = self.source.count();
        let visited = count.min((SURVEYED_VALUES / self.source.width()).max(LEAST_SURVEYED_ROWS));
        for t in (0..visited).map(|i| i * count / visited) {
            self.progress.proceed()?;
            take(stream::read(self.source, t..t + 1)?.as_slice());
        }
        Ok(())
    }

    fn delays(&self, subcarriers: usize) -> Result<Delays> {
        // Blackman and Harris's taper has side lobes at −92 dB, so that weak late paths show.
        let taper = |f: usize| {
            let x = TAU * (f as f64 + 0.5) / subcarriers as f64;
            (0.35875 - 0.48829 * x.cos() + 0.14128 * (2.0 * x).cos() - 0.01168 * (3.0 * x).cos())
                as f32
        };
        let taps = self.periodogram(&(0..subcarriers).map(taper).collect::<Vec<_>>(), 1, true)?;
        let (mut start, mut length) = shortest_range(&taps, SHARE_LEFT_OUT);
        if length > MOST_TAPS {
            (start, length) = shortest_range(&taps, SHARE_LEFT_OUT_OF_WINDOWS);
        }
        let windows = length.div_ceil(MOST_TAPS);
        let width = subcarriers.div_ceil(windows);
        let in_steps = |taps: f64| 2.0 * taps * width as f64 / subcarriers as f64;
        let margin = if windows > 1 { 2 * MARGIN } else { MARGIN };
        let first = in_steps(start as f64).floor() as i32 - margin;
        let count = in_steps(length as f64) as usize + 2 * margin as usize;
        let count = count.next_multiple_of(16).min(2 * width);

        let steps = self.periodogram(&vec![1.0; width], 2, false)?;
        let seen = |d: usize| steps[(first + d as i32).rem_euclid(2 * width as i32) as usize];
        Delays::new(
            subcarriers,
            windows,
            first,
            unblurred(&(0..count).map(seen).collect::<Vec<_>>(), width),
        )
    }

    /// The power by delay, summed over stretches of subcarriers with this taper. `alike` rows count
    /// the same whatever their power.
    fn periodogram(&self, taper: &[f32], oversampling: usize, alike: bool) -> Result<Vec<f64>> {
        let size = oversampling * taper.len();
        let mut dft = Dft::<f32>::new(Geometry::signal(size));
        let (mut sums, mut signal) = (vec![0.0; size], vec![Complex32::ZERO; size]);
        self.visit(|row| {
            let scale =
                if alike { row_power(row).max(1e-70).sqrt().recip() as f32 } else { self.scale };
            for stretch in row.chunks_exact(taper.len() * self.antennas) {
                for n in (0..self.antennas).step_by(self.antennas.div_ceil(8)) {
                    signal.fill(Complex32::ZERO);
                    for ((x, h), weight) in
                        signal.iter_mut().zip(stretch[n..].iter().step_by(self.antennas)).zip(taper)
                    {
                        *x = h * scale * weight;
                    }
                    dft.inverse(&mut signal);
                    sums.iter_mut()
                        .zip(&signal)
                        .for_each(|(sum, x)| *sum += f64::from(x.norm_sqr()));
                }
            }
        })?;
        Ok(sums)
    }
}

/// The start and length of the shortest stretch of a circle that holds all but a share of the energy.
/// A floor that lies under all taps, as that of measurement noise does, counts for nothing.
fn shortest_range(taps: &[f64], left_out: f64) -> (i64, usize) {
    let size = taps.len();
    let mut sorted = taps.to_vec();
    sorted.sort_by(f64::total_cmp);
    let mean = taps.iter().sum::<f64>() / size as f64;
    let floor = (1.5 * sorted[size / 10]).min(0.03 * mean);
    let mut sums = vec![0.0];
    for tap in taps.iter().chain(taps) {
        sums.push(sums[sums.len() - 1] + (tap - floor).max(0.0));
    }
    let needed = (1.0 - left_out) * sums[size];
    let length = |start: usize| {
        sums[start..].partition_point(|sum| sum - sums[start] < needed).clamp(1, size)
    };
    let start = (0..size).min_by_key(|&start| length(start)).unwrap_or(0);
    // The strongest tap is taken to lie within half a symbol of zero.
    let peak =
        (start..start + size).max_by(|a, b| taps[a % size].total_cmp(&taps[b % size])).unwrap_or(0);
    let turns = (peak + size / 2) / size;
    (start as i64 - (turns * size) as i64, length(start))
}

/// The shares of power at half-tap steps that best explain this mean periodogram of `width` subcarriers,
/// by the Itakura–Saito divergence.
fn unblurred(periodogram: &[f64], width: usize) -> Vec<f64> {
    let count = periodogram.len();
    let lobes: Vec<f64> = (0..count).map(|steps| Delays::likeness(steps, width, width)).collect();
    let blur = |values: &[f64]| -> Vec<f64> {
        (0..count)
            .map(|i| values.iter().enumerate().map(|(j, value)| value * lobes[i.abs_diff(j)]).sum())
            .collect()
    };
    let total = periodogram.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let seen: Vec<f64> = periodogram.iter().map(|power| power / total + 1e-12).collect();
    let mut shares = seen.clone();
    for _ in 0..PROFILE_ROUNDS {
        let inverse: Vec<f64> = blur(&shares).iter().map(|power| power.recip()).collect();
        let ratios: Vec<f64> =
            seen.iter().zip(&inverse).map(|(seen, inverse)| seen * inverse * inverse).collect();
        for (share, (up, down)) in shares.iter_mut().zip(blur(&ratios).iter().zip(blur(&inverse))) {
            *share = (*share * up / down).max(1e-10);
        }
    }
    let total: f64 = shares.iter().sum();
    shares.iter().map(|share| share / total).collect()
}
