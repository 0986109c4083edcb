//! The pilots and the quantizer.

use anyhow::Result;
use clap::{Args, ValueEnum};
use qchest_core::Complex64;
use qchest_quant::{Bits, Pilots, Quantizer};

use super::usage;
use crate::{Adc, Model, ReceiverDesign};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum QuantizerName {
    /// The paper's, with the best step for the input's power
    Uniform,
    /// Lloyd-Max for a Gaussian of the input's power
    LloydMax,
}

#[derive(Args)]
#[command(next_help_heading = "Receiver")]
pub(crate) struct ReceiverOptions {
    /// Number of the paper's pilots [default: 1, or a network's own]
    #[arg(long, value_name = "P")]
    pilots: Option<usize>,
    /// Your own pilots, such as 1,1j,-0.6+0.8j
    #[arg(long, value_name = "LIST", value_delimiter = ',', allow_hyphen_values = true)]
    pilot_symbols: Vec<Complex64>,
    /// Design of the quantizer
    #[arg(long, default_value = "uniform", conflicts_with_all = ["step", "labels"])]
    quantizer: QuantizerName,
    /// Step of a uniform quantizer, in the channels' units
    #[arg(long, conflicts_with = "labels")]
    step: Option<f64>,
    /// Thresholds of your own symmetric quantizer, such as -1,0,1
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
        Ok(ReceiverDesign::new(pilots, self.adc()?))
    }

    fn adc(&self) -> Result<Adc> {
        if !self.labels.is_empty() {
            return Ok(Adc::Own(Quantizer::new(self.thresholds.clone(), self.labels.clone())?));
        }
        Ok(match (self.step, self.quantizer) {
            (Some(step), _) => Adc::Step(step),
            (None, QuantizerName::Uniform) => Adc::Uniform,
            (None, QuantizerName::LloydMax) => Adc::LloydMax,
        })
    }

    pub(crate) fn bits(&self, given: Option<Bits>) -> Result<Bits> {
        given.or(self.adc()?.bits()).ok_or_else(|| usage("give --bits, from 1 to 8 or inf"))
    }
}
