//! The pilots and the quantizer.

use anyhow::Result;
use clap::{Args, builder::TypedValueParser};
use qchest_core::Complex64;
use qchest_quant::{Bits, Codes, Pilots, Quantizer};

use super::{one_of, usage};
use crate::{Adc, AdcKind, Model, ReceiverDesign};

fn kind() -> impl TypedValueParser<Value = AdcKind> {
    one_of([
        (
            AdcKind::Uniform,
            "The paper's mid-rise one, unless a file of observations shows rounding",
        ),
        (
            AdcKind::MidRise,
            "Uniform, and surely truncating: its labels are odd multiples of half a step",
        ),
        (AdcKind::MidTread, "Uniform and rounding, with the range of two's complement"),
        (AdcKind::LloydMax, "Lloyd-Max for a Gaussian of the input's power"),
    ])
}

#[derive(Args)]
#[command(next_help_heading = "Receiver")]
pub(crate) struct ReceiverOptions {
    /// Number of the paper's pilots, or with --users of DFT pilots [default: 1, a network's own, or one a user]
    #[arg(long, value_name = "P")]
    pub(super) pilots: Option<usize>,
    /// Your own pilots, such as 1,1j,-0.6+0.8j
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    pub(super) pilot_symbols: Vec<Complex64>,
    /// Design of the quantizer
    #[arg(long, default_value = "uniform", value_parser = kind(), conflicts_with = "labels")]
    quantizer: AdcKind,
    /// Step of a uniform quantizer, in the channels' units [default: by gain control]
    #[arg(long, conflicts_with = "labels")]
    step: Option<f64>,
    /// Thresholds of your own quantizer, such as -1,0,1
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true,
        requires = "labels"
    )]
    thresholds: Vec<f64>,
    /// Its labels, such as -1.5,-0.5,0.5,1.5
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true,
        requires = "thresholds"
    )]
    labels: Vec<f64>,
    /// What the numbers in a file of observations are [default: told from the data]
    #[arg(long, value_parser = codes())]
    codes: Option<Codes>,
}

fn codes() -> impl TypedValueParser<Value = Codes> {
    one_of([
        (Codes::Labels, "The quantizer's labels, or a multiple of them"),
        (Codes::Signed, "Two's complement; at 2 bits -2, -1, 0, 1"),
        (Codes::Offset, "Offset binary: 0, 1, 2, 3"),
        (Codes::Odd, "Odd numbers: -3, -1, 1, 3"),
        (Codes::Unsigned, "Two's complement read as unsigned: 2, 3, 0, 1"),
    ])
}

impl ReceiverOptions {
    /// Without pilot flags, the pilots are those of `model`.
    pub(crate) fn design(&self, model: Option<&Model>) -> Result<ReceiverDesign> {
        let given = self.pilot_symbols.len();
        let pilots = match self.pilots {
            Some(count) if given > 0 && count != given => {
                return Err(usage(format!(
                    "--pilots is {count}, but --pilot-symbols lists {given}"
                )));
            }
            _ if given > 0 => Pilots::new(self.pilot_symbols.clone())?,
            Some(count) => Pilots::paper(count)?,
            None => model.map(Model::pilots).unwrap_or_default(),
        };
        let mut design = match self.labels.is_empty() {
            true => ReceiverDesign::of_kind(pilots, self.quantizer, self.step)?,
            false => {
                let own = Quantizer::new(self.thresholds.clone(), self.labels.clone())?;
                ReceiverDesign::new(pilots, Adc::Own(own))
            }
        };
        design.codes = self.codes;
        Ok(design)
    }

    pub(crate) fn bits(&self, given: Option<Bits>) -> Result<Bits> {
        given
            .or(self.design(None)?.adc.bits())
            .ok_or_else(|| usage("give --bits, from 1 to 16 or inf"))
    }
}
