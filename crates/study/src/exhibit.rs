//! The figures and the table.

use anyhow::Result;
use qchest_core::text_form;

use crate::{
    Settings,
    plans::{self, Plan},
};

/// A figure or a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each has a caption")]
pub enum Exhibit {
    Recovery,
    Snr,
    Rate,
    Bits,
    AntennasPilots,
    Components,
    Samples,
    Quantized,
    Beyond,
    Users,
    Snapshots,
    Data,
    Adcs,
    Arrays,
    Contamination,
    Wideband,
    Table,
}

text_form!(Exhibit, "figure", {
    Recovery => "recovery",
    Snr => "snr",
    Rate => "rate",
    Bits => "bits",
    AntennasPilots => "antennas-pilots",
    Components => "components",
    Samples => "samples",
    Quantized => "quantized",
    Beyond => "beyond",
    Users => "users",
    Snapshots => "snapshots",
    Data => "data",
    Adcs => "adcs",
    Arrays => "arrays",
    Contamination => "contamination",
    Wideband => "wideband",
    Table => "table",
});

impl Exhibit {
    /// What it shows.
    pub fn caption(self) -> &'static str {
        match self {
            Self::Recovery => {
                "Covariance recovery from quantized samples, and its iteration counts"
            }
            Self::Snr => "NMSE by SNR for 1 to 3 bits, on one and three clusters",
            Self::Rate => "Rate bound by SNR, on one and three clusters",
            Self::Bits => "NMSE and rate by resolution, on the urban macrocell",
            Self::AntennasPilots => "NMSE by the number of antennas and of pilots, at one bit",
            Self::Components => "NMSE by the number of components, with each moment model",
            Self::Samples => "NMSE by the size of the training set",
            Self::Quantized => "Training from quantized observations alone",
            Self::Beyond => "Past the genie: expectation propagation and the spectral network",
            Self::Users => "NMSE and sum rate by the number of users, on one cluster",
            Self::Snapshots => {
                "NMSE by the number of snapshots of a fading user, and of the next one"
            }
            Self::Data => "NMSE and bit errors of four users by the number of QPSK symbols",
            Self::Adcs => {
                "NMSE by SNR at one bit, with dither and with every eighth antenna unquantized"
            }
            Self::Arrays => "NMSE by SNR of a user with an array, under the built-in model",
            Self::Contamination => {
                "NMSE of a user whose pilot is reused in the next cell, by that neighbour's power"
            }
            Self::Wideband => {
                "NMSE by SNR of OFDM behind ADCs in the time domain, on the urban macrocell"
            }
            Self::Table => "Table I: parameter counts at 64 antennas, 64 components and 4 pilots",
        }
    }

    /// Whether it is on what lies beyond one snapshot of pilots.
    pub(crate) fn is_chapter(self) -> bool {
        matches!(
            self,
            Self::Snapshots | Self::Data | Self::Adcs | Self::Arrays | Self::Contamination
        )
    }

    /// Whether it may need a network to be trained.
    pub fn may_train_networks(self) -> bool {
        !(self.is_chapter() || matches!(self, Self::Recovery | Self::Users))
    }

    /// The cases of a figure that compares estimators.
    pub(crate) fn plan(self, settings: &Settings) -> Result<Option<Plan>> {
        let plan = match self {
            Self::Snr => plans::snr,
            Self::Rate => plans::rate,
            Self::Bits => plans::bits,
            Self::AntennasPilots => plans::antennas_pilots,
            Self::Components => plans::components,
            Self::Samples => plans::samples,
            Self::Quantized => plans::quantized,
            Self::Beyond => plans::beyond,
            _ => return Ok(None),
        };
        Ok(Some(plan(settings)?))
    }
}
