//! An input's variance from how often its output stays inside each threshold.

use crate::adc::normal::{density, tail, tail_inverse};

const MAX_ITERATIONS: usize = 100;
/// Gauss–Newton stops once the variance changes by less than this share.
const TOLERANCE: f64 = 1e-5;

/// One equation Σᵢ weightᵢ·P(|y| < thresholdᵢ) = measured, with weights that sum to one.
pub(super) struct Equation<'a> {
    pub(super) terms: &'a [(f64, f64)],
    pub(super) measured: f64,
}

/// The complex variance that solves the equations in the least-squares sense, and the number of
/// Gauss–Newton iterations that it took.
pub(super) fn solve(equations: &[Equation]) -> (f64, usize) {
    // Start from the equation that says most: the one whose probability is nearest to one half.
    let distance = |equation: &&Equation| (equation.measured - 0.5).abs();
    let mut deviation =
        equations.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))).map_or(1.0, |best| {
            let threshold: f64 =
                best.terms.iter().map(|(weight, threshold)| weight * threshold).sum();
            threshold / tail_inverse(0.5 * (1.0 - best.measured))
        });
    for iteration in 1..=MAX_ITERATIONS {
        let (mut gradient, mut curvature) = (0.0, 0.0);
        for equation in equations {
            // The slope is by ln(deviation), which keeps the deviation positive.
            let (mut residual, mut slope) = (-equation.measured, 0.0);
            for (weight, threshold) in equation.terms {
                let x = threshold / deviation;
                residual += weight * (1.0 - 2.0 * tail(x));
                slope -= weight * 2.0 * x * density(x);
            }
            gradient += slope * residual;
            curvature += slope * slope;
        }
        let step = (gradient / curvature.max(f64::MIN_POSITIVE)).clamp(-0.5, 0.5);
        deviation *= (-step).exp();
        if 2.0 * step.abs() < TOLERANCE {
            return (2.0 * deviation * deviation, iteration);
        }
    }
    (2.0 * deviation * deviation, MAX_ITERATIONS)
}
