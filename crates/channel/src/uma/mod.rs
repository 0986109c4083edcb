//! The urban macrocell of 3GPP TR 38.901 v16.1, §7.5. Each module is a group of its steps.

mod array;
mod large_scale;
mod rays;
mod tables;
mod user;
mod wideband;

use std::ops::Range;

use qchest_core::{
    Geometry, Result, Samples, Seed,
    internal::{check, random::Rng},
};
use rayon::prelude::*;
pub use wideband::WidebandUma;

use crate::{
    ChannelModel,
    model::{draw_rows, stream},
};

/// Users drawn to find the one scale factor that makes the mean power one, to about 0.3 %.
const CALIBRATION_USERS: usize = 30_000;

/// Narrowband uplink channels of the TR 38.901 v16.1 urban macrocell. This is the standard's
/// model, not QuaDRiGa's.
///
/// The base station is 25 m high, untilted, with vertically polarised TR 38.901 elements.
/// Omnidirectional users are uniform over the area 35 to 500 m away within ±60°. Path loss and
/// shadowing are off, and all paths are summed at the carrier. [`wideband`](Self::wideband) gives
/// frequency responses.
///
/// ```
/// use qchest_channel::{ChannelModel, Uma};
/// use qchest_core::Seed;
///
/// // (T, N) channels on a 4 × 8 panel, at a carrier of 3.5 GHz.
/// let channels = Uma::mixed("4x8".parse()?, 3.5)?.generate(100, Seed::new(0))?;
/// assert_eq!((channels.len(), channels.width()), (100, 32));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Uma {
    geometry: Geometry,
    mixed: bool,
    carrier_ghz: f64,
    gain: f64,
}

impl Uma {
    /// The paper's carrier frequency in GHz.
    pub const DEFAULT_CARRIER_GHZ: f64 = 6.0;

    /// All users outdoors at 1.5 m, in line of sight. The carrier is 0.5 to 100 GHz.
    pub fn line_of_sight(geometry: Geometry, carrier_ghz: f64) -> Result<Self> {
        Self::new(geometry, false, carrier_ghz)
    }

    /// 80 % of users indoors on various floors, with line of sight drawn as the standard says.
    pub fn mixed(geometry: Geometry, carrier_ghz: f64) -> Result<Self> {
        Self::new(geometry, true, carrier_ghz)
    }

    fn new(geometry: Geometry, mixed: bool, carrier_ghz: f64) -> Result<Self> {
        check::within("carrier frequency in GHz", carrier_ghz, 0.5, 100.0)?;
        let model = Self { geometry, mixed, carrier_ghz, gain: 1.0 };
        let seed = Seed::default().named("calibration");
        let powers: Vec<f64> = (0..CALIBRATION_USERS)
            .into_par_iter()
            .map(|index| {
                model.draw_rays(&mut stream(seed, index)).iter().map(array::received_power).sum()
            })
            .collect();
        Ok(Self { gain: powers.len() as f64 / powers.iter().sum::<f64>(), ..model })
    }

    fn draw_user(&self, rng: &mut Rng) -> (user::User, large_scale::LargeScale) {
        let user = user::User::draw(rng, self.mixed);
        (user, large_scale::LargeScale::draw(rng, &user, self.carrier_ghz))
    }

    fn draw_rays(&self, rng: &mut Rng) -> Vec<rays::Ray> {
        let (user, large) = self.draw_user(rng);
        rays::draw(rng, &user, &large)
    }
}

impl ChannelModel for Uma {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        draw_rows(self.geometry.antennas(), indices, seed, |rng, channel| {
            let rays = self.draw_rays(rng);
            array::sum_rays(rng, &rays, self.geometry, self.gain, channel);
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mean_power_is_one() {
        let line = Uma::line_of_sight("16".parse().unwrap(), 6.0).unwrap();
        let plane = Uma::mixed("4x4".parse().unwrap(), 28.0).unwrap();
        for model in [line, plane] {
            let power = model.generate(20_000, Seed::new(5)).unwrap().power().unwrap();
            assert!((power - 1.0).abs() < 0.025, "{power}");
        }
    }
}
