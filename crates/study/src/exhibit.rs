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
            Self::Wideband => {
                "NMSE by SNR of OFDM behind ADCs in the time domain, on the urban macrocell"
            }
            Self::Table => "Table I: parameter counts at 64 antennas, 64 components and 4 pilots",
        }
    }

    /// The cases of a figure that compares estimators.
    pub(crate) fn plan(self, settings: &Settings) -> Result<Option<Plan>> {
        let plan = match self {
            Self::Recovery | Self::Users | Self::Wideband | Self::Table => return Ok(None),
            Self::Snr => plans::snr,
            Self::Rate => plans::rate,
            Self::Bits => plans::bits,
            Self::AntennasPilots => plans::antennas_pilots,
            Self::Components => plans::components,
            Self::Samples => plans::samples,
            Self::Quantized => plans::quantized,
            Self::Beyond => plans::beyond,
        };
        Ok(Some(plan(settings)?))
    }
}
