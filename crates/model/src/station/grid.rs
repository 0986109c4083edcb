//! The SNRs that estimators are prepared for, and that an unknown one is sought among.

use std::ops::RangeInclusive;

/// There are three points to every 5 dB, from −60 to 100 dB. Half a step costs under 0.05 dB.
const STEP_DB: f32 = 5.0 / 3.0;
const LOWEST_DB: f32 = -60.0;
pub(super) const POINTS: usize = 97;
/// An unknown SNR is at one of these points: −15 to 31.7 dB.
pub(super) const CANDIDATES: RangeInclusive<usize> = 27..=55;

pub(super) fn snr_db(point: usize) -> f32 {
    LOWEST_DB + STEP_DB * point as f32
}

pub(super) fn nearest_point(snr_db: f32) -> usize {
    ((snr_db - LOWEST_DB) / STEP_DB).round() as usize
}

/// The candidates whose likelihood is computed: every other one.
pub(super) fn scored() -> impl Iterator<Item = usize> {
    CANDIDATES.step_by(2)
}

/// The mean of the candidates under these weights.
pub(super) fn mean_db(weights: &[f32]) -> f32 {
    weights.iter().zip(CANDIDATES).map(|(weight, point)| weight * snr_db(point)).sum()
}
