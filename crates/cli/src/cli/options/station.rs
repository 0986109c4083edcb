//! Several users, an SNR that varies or is unknown, and any front end.

use std::{path::PathBuf, str::FromStr};

use anyhow::Result;
use clap::Args;
use qchest_core::Matrix;
use qchest_io::{read_array, read_matrix};

use super::{ReceiverOptions, band::GridOptions};
use crate::{Model, StationDesign, internal::StationSettings};

/// An SNR in dB, or `auto`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Snr {
    Db(f64),
    Auto,
}

impl Snr {
    pub(crate) fn db(self) -> Option<f64> {
        match self {
            Self::Db(snr_db) => Some(snr_db),
            Self::Auto => None,
        }
    }
}

impl FromStr for Snr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        }
        text.parse().map(Self::Db).map_err(|_| "it is neither a number of dB nor `auto`")
    }
}

#[derive(Args)]
#[command(next_help_heading = "Several users, varying SNRs and front ends")]
pub(crate) struct StationOptions {
    /// Number of users, up to 256; consecutive channels are the users of one row [default: the pilot matrix's columns]
    #[arg(long, value_name = "U")]
    users: Option<usize>,
    /// File of the users' P x U pilots [default: DFT columns, with entries of modulus one]
    #[arg(long, value_name = "FILE")]
    pilot_matrix: Option<PathBuf>,
    /// Each user's power in dB, as a gain on its pilots
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    user_powers: Vec<f64>,
    /// File of such powers for each row, T x U
    #[arg(long, value_name = "FILE", conflicts_with = "user_powers")]
    user_powers_file: Option<PathBuf>,
    /// File of one SNR in dB for each row
    #[arg(long, value_name = "FILE")]
    snr_file: Option<PathBuf>,
    /// File of the M x N matrix that one user is seen through
    #[arg(long, value_name = "FILE")]
    observation_matrix: Option<PathBuf>,
    /// File of one user's M x M noise covariance; with --snr it is scaled to that SNR
    #[arg(long, value_name = "FILE")]
    noise_covariance: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) grid: GridOptions,
}

impl StationOptions {
    /// The files that are read.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let files = [
            &self.pilot_matrix,
            &self.user_powers_file,
            &self.snr_file,
            &self.observation_matrix,
            &self.noise_covariance,
            &self.grid.pilot_grid,
            &self.grid.data_grid,
        ];
        files.into_iter().flatten()
    }

    /// `snrs` are the values of `--snr`. With `subcarriers`, it has a pilot grid.
    pub(crate) fn design(
        &self,
        receiver: &ReceiverOptions,
        snrs: &[Snr],
        (subcarriers, model): (Option<usize>, Option<&Model>),
    ) -> Result<StationDesign> {
        let read = |path: &Option<PathBuf>| path.as_ref().map(read_matrix).transpose();
        let read_grid =
            |path: &Option<PathBuf>| path.as_ref().map(|path| read_array(path, 3)).transpose();
        let listed = Matrix::from_fn(1, self.user_powers.len(), |_, u| self.user_powers[u].into());
        let settings = StationSettings {
            users: self.users,
            pilots: receiver.pilots,
            has_pilot_symbols: !receiver.pilot_symbols.is_empty(),
            pilot_matrix: read(&self.pilot_matrix)?,
            user_powers_db: read(&self.user_powers_file)?
                .or((listed.columns() > 0).then_some(listed)),
            has_snr: snrs.iter().any(|snr| snr.db().is_some()),
            infers_snr: snrs.contains(&Snr::Auto),
            row_snrs_db: read(&self.snr_file)?,
            observation_matrix: read(&self.observation_matrix)?,
            noise_covariance: read(&self.noise_covariance)?,
            subcarriers,
            band: self.grid.slot.band(),
            pilot_grid: read_grid(&self.grid.pilot_grid)?,
            data_grid: read_grid(&self.grid.data_grid)?,
        };
        Ok(settings.design(model)?)
    }
}
