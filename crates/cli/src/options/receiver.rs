//! The pilots and the quantizer.

use anyhow::Result;
use clap::{Args, ValueEnum};
use qchest_core::Complex64;
use qchest_neural::Network;
use qchest_quant::{Bits, Pilots, Quantizer, Receiver};

use super::usage;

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
    /// The given pilots, or else the network's, or else a single one.
    pub(crate) fn pilots(&self, network: Option<&Network>) -> Result<Pilots> {
        let given = self.pilot_symbols.len();
        Ok(match (self.pilots, network) {
            (Some(count), _) if given > 0 && count != given => {
                return Err(usage(format!(
                    "--pilots is {count}, but --pilot-symbols lists {given}"
                )));
            }
            _ if given > 0 => Pilots::new(self.pilot_symbols.clone())?,
            (None, Some(network)) => network.pilots().clone(),
            (count, _) => Pilots::paper(count.unwrap_or(1))?,
        })
    }

    /// Whether the quantizer is given in the channels' units, rather than set by gain control.
    pub(crate) fn is_fixed(&self) -> bool {
        self.step.is_some() || !self.labels.is_empty()
    }

    fn own_quantizer(&self) -> Result<Option<Quantizer>> {
        Ok((!self.labels.is_empty())
            .then(|| Quantizer::new(self.thresholds.clone(), self.labels.clone()))
            .transpose()?)
    }

    /// The bits that `--labels` implies.
    pub(crate) fn implied_bits(&self) -> Result<Option<Bits>> {
        Ok(self.own_quantizer()?.map(|quantizer| quantizer.bits()))
    }

    pub(crate) fn bits(&self, given: Option<Bits>) -> Result<Bits> {
        given.or(self.implied_bits()?).ok_or_else(|| usage("give --bits, from 1 to 8 or inf"))
    }

    fn quantizer(&self, bits: Bits, input_variance: f64) -> Result<Quantizer> {
        Ok(match (self.own_quantizer()?, self.step, self.quantizer) {
            (Some(own), ..) if own.bits() == bits => own,
            (Some(own), ..) => {
                return Err(usage(format!(
                    "--bits is {bits}, but --labels takes {} bits",
                    own.bits()
                )));
            }
            (None, Some(step), _) => Quantizer::with_step(bits, step)?,
            (None, None, QuantizerName::Uniform) => Quantizer::uniform(bits, input_variance)?,
            (None, None, QuantizerName::LloydMax) => Quantizer::lloyd_max(bits, input_variance)?,
        })
    }

    /// The quantizer that serves an input of this variance, scaled for an input of power one.
    pub(crate) fn unit_quantizer(&self, bits: Bits, input_variance: f64) -> Result<Quantizer> {
        Ok(self.quantizer(bits, input_variance)?.scaled(input_variance.sqrt().recip())?)
    }

    pub(crate) fn build(
        &self,
        bits: Bits,
        snr_db: f64,
        pilots: &Pilots,
        power: f64,
    ) -> Result<Receiver> {
        let nominal = Receiver::at_snr(bits, snr_db, pilots.clone(), power)?;
        let quantizer = self.quantizer(bits, power + nominal.noise_variance())?;
        Ok(nominal.with_quantizer(quantizer))
    }
}
