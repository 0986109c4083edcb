//! Curves that are given by points.

/// The value at `x` of straight lines between `points` of increasing x, which stays level beyond them. None without points.
pub fn interpolate(points: &[[f32; 2]], x: f32) -> Option<f32> {
    let above = points.partition_point(|point| point[0] < x);
    match (above.checked_sub(1).map(|below| points[below]), points.get(above)) {
        (Some([from, low]), Some(&[to, high])) => {
            Some(low + (high - low) * (x - from) / (to - from))
        }
        (Some([_, value]), None) | (None, Some(&[_, value])) => Some(value),
        (None, None) => None,
    }
}
