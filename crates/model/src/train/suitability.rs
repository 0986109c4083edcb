//! Whether another kind of model would suit the data better. Nothing is advised that the data has
//! not shown.

use qchest_core::{
    Matrix, SampleSource,
    internal::{linalg, row_power, stream},
};

use super::verdict::Verdict;
use crate::{Advice, Kind, Model, Result};

/// An array is not uniform if this share of the covariance's energy is off the Toeplitz form. The generators'
/// channels stay below it, and those of an uncalibrated array do not.
const MOST_OFF_TOEPLITZ: f64 = 0.03;
/// So many times the share that sampling explains is taken off first.
const SAMPLING_ALLOWANCE: f64 = 2.0;
/// With fewer complex training values per real parameter, a smaller model is worth a try.
const VALUES_PER_PARAMETER: usize = 2;
/// A gain in dB that is worth advice. It is three times the noise of the verdict.
const WORTHWHILE_DB: f64 = 0.3;

/// `rival` trains a Toeplitz mixture on the same rows, if a fit can be repeated so.
pub(super) fn advice(
    (model, verdict): (&Model, Option<&Verdict>),
    channels: &dyn SampleSource,
    rival: impl FnOnce() -> Result<Option<Verdict>>,
) -> Result<Option<Advice>> {
    // Without a verdict the array is too large for a dense covariance, or the data too small.
    let Some(own_db) = verdict.and_then(Verdict::mean_db) else { return Ok(None) };
    let share = off_toeplitz(model, channels, channels.count())?;
    if share > MOST_OFF_TOEPLITZ {
        return Ok(not_uniform(model.kind(), share));
    }
    let is_small = channels.count() * channels.width() < VALUES_PER_PARAMETER * model.parameters();
    if !is_small || !matches!(model.kind(), Kind::Gmm | Kind::Mfa) {
        return Ok(None);
    }
    let gain_db = rival()?.and_then(|verdict| verdict.mean_db()).map_or(0.0, |db| own_db - db);
    Ok((gain_db > WORTHWHILE_DB).then_some(Advice::BetterKind { kind: Kind::GmmToeplitz, gain_db }))
}

/// The advice on the array alone, for a model whose probes must stand for its so many `rows`.
pub(super) fn from_probes(
    (model, verdict): (&Model, Option<&Verdict>),
    rows: usize,
) -> Result<Option<Advice>> {
    match model.probe_channels()?.filter(|_| verdict.is_some()) {
        Some(probes) => Ok(not_uniform(model.kind(), off_toeplitz(model, &probes, rows)?)),
        None => Ok(None),
    }
}

fn not_uniform(kind: Kind, share: f64) -> Option<Advice> {
    (share > MOST_OFF_TOEPLITZ && kind.needs_uniform_array())
        .then_some(Advice::ArrayNotUniform { kind, share })
}

/// The share of the training covariance's energy that is neither Toeplitz nor due to sampling.
/// `channels` are like the so many `rows` that it is from.
fn off_toeplitz(model: &Model, channels: &dyn SampleSource, rows: usize) -> Result<f64> {
    let gaussian = model.to_gaussian()?;
    let (covariance, array) = (gaussian.covariance(), model.geometry());
    let grid = array.doubled();
    let ones = Matrix::from_fn(array.antennas(), array.antennas(), |_, _| 1.0.into());
    let sums = linalg::lag_sums(array, grid, covariance);
    let counts = linalg::lag_sums(array, grid, &ones);
    let on: f64 =
        sums.iter().zip(counts).map(|(sum, count)| sum.norm_sqr() / count.re.max(1.0)).sum();
    let energy = linalg::inner(covariance, covariance);
    // The expected squared error of a sample covariance is at most E‖h‖⁴/T.
    let mut fourth = 0.0;
    for block in stream::blocks(channels, &()) {
        fourth += block?.1.rows().map(|h| (row_power(h) * h.len() as f64).powi(2)).sum::<f64>();
    }
    let sampling = fourth / (channels.count() as f64 * rows as f64);
    Ok((energy - on - SAMPLING_ALLOWANCE * sampling).max(0.0) / energy)
}
