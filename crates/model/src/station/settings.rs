//! A station as the command line and Python are given it, and the rules on which settings go together.

use qchest_core::{Complex32, Matrix};
use qchest_quant::Bits;

use super::StationDesign;
use crate::{Band, Error, Model, Result};

/// Each field is the flag or the keyword of that name.
#[derive(Default)]
#[allow(missing_docs)]
pub struct StationSettings {
    pub users: Option<usize>,
    pub pilots: Option<usize>,
    pub has_pilot_symbols: bool,
    pub pilot_matrix: Option<Matrix>,
    pub user_powers_db: Option<Matrix>,
    pub has_snr: bool,
    pub infers_snr: bool,
    pub row_snrs_db: Option<Matrix>,
    pub observation_matrix: Option<Matrix>,
    pub noise_covariance: Option<Matrix>,
    pub channel_covariance: Option<Matrix>,
    pub snapshots: Option<usize>,
    pub ahead: Option<usize>,
    pub user_antennas: Option<usize>,
    pub antenna_bits: Vec<Bits>,
    pub offsets: Option<Matrix>,
    pub subcarriers: Option<usize>,
    pub band: Band,
    /// These two have a shape and values.
    pub pilot_grid: Option<(Vec<usize>, Vec<Complex32>)>,
    pub data_grid: Option<(Vec<usize>, Vec<Complex32>)>,
}

impl StationSettings {
    /// The design. A wideband `model` supplies the subcarriers and their spacing.
    pub fn design(self, model: Option<&Model>) -> Result<StationDesign> {
        let mut band = model.map_or(Ok(self.band), |model| self.band.of_model(model))?;
        let of_model = model.and_then(Model::wideband).map(|network| network.subcarriers());
        let of_grid =
            self.pilot_grid.as_ref().map(|(shape, _)| shape.last().map_or(1, |&size| size));
        let mut design = StationDesign {
            infers_snr: self.infers_snr,
            observation_matrix: self.observation_matrix,
            noise_covariance: self.noise_covariance,
            channel_covariance: self.channel_covariance,
            snapshots: self.snapshots,
            ahead: self.ahead.unwrap_or(0),
            doppler: self.snapshots.and_then(|_| band.doppler.take()),
            user_antennas: self.user_antennas,
            antenna_bits: (!self.antenna_bits.is_empty()).then(|| self.antenna_bits.into()),
            offsets: self.offsets.as_ref().map(|offsets| offsets.as_slice().into()),
            ..StationDesign::default()
        };
        if let Some(offsets) =
            self.offsets.filter(|offsets| offsets.rows().min(offsets.columns()) > 1)
        {
            let reason = format!(
                "they are {} × {}, but must be one for each antenna",
                offsets.rows(),
                offsets.columns()
            );
            return Err(Error::invalid("offsets", reason));
        }
        design.vectors().check()?;
        let mut users = self.users;
        match self.subcarriers.or(of_model).or(of_grid) {
            Some(count) => {
                design.grid =
                    Some(band.grid((users.take(), count), self.pilot_grid, self.data_grid)?)
            }
            None if self.data_grid.is_none() && band.spacing.or(band.doppler).is_none() => {}
            None => {
                return Err(Error::invalid(
                    "receiver",
                    "a data grid, a spacing and a Doppler shift are for OFDM; give subcarriers=F too, or with a Doppler shift snapshots=S",
                ));
            }
        }
        design.set_users(users, self.pilots, self.pilot_matrix)?;
        if design.user_antennas.is_some()
            && (self.has_pilot_symbols
                || (self.pilots == Some(1)
                    && design.users.is_none()
                    && design.user_antennas > Some(1)))
        {
            return Err(Error::invalid(
                "pilots",
                "a user with an array needs a count of two or more, or a (P, M) matrix",
            ));
        }
        if design.users.is_some() && self.has_pilot_symbols {
            return Err(Error::invalid(
                "pilots",
                "a list of symbols is for one user; several users need a count or a (P, U) matrix",
            ));
        }
        if let Some(powers) = &self.user_powers_db {
            design.set_user_powers(powers)?;
        }
        if let Some(snrs) = &self.row_snrs_db {
            if self.has_snr {
                return Err(Error::invalid(
                    "SNR",
                    "give one for all rows or one for each, not both",
                ));
            }
            design.set_snrs(snrs)?;
        }
        Ok(design)
    }
}
