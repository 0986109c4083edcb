//! The macrocell's frequency responses.

use std::{f64::consts::TAU, ops::Range};

use qchest_core::{
    Complex32, Complex64, Geometry, Result, Samples, Seed,
    internal::{Table, check, narrow, random::Rng},
    limits::{MAX_SUBCARRIERS, MAX_SYMBOLS},
};
use rand::RngExt;

use super::{Uma, array::sum_rays, rays};
use crate::{ChannelModel, Impairments, model::draw_rows};

/// The channels of [`Uma`] on F subcarriers. A row is (F, N), from the lowest frequency to the highest.
/// Subcarrier ⌊F/2⌋ is the carrier, and has the narrowband channel of the same seed.
///
/// ```
/// use qchest_channel::{ChannelModel, Uma};
/// use qchest_core::{Geometry, Seed};
///
/// let cell = Uma::mixed(Geometry::planar(2, 4)?, 3.5)?.wideband(48, 30e3)?;
/// assert_eq!(cell.generate(10, Seed::new(0))?.width(), 48 * 8);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct WidebandUma {
    cell: Uma,
    subcarriers: usize,
    spacing: f64,
    symbols: usize,
    /// In turns per symbol.
    doppler: f64,
    impairments: Impairments,
}

impl Uma {
    /// This model on so many subcarriers, `spacing` Hz apart.
    pub fn wideband(self, subcarriers: usize, spacing: f64) -> Result<WidebandUma> {
        check::count("number of subcarriers", subcarriers, MAX_SUBCARRIERS)?;
        check::within("subcarrier spacing in Hz", spacing, 1e3, 1e8)?;
        Ok(WidebandUma { subcarriers, spacing, ..self.at_the_carrier(1, 0.0) })
    }

    /// This model on the carrier alone, during so many `symbols` at this `doppler` shift.
    pub(crate) fn at_the_carrier(&self, symbols: usize, doppler: f64) -> WidebandUma {
        let impairments = Impairments::default();
        WidebandUma {
            cell: self.clone(),
            subcarriers: 1,
            spacing: 0.0,
            symbols,
            doppler,
            impairments,
        }
    }
}

impl WidebandUma {
    /// For users who move during S symbols, so that a row is (S, F, N). `doppler` is the largest Doppler
    /// shift times a symbol's duration. Each ray's shift follows its angle at the user.
    pub fn moving(self, symbols: usize, doppler: f64) -> Result<Self> {
        check::count("number of symbols", symbols, MAX_SYMBOLS)?;
        check::within("Doppler shift in turns per symbol", doppler, 0.0, 0.5)?;
        Ok(Self { symbols, doppler, ..self })
    }

    /// Behind hardware with these errors. The same seed gives the same channels under them.
    pub fn impaired(self, impairments: Impairments) -> Result<Self> {
        impairments.check()?;
        Ok(Self { impairments, ..self })
    }

    pub(crate) fn draw(&self, rng: &mut Rng, slot: &mut [Complex32]) {
        let Uma { geometry, gain, .. } = self.cell;
        let (user, large) = self.cell.draw_user(rng);
        let mut rays = rays::draw(rng, &user, &large);
        let phases = rng.clone();
        // Those numbers are the phases', and the ones after them the angles at the user.
        rays.iter().for_each(|_| _ = rng.random::<f32>());
        let shares = rays::doppler_shares(rng, &user, &large, &rays);

        let delays: Vec<f64> =
            rays.chunk_by(|a, b| a.delay == b.delay).map(|path| path[0].delay).collect();
        let frequency = |f: usize| (f as f64 - (self.subcarriers / 2) as f64) * self.spacing;
        let steering = Table::from_fn(self.subcarriers, delays.len(), |f, path| {
            narrow(Complex64::cis(-TAU * frequency(f) * delays[path]))
        });
        let antennas = geometry.antennas();
        let mut responses = Table::zeros(delays.len(), antennas);
        for (symbol, channel) in slot.chunks_exact_mut(self.subcarriers * antennas).enumerate() {
            for (ray, share) in rays.iter_mut().zip(&shares) {
                ray.turn = (TAU * self.doppler * share * symbol as f64) as f32;
            }
            let mut phases = phases.clone();
            for (index, path) in rays.chunk_by(|a, b| a.delay == b.delay).enumerate() {
                sum_rays(&mut phases, path, geometry, gain, responses.row_mut(index));
            }
            let response = steering.times(&responses.factor());
            channel
                .chunks_exact_mut(antennas)
                .enumerate()
                .for_each(|(f, h)| h.copy_from_slice(response.row(f)));
        }
        if self.impairments != Impairments::default() {
            self.impairments.draw(slot, [self.subcarriers, antennas], rng);
        }
    }
}

impl ChannelModel for WidebandUma {
    fn geometry(&self) -> Geometry {
        self.cell.geometry
    }

    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples> {
        let width = self.symbols * self.subcarriers * self.geometry().antennas();
        draw_rows(width, indices, seed, |rng, slot| self.draw(rng, slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_carrier_has_the_narrowband_channel() {
        let cell = Uma::mixed("2x3".parse().unwrap(), 6.0).unwrap();
        let narrow = cell.generate(50, Seed::new(1)).unwrap();
        let wide = cell.wideband(9, 120e3).unwrap().generate(50, Seed::new(1)).unwrap();
        for (narrow, wide) in narrow.rows().zip(wide.rows()) {
            assert!(narrow.iter().zip(&wide[4 * 6..]).all(|(a, b)| (a - b).norm() < 1e-4));
        }
    }

    #[test]
    fn moving_users_decorrelate_about_as_clarke_says_and_each_has_a_mean_shift() {
        let cell =
            Uma::mixed(Geometry::linear(1).unwrap(), 6.0).unwrap().wideband(32, 1e6).unwrap();
        // J₀(1.2024) = 0.670. Rays from above or below shift a little less.
        let slots = cell.moving(2, 1.2024 / TAU).unwrap().generate(3000, Seed::new(2)).unwrap();
        let lag = |h: &[Complex32], s: usize| {
            h[32 * s..].iter().zip(&h[..32]).map(|(a, b)| a * b.conj()).sum::<Complex32>()
        };
        let [power, mean] = [0, 1].map(|s| slots.rows().map(|h| lag(h, s)).sum::<Complex32>());
        assert!((mean / power - 0.69).norm() < 0.04, "{}", mean / power);
        // With shifts that ignored the angles, a user's rays would leave it next to no mean turn.
        let turns = slots.rows().map(|h| lag(h, 1).im.abs()).sum::<f32>() / power.re;
        assert!(turns > 0.25, "{turns}");
    }
}
