//! The rates that combiners get from Gaussian data behind the ADCs.
//!
//! Under one row's channels the ADCs' input is Gaussian, so Bussgang's gains and the covariance of their outputs are known exactly.
//! The distortion then lies largely along the channels, where no combiner averages it out.

use qchest_core::{
    Complex32, Matrix, Samples,
    internal::{linalg, widen},
};
use qchest_eval::UsersScorer;
use rayon::prelude::*;

use super::{
    Batch,
    tally::{Parts, Tally},
};
use crate::Result;

/// Rows are rated until their covariances have about so many entries in all: 1,024 rows of 64 antennas.
const RATED_ENTRIES: usize = 1 << 22;
/// At least so many rows are.
const LEAST_ROWS: usize = 32;

/// One in so many of `count` rows is rated, behind so many `adcs`.
pub(super) fn stride(count: usize, adcs: usize) -> usize {
    count.div_ceil((RATED_ENTRIES / (adcs * adcs)).max(LEAST_ROWS)).max(1)
}

/// Each stream's amplitude in row `t`, and the variance of noise and distortion if those were white.
pub(super) fn white_link(batch: Batch, t: usize) -> (Vec<f64>, f64) {
    let (amplitudes, noise) = batch.station.uplink().data_link(batch.conditions, t);
    (if batch.station.design().has_matrix() { vec![1.0] } else { amplitudes }, noise)
}

/// Adds the rates of every row that is due to each contender's tally.
pub(super) fn add(
    batch: Batch,
    stride: usize,
    truth: &Parts,
    parts: &[Parts],
    tallies: &mut [Tally],
) -> Result<()> {
    let rows = (0..batch.observations.len())
        .into_par_iter()
        .filter(|t| (batch.first + t).is_multiple_of(stride));
    for rates in rows.map(|t| of_row(batch, t, truth, parts)).collect::<Result<Vec<_>>>()? {
        for element in rates.chunks(tallies.len()) {
            tallies
                .iter_mut()
                .zip(element)
                .for_each(|(tally, streams)| tally.scorer.add_streams(streams));
        }
    }
    Ok(())
}

/// For each of row `t`'s elements and each contender, the rates of all streams.
fn of_row(batch: Batch, t: usize, truth: &Parts, parts: &[Parts]) -> Result<Vec<Vec<[f64; 2]>>> {
    let (amplitudes, _) = white_link(batch, t);
    let (width, elements) = (truth.rated.width(), truth.rated.len() / batch.observations.len());
    let antennas = width / amplitudes.len();
    let columns = |rows: &Samples, element: usize| {
        let row: &[Complex32] = &rows.as_slice()[(t * elements + element) * width..][..width];
        Matrix::from_fn(antennas, amplitudes.len(), |n, u| {
            widen(row[u * antennas + n]) * amplitudes[u]
        })
    };
    let outer = |channels: &Matrix| linalg::product(channels, &linalg::adjoint(channels));

    // The ADCs of OFDM see all elements at once, and spread their distortion over all.
    let mut mean = linalg::zeros(antennas, antennas);
    (0..elements).for_each(|element| {
        linalg::add_scaled(
            &mut mean,
            (elements as f64).recip(),
            &outer(&columns(&truth.rated, element)),
        )
    });
    let output = batch.station.moments(mean.clone(), batch.conditions, t);
    let gains = &output.gains;

    let mut rates = Vec::new();
    for element in 0..elements {
        let channels = columns(&truth.rated, element);
        let signal = outer(&channels);
        let covariance = Matrix::from_fn(antennas, antennas, |i, j| {
            output.covariance[(i, j)] + (signal[(i, j)] - mean[(i, j)]) * gains[i] * gains[j]
        });
        let passed =
            Matrix::from_fn(antennas, amplitudes.len(), |n, u| channels[(n, u)] * gains[n]);
        for own in parts {
            rates.push(UsersScorer::rates_of(&passed, &columns(&own.rated, element), &covariance)?);
        }
    }
    Ok(rates)
}
