//! Several users, an SNR that varies or is unknown, and any front end.

use std::{path::PathBuf, str::FromStr};

use anyhow::Result;
use clap::Args;
use qchest_core::Matrix;
use qchest_io::{read_array, read_matrix};
use qchest_quant::Bits;

use super::{ReceiverOptions, band::GridOptions, usage};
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
    /// Resolution of each antenna's ADC, in place of --bits; a shorter list is repeated
    #[arg(long, value_name = "LIST", value_delimiter = ',', conflicts_with = "bits")]
    antenna_bits: Vec<Bits>,
    /// File of the N offsets that are added before the ADCs, in the channels' units
    #[arg(long, value_name = "FILE")]
    offsets: Option<PathBuf>,
    /// Snapshots that are predicted beyond --snapshots; files of channels hold them too
    #[arg(long, value_name = "COUNT", requires = "snapshots")]
    ahead: Option<usize>,
    #[command(flatten)]
    pub(crate) vectors: VectorOptions,
    #[command(flatten)]
    pub(crate) grid: GridOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Snapshots, and users with arrays")]
pub(crate) struct VectorOptions {
    /// Times that the pilots are sent while a user fades; its channel is then (S, N), and --doppler counts in turns a snapshot
    #[arg(long, value_name = "S")]
    pub(crate) snapshots: Option<usize>,
    /// Antennas of each user; its channel is then (M, N)
    #[arg(long, value_name = "M")]
    pub(crate) user_antennas: Option<usize>,
}

impl StationOptions {
    /// None unless the flags or the model are wideband. Otherwise the number of subcarriers, if they state it.
    pub(crate) fn subcarriers(&self, model: Option<&Model>) -> Result<Option<Option<usize>>> {
        match self.vectors.snapshots {
            Some(_) => Ok(self.grid.slot.band.subcarriers.map(Some)),
            None => self.grid.subcarriers(model),
        }
    }

    /// The resolution from the values of `--bits`. If the ADCs differ, `design` gets each one's, for so many `antennas`.
    pub(crate) fn settle_bits(
        &self,
        (receiver, listed): (&ReceiverOptions, &[Bits]),
        design: &mut StationDesign,
        antennas: usize,
    ) -> Result<Bits> {
        let listed = if listed.is_empty() { &self.antenna_bits } else { listed };
        let adcs = design.observation_matrix.as_ref().map_or(antennas, Matrix::rows);
        if !adcs.is_multiple_of(listed.len().max(1)) {
            return Err(usage(format!(
                "{} resolutions do not repeat evenly over {adcs} ADCs",
                listed.len()
            )));
        }
        let differ = listed.iter().any(|bits| *bits != listed[0]);
        design.antenna_bits = differ.then(|| listed.iter().copied().cycle().take(adcs).collect());
        receiver.bits(listed.iter().copied().min())
    }

    /// Whether each antenna's resolution is given.
    pub(crate) fn has_antenna_bits(&self) -> bool {
        !self.antenna_bits.is_empty()
    }

    /// The files that are read.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let files = [
            &self.pilot_matrix,
            &self.user_powers_file,
            &self.snr_file,
            &self.observation_matrix,
            &self.noise_covariance,
            &self.offsets,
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
            channel_covariance: None,
            snapshots: self.vectors.snapshots,
            ahead: self.ahead,
            user_antennas: self.vectors.user_antennas,
            antenna_bits: Vec::new(),
            offsets: read(&self.offsets)?,
            subcarriers,
            band: self.grid.slot.band(),
            pilot_grid: read_grid(&self.grid.pilot_grid)?,
            data_grid: read_grid(&self.grid.data_grid)?,
        };
        let mut design = settings.design(model)?;
        design.control_gain_for(model);
        Ok(design)
    }
}
