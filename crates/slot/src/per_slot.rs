//! The settings that may change from one slot to the next.

use qchest_core::{
    Error, Result,
    internal::{check, restart},
};

use crate::{Constellation, Modulation};

/// The settings that may change from one slot to the next. Each is as in [`SlotConfig`](crate::SlotConfig).
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PerSlot {
    /// The variance of noise and interference: none, one, or one for each antenna.
    pub noise_variances: Vec<f32>,
    /// The largest Doppler shift: none, one for all users, or one for each.
    pub dopplers: Vec<f64>,
    /// The frequency offset, likewise.
    pub frequency_offsets: Vec<f64>,
    /// The first and the last delay in samples, likewise.
    pub delay_ranges: Vec<[f64; 2]>,
    /// The data's modulation, likewise.
    pub modulations: Vec<Modulation>,
    /// Any points, in place of the modulations.
    pub constellations: Vec<Constellation>,
    /// Whether the data has passed a DFT: for none, all or each.
    pub spread: Vec<bool>,
    /// The radians by which each symbol is turned, or none.
    pub symbol_phases: Vec<f64>,
    /// The seconds at which the symbols start, or none.
    pub times: Vec<f64>,
    /// So many subcarriers share a precoder.
    pub precoding_group: Option<usize>,
}

impl PerSlot {
    /// The most bits in any user's symbol, B; zero without a modulation.
    pub fn bits_per_symbol(&self) -> usize {
        Modulation::most_bits(&self.modulations).max(Constellation::most_bits(&self.constellations))
    }

    /// Those in one user's.
    pub(crate) fn bits_of(&self, user: usize) -> usize {
        let named = self.modulations.iter().cycle().nth(user).map(|own| own.bits());
        named.or(self.constellations.iter().cycle().nth(user).map(Constellation::bits)).unwrap_or(0)
    }

    /// Writes its constellations or those of its modulations, with room for so many users.
    pub(crate) fn write_constellations(
        &self,
        users: usize,
        all: &mut Vec<Constellation>,
    ) -> Result<()> {
        if !(self.modulations.is_empty() || self.constellations.is_empty()) {
            return Err(Error::invalid(
                "constellations",
                "they take the place of the modulations; give only one of the two",
            ));
        }
        restart(all, users);
        all.extend(
            self.modulations
                .iter()
                .map(|&own| own.into())
                .chain(self.constellations.iter().cloned()),
        );
        Ok(())
    }

    /// The noise in slot `t` of `count`: none, one for all antennas, or one for each.
    pub(crate) fn noise(&self, antennas: usize, (t, count): (usize, usize)) -> Result<&[f32]> {
        let mut own = &self.noise_variances[..];
        if own.len() > 1 && own.len() != antennas {
            check::length(
                "the number of noise variances (one, N, or slots × N)",
                count * antennas,
                own.len(),
            )?;
            own = &own[t * antennas..][..antennas];
        }
        check_noise(own).map(|()| own)
    }
}

pub(crate) fn check_noise(variances: &[f32]) -> Result<()> {
    variances
        .iter()
        .try_for_each(|&noise| check::within("noise variance", noise.into(), 0.0, f32::MAX.into()))
}
