//! The powers at which a mixture's shapes occur, for data with path loss.

use qchest_core::{Result, internal::Powers};

use crate::mixture::Level;

/// The levels lie this far apart, or further if there would be more than [`MOST_LEVELS`]. A row is then within 2.5 dB
/// of its level.
const SPACING_DB: f64 = 5.0;
/// Each level costs as much time as the whole mixture, so there are at most so many.
const MOST_LEVELS: f64 = 12.0;
/// Weaker rows share the lowest level: next to the mean power their error does not count.
const LOWEST_DB: f64 = -40.0;

/// Groups the rows by their power. The gains have a mean of one.
pub(super) fn of(powers: &Powers) -> Result<Vec<Level>> {
    let mean = powers.mean()?;
    let db = |power: f64| (10.0 * (power / mean).log10()).max(LOWEST_DB);
    let top = powers.classes().next_back().map_or(0.0, |(_, power)| db(power));
    let bottom = powers.classes().next().map_or(0.0, |(_, power)| db(power));
    let spacing = SPACING_DB.max((top - bottom) / (MOST_LEVELS - 0.5));
    let mut groups = vec![(0.0, 0.0); MOST_LEVELS as usize];
    for (count, power) in powers.classes() {
        let (weight, energy) = &mut groups[((top - db(power)) / spacing) as usize];
        let share = count as f64 / powers.count() as f64;
        *weight += share;
        *energy += share * power / mean;
    }
    let occupied = groups.into_iter().filter(|(weight, _)| *weight > 0.0);
    Ok(occupied
        .map(|(weight, energy)| Level { gain: (energy / weight).max(1e-12), weight })
        .collect())
}
