//! A receiver before its resolution, SNR and channel power are known.

use qchest_core::{Samples, text_form};
use qchest_quant::{Bits, Codes, Coding, Levels, Pilots, Quantizer, Receiver};

use crate::{Advice, Error, Result};

/// The converters that have a name.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AdcKind {
    /// The paper's mid-rise one, unless observations show rounding.
    #[default]
    Uniform,
    /// Uniform, and surely truncating.
    MidRise,
    /// Uniform and rounding, with the range of two's complement.
    MidTread,
    /// Lloyd–Max for a Gaussian of the input's power.
    LloydMax,
}

text_form!(AdcKind, "quantizer", {
    Uniform => "uniform",
    MidRise => "mid-rise",
    MidTread => "mid-tread",
    LloydMax => "lloyd-max",
});

/// How a converter's levels are set.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub enum Adc {
    /// The paper's: uniform, with the best step for the input's power.
    #[default]
    Uniform,
    /// Lloyd–Max for a Gaussian of the input's power.
    LloydMax,
    /// Uniform with this step, in the channels' units.
    Step(f64),
    /// Mid-tread, which rounds to two's-complement codes. Without a step in the channels' units, it
    /// has that of [`Uniform`](Self::Uniform).
    MidTread(Option<f64>),
    /// These levels, in the channels' units.
    Own(Quantizer),
}

impl Adc {
    /// Whether the levels are given in the channels' units, rather than set by gain control.
    pub fn is_fixed(&self) -> bool {
        matches!(self, Self::Step(_) | Self::MidTread(Some(_)) | Self::Own(_))
    }

    /// The resolution, if the levels imply it.
    pub fn bits(&self) -> Option<Bits> {
        match self {
            Self::Own(quantizer) => Some(quantizer.bits()),
            _ => None,
        }
    }

    /// The quantizer for an input of this variance: the channel power plus the noise variance.
    pub fn quantizer(&self, bits: Bits, input_variance: f64) -> Result<Quantizer> {
        Ok(match self {
            Self::Uniform => Quantizer::uniform(bits, input_variance)?,
            Self::LloydMax => Quantizer::lloyd_max(bits, input_variance)?,
            Self::Step(step) => Quantizer::with_step(bits, *step)?,
            Self::MidTread(step) => {
                let usual = Quantizer::uniform(bits, input_variance)?.step();
                Quantizer::mid_tread(bits, step.or(usual).unwrap_or(1.0))?
            }
            Self::Own(own) if own.bits() == bits => own.clone(),
            Self::Own(own) => {
                let reason = format!("it is {bits}, but the labels take {} bits", own.bits());
                return Err(Error::invalid("number of bits", reason));
            }
        })
    }
}

/// The pilots and the kind of converter. The default is the paper's, with one pilot.
///
/// ```
/// use qchest_model::{Adc, ReceiverDesign};
/// use qchest_quant::{Bits, Pilots};
///
/// let design = ReceiverDesign::new(Pilots::paper(2)?, Adc::Step(0.5));
/// let receiver = design.receiver(Bits::new(2)?, 10.0, 4.0)?;
/// assert_eq!((receiver.noise_variance(), receiver.quantizer().labels()[3]), (0.4, 0.75));
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct ReceiverDesign {
    /// The pilots.
    pub pilots: Pilots,
    /// The converter.
    pub adc: Adc,
    /// What the numbers in a file of observations are. By default the data decides.
    pub codes: Option<Codes>,
    /// Whether a uniform converter is surely mid-rise, even if the data looks mid-tread.
    pub mid_rise: bool,
}

impl ReceiverDesign {
    /// The design with these parts.
    pub fn new(pilots: Pilots, adc: Adc) -> Self {
        Self { pilots, adc, ..Self::default() }
    }

    /// The design with a named converter. Without a `step` in the channels' units, gain control sets it.
    pub fn of_kind(pilots: Pilots, kind: AdcKind, step: Option<f64>) -> Result<Self> {
        let adc = match (kind, step) {
            (AdcKind::LloydMax, Some(_)) => {
                return Err(Error::invalid("step", "a Lloyd-Max quantizer has none"));
            }
            (AdcKind::LloydMax, None) => Adc::LloydMax,
            (AdcKind::MidTread, step) => Adc::MidTread(step),
            (_, Some(step)) => Adc::Step(step),
            (_, None) => Adc::Uniform,
        };
        Ok(Self { mid_rise: kind == AdcKind::MidRise, ..Self::new(pilots, adc) })
    }

    /// Works out how `observations` store the levels of `declared`, which is a receiver of this
    /// design. `power` is the channels' if it is known. The note says what was assumed.
    pub fn detect(
        &self,
        observations: &Samples,
        declared: &Receiver,
        power: Option<f64>,
    ) -> qchest_core::Result<(Levels, Option<Advice>)> {
        let input =
            power.map(|power| power * declared.pilots().mean_power() + declared.noise_variance());
        let levels = Levels::detect_with(observations, declared.quantizer(), input, self.coding())?;
        // Without a power the declared step is arbitrary, so another one is no news.
        let is_news = power.is_some()
            || levels.quantizer().step() == declared.quantizer().step()
            || self.adc.is_fixed();
        let note = levels.assumption().filter(|_| is_news);
        let note = note.map(|assumption| Advice::Note(format!("observations: {assumption}")));
        Ok((levels, note))
    }

    /// What this says of how observations are stored.
    pub fn coding(&self) -> Coding {
        let mut coding = Coding::default();
        coding.codes = self.codes;
        coding.keeps_rounding = self.mid_rise || matches!(self.adc, Adc::Own(_));
        coding.free_step = !self.adc.is_fixed();
        coding
    }

    /// The receiver with noise `snr_db` below `power`, the channels' mean power per antenna.
    pub fn receiver(&self, bits: Bits, snr_db: f64, power: f64) -> Result<Receiver> {
        let nominal = Receiver::at_snr(bits, snr_db, self.pilots.clone(), power)?;
        let quantizer = self.adc.quantizer(bits, power + nominal.noise_variance())?;
        Ok(nominal.with_quantizer(quantizer))
    }
}
