//! Steps 1 and 2: where the user is, and whether the base station is in sight.

use qchest_core::internal::random::Rng;
use rand::RngExt;

use super::tables::{LOS, NLOS, OUTDOOR_TO_INDOOR, Propagation};

const BASE_STATION_HEIGHT: f64 = 25.0;
const NEAREST: f64 = 35.0;
const FARTHEST: f64 = 500.0;
const HALF_SECTOR: f64 = 60.0;
const INDOOR_SHARE: f64 = 0.8;
pub(super) const STREET_HEIGHT: f64 = 1.5;

/// Lengths are in metres and angles in degrees.
#[derive(Debug, Clone, Copy)]
pub(super) struct User {
    /// Along the ground.
    pub(super) distance: f64,
    pub(super) azimuth: f64,
    pub(super) height: f64,
    pub(super) indoor: bool,
    /// For an indoor user, this describes the path to the building.
    pub(super) line_of_sight: bool,
}

impl User {
    /// A user uniform over the sector: outdoors and in sight, unless `mixed`.
    pub(super) fn draw(rng: &mut Rng, mixed: bool) -> Self {
        let distance = rng.random_range(NEAREST.powi(2)..FARTHEST.powi(2)).sqrt();
        let azimuth = rng.random_range(-HALF_SECTOR..HALF_SECTOR);
        let indoor = mixed && rng.random_bool(INDOOR_SHARE);
        let (mut height, mut depth) = (STREET_HEIGHT, 0.0);
        if indoor {
            // Floors as in TR 36.873; the depth into the building as in §7.4.3.
            let floors = rng.random_range(4..=8);
            height += 3.0 * f64::from(rng.random_range(0..floors));
            depth = 25.0 * rng.random::<f64>().min(rng.random());
        }
        let line_of_sight =
            !mixed || rng.random::<f64>() < los_probability(distance - depth, height);
        Self { distance, azimuth, height, indoor, line_of_sight }
    }

    /// The zenith angle of the user at the base station.
    pub(super) fn zenith(&self) -> f64 {
        self.distance.atan2(self.height - BASE_STATION_HEIGHT).to_degrees()
    }

    pub(super) fn propagation(&self) -> &'static Propagation {
        match (self.indoor, self.line_of_sight) {
            (true, _) => &OUTDOOR_TO_INDOOR,
            (false, true) => &LOS,
            (false, false) => &NLOS,
        }
    }
}

/// Table 7.4.2-1.
fn los_probability(outdoor_distance: f64, height: f64) -> f64 {
    let d = outdoor_distance;
    if d <= 18.0 {
        return 1.0;
    }
    let raised = ((height - 13.0).max(0.0) / 10.0).powf(1.5);
    (18.0 / d + (-d / 63.0).exp() * (1.0 - 18.0 / d))
        * (1.0 + raised * 1.25 * (d / 100.0).powi(3) * (-d / 150.0).exp())
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;

    #[test]
    fn indoor_and_los_shares_match_the_standard() {
        let mut rng = random::rng(Seed::new(1));
        let users: Vec<_> = (0..200_000).map(|_| User::draw(&mut rng, true)).collect();
        let outdoor: Vec<_> = users.iter().filter(|user| !user.indoor).collect();
        assert!((outdoor.len() as f64 / 200_000.0 - 0.2).abs() < 0.003);
        // The area integral of Table 7.4.2-1 at street level, in closed form.
        let integral = |d: f64| 18.0 * d - 63.0 * (d + 45.0) * (-d / 63.0).exp();
        let expected = 2.0 * (integral(500.0) - integral(35.0)) / (500f64.powi(2) - 35f64.powi(2));
        let share =
            outdoor.iter().filter(|u| u.line_of_sight).count() as f64 / outdoor.len() as f64;
        assert!((share - expected).abs() < 0.004, "{share} vs {expected}");
        assert!(users.iter().all(|user| (1.5..=22.5).contains(&user.height)));
    }
}
