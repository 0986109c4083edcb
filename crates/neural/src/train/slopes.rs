//! Derivatives of the quantizer's moments, which burn cannot follow.

/// The values of two smooth functions of a positive `x`, each with its derivative by central
/// differences.
pub(super) fn with_slopes(x: f64, functions: impl Fn(f64) -> [f64; 2]) -> [(f64, f64); 2] {
    let step = 1e-4 * x;
    let (below, above) = (functions(x - step), functions(x + step));
    [0, 1].map(|i| (0.5 * (below[i] + above[i]), (above[i] - below[i]) / (2.0 * step)))
}
