//! Wideband channels, and the OFDM slot.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, builder::TypedValueParser};

use super::{one_of, usage};
use crate::{Band, Domain, Effort, Model, Modulation, OnBadSlot};

pub(crate) fn effort() -> impl TypedValueParser<Value = Effort> {
    one_of([
        (Effort::Best, "All stages, for the most exact channels"),
        (Effort::Fast, "From the first estimate straight to the soft bits"),
    ])
}

pub(crate) fn on_bad_slot() -> impl TypedValueParser<Value = OnBadSlot> {
    one_of([
        (OnBadSlot::Raise, "End with an error"),
        (OnBadSlot::Skip, "Keep its place, with zeros and infinite variances"),
    ])
}

pub(crate) fn domain() -> impl TypedValueParser<Value = Domain> {
    one_of([
        (Domain::Frequency, "Resource grids, from the lowest subcarrier to the highest"),
        (Domain::Time, "Each symbol's samples, without the prefix"),
    ])
}

pub(crate) fn modulation() -> impl TypedValueParser<Value = Modulation> {
    one_of([
        (Modulation::Bpsk, "1 bit a symbol"),
        (Modulation::HalfPiBpsk, "1, with every second symbol turned by a quarter"),
        (Modulation::Qpsk, "2"),
        (Modulation::Psk8, "3"),
        (Modulation::Qam16, "4"),
        (Modulation::Qam64, "6"),
        (Modulation::Qam256, "8"),
        (Modulation::Qam1024, "10"),
        (Modulation::Qam4096, "12"),
    ])
}

#[derive(Args, Clone, Copy, Default, PartialEq)]
#[command(next_help_heading = "Wideband")]
pub(crate) struct BandOptions {
    /// Channels are (T, F, N), from the lowest frequency to the highest [default: from the model or the file]
    #[arg(long, value_name = "F")]
    pub(crate) subcarriers: Option<usize>,
    /// Spacing of the subcarriers [default: the model's]
    #[arg(long, value_name = "HZ")]
    pub(crate) spacing: Option<f64>,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Wideband")]
pub(crate) struct SlotOptions {
    #[command(flatten)]
    pub(crate) band: BandOptions,
    /// Largest Doppler shift of moving users; each then has a channel in every symbol, (S, F, N). With --snapshots it counts in turns a snapshot
    #[arg(long, value_name = "HZ")]
    doppler: Option<f64>,
    /// Cyclic prefix, which counts in the time between symbols [default: a fourteenth of a symbol]
    #[arg(long, value_name = "SAMPLES", requires = "doppler")]
    prefix: Option<usize>,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Wideband")]
pub(crate) struct GridOptions {
    #[command(flatten)]
    pub(crate) slot: SlotOptions,
    /// File of (U, S, F) pilots, zero off a user's own; observations are then (T, S, F, N) in time [default: one Zadoff-Chu symbol]
    #[arg(long, value_name = "FILE")]
    pub(super) pilot_grid: Option<PathBuf>,
    /// File of the (U, S, F) powers of data that is sent beside the pilots
    #[arg(long, value_name = "FILE")]
    pub(super) data_grid: Option<PathBuf>,
}

impl SlotOptions {
    pub(crate) fn band(&self) -> Band {
        let mut band = Band::default();
        band.spacing = self.band.spacing;
        band.doppler = self.doppler;
        band.prefix = self.prefix;
        band
    }
}

impl GridOptions {
    /// None unless the flags or the model are wideband. Otherwise the number of subcarriers, if they state it.
    pub(crate) fn subcarriers(&self, model: Option<&Model>) -> Result<Option<Option<usize>>> {
        let own = model.and_then(Model::wideband).map(|network| network.subcarriers());
        match (self.slot.band.subcarriers, own, model) {
            (_, None, _) if *self == Self::default() => Ok(None),
            (_, None, Some(model)) => Err(usage(format!(
                "the wideband options need a model of that kind, not a {}",
                model.kind()
            ))),
            (Some(given), Some(own), _) if given != own => {
                Err(usage(format!("the model has {own} subcarriers, not {given}")))
            }
            (given, own, _) => Ok(Some(given.or(own))),
        }
    }
}
