//! A moving user's channel as a few independent ones, each with a course over the slot.

use std::f64::consts::TAU;

use qchest_core::{Matrix, Result, internal::linalg::Eigen};

use super::PilotGrid;

/// A course with less than this share of the first one's power is left out. That is an error of −60 dB.
const LEAST_POWER_SHARE: f64 = 1e-6;

/// The Karhunen–Loève expansion of Clarke's process on the user's pilot symbols, strongest first, carried to all
/// symbols by its conditional mean. At a symbol, the squares sum to the share of the channel that the pilots decide.
pub(super) fn courses(grid: &PilotGrid, user: usize) -> Result<Vec<Vec<f32>>> {
    let Some(doppler) = grid.doppler() else { return Ok(vec![vec![1.0; grid.symbols()]]) };
    let correlation = |a: usize, b: usize| libm::j0(TAU * doppler * a.abs_diff(b) as f64);
    let own = grid.symbols_of(user);
    let Eigen { values, vectors } = Eigen::new(&Matrix::from_fn(own.len(), own.len(), |i, j| {
        correlation(own[i], own[j]).into()
    }))?;
    let course = |(j, value): (usize, &f64)| {
        // The eigenvectors are real, but for a phase.
        let largest = (0..own.len())
            .map(|i| vectors[(i, j)])
            .max_by(|a, b| a.norm().total_cmp(&b.norm()))
            .unwrap_or_default();
        let weight = |i: usize| (vectors[(i, j)] * largest.conj()).re / largest.norm();
        let at = |s: usize| {
            own.iter().enumerate().map(|(i, &other)| correlation(s, other) * weight(i)).sum::<f64>()
        };
        (0..grid.symbols()).map(|s| (at(s) / value.sqrt()) as f32).collect()
    };
    Ok(values
        .iter()
        .enumerate()
        .take_while(|(_, value)| **value > LEAST_POWER_SHARE * values[0])
        .map(course)
        .collect())
}
