//! What all wideband networks share: a cell's first features, and the way from their outputs to a spectrum.

use qchest_core::internal::{interpolate, simd};

/// A cell's log-energy over the noise is the output plus the cell's own level, less this. An untrained network then
/// starts 13 dB below the periodogram.
const OUTPUT_OFFSET: f32 = 3.0;
/// The output is clamped to at least this, and to a network's own highest. Saved models depend on both.
pub(crate) const LEAST_OUTPUT: f32 = -25.0;
/// That of a network of format version 2 only keeps the exponential finite.
pub(crate) const SITE_CEILING: f32 = 8.0;
/// That of the built-in one is 4 dB above the periodogram. Training does not fix a peak, and a far higher one would let
/// rounding into the variances.
pub(crate) const BUILT_IN_CEILING: f32 = OUTPUT_OFFSET + 1.0;

/// A quarter of each cell's level l = ln(1 + p), with p its energy over the noise.
pub(super) fn levels(periodogram: &[f32], noise: f32) -> Vec<f32> {
    let mut levels = vec![0.0; periodogram.len()];
    simd::run(
        #[inline(always)]
        || {
            levels
                .iter_mut()
                .zip(periodogram)
                .for_each(|(level, energy)| *level = 0.25 * simd::ln(1.0 + energy / noise))
        },
    );
    levels
}

/// Those of a cell with this `level` and this energy over the noise, where the highest level is `top`.
#[inline(always)]
pub(super) fn first_features(level: f32, energy: f32, top: f32) -> [f32; 4] {
    [level, energy / (4.0 + energy), 0.5 * (level - top), 0.5 * top - 1.0]
}

/// Turns a network's outputs into the paths' energies. The `features` come cell by cell, and only each one's first is needed.
pub(crate) fn to_spectrum(outputs: &mut [f32], features: &[f32], noise: f32, ceiling: f32) {
    let levels = features.iter().step_by(features.len() / outputs.len());
    outputs.iter_mut().zip(levels).for_each(|(output, level)| {
        *output = output.clamp(LEAST_OUTPUT, ceiling) + 4.0 * level - OUTPUT_OFFSET
    });
    simd::run(
        #[inline(always)]
        || outputs.iter_mut().for_each(|output| *output = noise * simd::exp(*output)),
    );
}

/// The factor at a share of the degrees of freedom, between `points` of both by increasing share.
pub(super) fn variance_factor(points: &[[f32; 2]], share: f32) -> f32 {
    let logs: Vec<[f32; 2]> = points.iter().map(|[share, factor]| [share.ln(), *factor]).collect();
    interpolate(&logs, share.ln()).unwrap_or(1.0)
}
