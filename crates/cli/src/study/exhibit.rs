//! The figures and the table.

use anyhow::Result;
use clap::ValueEnum;

use super::{
    Settings,
    plans::{self, Plan},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Exhibit {
    /// Covariance recovery from quantized samples, and its iteration counts
    Recovery,
    /// NMSE by SNR for 1 to 3 bits, on one and three clusters
    Snr,
    /// Rate bound by SNR, on one and three clusters
    Rate,
    /// NMSE and rate by resolution, on the urban macrocell
    Bits,
    /// NMSE by the number of antennas and of pilots, at one bit
    AntennasPilots,
    /// NMSE by the number of components, with each moment model
    Components,
    /// Training from quantized observations alone
    Quantized,
    /// Past the genie: expectation propagation and the spectral network
    Beyond,
    /// Table I: parameter counts at 64 antennas, 64 components and 4 pilots
    Table,
}

impl Exhibit {
    pub(super) fn caption(self) -> String {
        self.to_possible_value()
            .and_then(|value| value.get_help().map(ToString::to_string))
            .unwrap_or_default()
    }

    /// The cases of a figure that compares estimators.
    pub(super) fn plan(self, settings: &Settings) -> Result<Option<Plan>> {
        let plan = match self {
            Self::Recovery | Self::Table => return Ok(None),
            Self::Snr => plans::snr,
            Self::Rate => plans::rate,
            Self::Bits => plans::bits,
            Self::AntennasPilots => plans::antennas_pilots,
            Self::Components => plans::components,
            Self::Quantized => plans::quantized,
            Self::Beyond => plans::beyond,
        };
        Ok(Some(plan(settings)?))
    }
}
