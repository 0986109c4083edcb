//! What is scored of OFDM slots.

use qchest_core::{SampleSource, SampleView, Samples};
use qchest_uplink::PilotGrid;

use crate::Result;

/// Rates are means over so many resource elements of each slot.
const RATED_ELEMENTS: usize = 8;

/// The users' (U, F) allocations, without the null carriers, on which all of these slots of channels are zero.
pub(super) fn scored(grid: &PilotGrid, slots: &SampleView) -> Vec<bool> {
    let subcarriers = grid.subcarriers();
    let antennas = slots.width() / (grid.users() * grid.snapshots() * subcarriers);
    let has_channel = |f: usize| {
        slots
            .as_slice()
            .chunks_exact(antennas)
            .skip(f)
            .step_by(subcarriers)
            .flatten()
            .any(|h| h.norm_sqr() > 0.0)
    };
    let are_used: Vec<bool> = (0..subcarriers).map(has_channel).collect();
    let allocations = grid.allocations();
    let left: Vec<bool> =
        allocations.iter().zip(are_used.iter().cycle()).map(|(a, b)| a & b).collect();
    if left.contains(&true) { left } else { allocations }
}

/// These slots of channels, with zeros outside the users' (U, F) `allocations`: nobody sends there.
pub(super) fn allocated(
    grid: &PilotGrid,
    allocations: &[bool],
    slots: &SampleView,
) -> Result<Samples> {
    let of_users =
        allocations.chunks_exact(grid.subcarriers()).flat_map(|own| own.repeat(grid.snapshots()));
    let are_inside: Vec<bool> = of_users.collect();
    let mut values = slots.as_slice().to_vec();
    for (h, &is_inside) in
        values.chunks_exact_mut(slots.width() / are_inside.len()).zip(are_inside.iter().cycle())
    {
        h.iter_mut().for_each(|h| *h *= f32::from(is_inside));
    }
    Ok(Samples::new(values, slots.width())?)
}

/// [`RATED_ELEMENTS`] rows of (U·N) for each of these slots of channels, from the subcarriers in use.
pub(super) fn some_elements(
    grid: &PilotGrid,
    allocations: &[bool],
    slots: &Samples,
) -> Result<Samples> {
    let (users, snapshots, subcarriers) = (grid.users(), grid.snapshots(), grid.subcarriers());
    let antennas = slots.width() / (users * snapshots * subcarriers);
    let spread = |index: usize, count: usize| (2 * index + 1) * count / (2 * RATED_ELEMENTS);
    let in_use: Vec<usize> = (0..subcarriers)
        .filter(|&f| allocations[f..].iter().step_by(subcarriers).any(|&is| is))
        .collect();
    let mut values = Vec::new();
    for slot in slots.rows() {
        for index in 0..RATED_ELEMENTS {
            let element =
                spread(index, snapshots) * subcarriers + in_use[spread(index, in_use.len())];
            slot.chunks_exact(slot.len() / users)
                .for_each(|own| values.extend(&own[element * antennas..][..antennas]));
        }
    }
    Ok(Samples::new(values, users * antennas)?)
}
