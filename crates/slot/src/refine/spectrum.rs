//! From each user's spectrum, which its first stream shows, to that of all streams in a group.

use qchest_core::internal::{Table, simd};

use super::group::Group;

/// A cell is empty if it has less than this share of its delay's mean over the directions.
const EMPTY_SHARE: f32 = 0.25;

/// One user's expected energy in each direction and delay.
#[derive(Clone, Default)]
pub(super) struct Spectrum {
    /// (A, D), per unit of its pilots' energy.
    pub(super) cells: Vec<f32>,
    /// The share of that which the observation bears out. Training fixes a spectrum only where it is near the noise, so
    /// its peaks may be too high for a weaker stream of the same user.
    pub(super) seen_share: f32,
    /// What the first stream has above the noise, in the same form. It is empty unless the directions are fitted.
    pub(super) periodogram: Vec<f32>,
}

/// The (A, all delays) spectrum of a group. If the (N, A) `directions` are `fitted` to the slot, the group's (N, all delays)
/// products come with them, and their noise.
pub(super) fn joint_spectrum(
    group: &Group,
    spectra: &[Spectrum],
    (directions, fitted): (&Table, Option<(&Table, f32)>),
) -> Vec<f32> {
    let size = group.dictionary.size();
    let mut joint = vec![0.0; directions.columns() * size];
    for (index, stream) in group.streams.iter().enumerate() {
        let (Spectrum { cells, seen_share, periodogram }, columns) =
            (&spectra[stream.member], group.dictionary.columns(index));
        let factor = stream.strength * if stream.is_first { 1.0 } else { *seen_share };
        let turned = fitted.filter(|_| !stream.is_first).map_or(0.0, |(seen, noise)| {
            let own = directions.adjoint().times(&seen.part(columns.clone()).factor());
            turned_share(&own, noise, (periodogram, stream.strength))
        });
        let means = by_delay(cells, stream.count);
        for (row, cells) in joint.chunks_exact_mut(size).zip(cells.chunks_exact(stream.count)) {
            simd::add_scaled(&mut row[columns.clone()], factor * (1.0 - turned), cells);
            simd::add_scaled(&mut row[columns.clone()], factor * turned, &means);
        }
    }
    joint
}

/// The share of a later stream that lies in any direction. Fitted directions follow the sum of a delay's rays, which turns as they
/// move. The stream has these (A, D) `products` and this `strength`, and shows that share in the cells that the `first` left empty.
fn turned_share(products: &Table, noise: f32, (first, strength): (&[f32], f32)) -> f32 {
    let (means, mut shown, mut expected) = (by_delay(first, products.columns()), 0.0, 0.0);
    for ((own, first), mean) in products.powers().into_iter().zip(first).zip(means.iter().cycle()) {
        if *mean > 0.0 && *first < EMPTY_SHARE * mean {
            // As in Fisher's scoring, in units of the noise.
            let white = f64::from(mean * strength / noise);
            let weight = white / (1.0 + white).powi(2);
            shown += weight * f64::from((own - first.max(0.0) * strength) / noise - 1.0);
            expected += weight * white;
        }
    }
    // One more in the denominator keeps a stream that is too weak to tell from turning by chance.
    (shown / (expected + 1.0)).clamp(0.0, 1.0) as f32
}

/// The mean of (A, `delays`) cells over the directions.
fn by_delay(cells: &[f32], delays: usize) -> Vec<f32> {
    let mut means = vec![0.0; delays];
    cells
        .chunks_exact(delays)
        .for_each(|row| simd::add_scaled(&mut means, delays as f32 / cells.len() as f32, row));
    means
}
