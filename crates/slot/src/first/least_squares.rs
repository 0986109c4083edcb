//! Least squares at the pilots, with straight lines between them.

use qchest_core::{Complex32, internal::simd};
use qchest_wideband::{PilotSymbols, Region};

use super::{Heard, looks::lines};
use crate::refine::Elements;

/// Writes the (U, snapshots, F, N) estimates, for users who send at these `powers`. Users who stand still have their pilot
/// symbols combined.
pub(crate) fn least_squares(
    pilots: &PilotSymbols,
    elements: &Elements,
    powers: &[f32],
    means: &mut [Complex32],
) {
    let (size, each) =
        (pilots.subcarriers() * elements.values.columns(), means.len() / powers.len());
    let values = elements.values.flattened();
    let heard = Heard::new(&values, elements.values.columns());
    for region in Region::of_whole_band(pilots) {
        let bursts =
            if each > size { region.bursts(pilots) } else { vec![0..region.elements.len(); 1] };
        for (&user, lines) in region.users.iter().zip(lines(pilots, heard, &region, &bursts)) {
            let mut in_bursts = vec![Complex32::ZERO; lines.len() * size];
            for (line, channel) in lines.iter().zip(in_bursts.chunks_exact_mut(size)) {
                interpolate(&line.places, &line.values, channel);
            }
            in_bursts.iter_mut().for_each(|h| *h /= powers[user].sqrt());
            let times = Vec::from_iter(lines.iter().map(|line| line.time));
            interpolate(&times, &in_bursts, &mut means[user * each..][..each]);
        }
    }
}

/// The two of some rising `places` that are nearest to one, and the second one's share in the line through them.
pub(crate) fn neighbours(places: &[f32], place: f32) -> ([usize; 2], f32) {
    let right = places.partition_point(|&at| at < place).max(1).min(places.len() - 1);
    let left = right.saturating_sub(1);
    (
        [left, right],
        if left == right { 0.0 } else { (place - places[left]) / (places[right] - places[left]) },
    )
}

/// Adds to each row of `out` the line through the nearest two of the `rows` at these `places`. Past the ends the line goes
/// on for as far as those two are apart, and is level after that.
fn interpolate(places: &[f32], rows: &[Complex32], out: &mut [Complex32]) {
    let width = rows.len() / places.len();
    for (place, row) in out.chunks_exact_mut(width).enumerate() {
        let ([left, right], share) = neighbours(places, place as f32);
        let share = share.clamp(-1.0, 2.0);
        for (weight, at) in [(1.0 - share, left), (share, right)] {
            let values = bytemuck::cast_slice(&rows[at * width..][..width]);
            simd::add_scaled(bytemuck::cast_slice_mut(row), weight, values);
        }
    }
}
