//! The standard normal distribution in double precision.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// φ(x).
#[inline]
pub(crate) fn density(x: f64) -> f64 {
    (-0.5 * x * x).exp() / TAU.sqrt()
}

/// 1 − Φ(x).
#[inline]
pub(crate) fn tail(x: f64) -> f64 {
    0.5 * libm::erfc(x * FRAC_1_SQRT_2)
}

/// The x at which [`tail`] equals `probability`, by bisection.
pub(crate) fn tail_inverse(probability: f64) -> f64 {
    let (mut low, mut high) = (-40.0, 40.0);
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        if tail(middle) > probability {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}
