//! What a posterior has added to its input, as message passing needs it.

/// A posterior's variance counts as at most this share of its input's, so that the prior adds something. It keeps the
/// odds finite.
pub const MOST_SLOPE: f32 = 0.95;
/// On a grid it counts as at least this share, which keeps the variances of messages above rounding.
pub const LEAST_SLOPE: f32 = 1e-6;

/// For a posterior whose variance is `slope` times that of its input x, what the prior has added to x has the mean
/// m + odds·(m − x), and odds times the variance of x.
#[inline(always)]
pub fn odds(slope: f32) -> f32 {
    let slope = slope.min(MOST_SLOPE);
    slope / (1.0 - slope)
}
