//! What a receiver of slots is told.

use std::cmp::Ordering;

use qchest_core::{
    Error, Geometry, Result,
    internal::{check, restart},
    text_form,
};
use qchest_neural::WidebandNetwork;
use qchest_quant::{Bits, Method, Quantizer};
use qchest_wideband::{Array, Hint, MOST_OFFSET, Told, USUAL_PREFIX};

use crate::{Constellation, Modulation, PerSlot, per_slot::check_noise, read::is_coarse};

/// What the values of a slot are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Domain {
    /// A resource grid, from the lowest subcarrier to the highest.
    #[default]
    Frequency,
    /// Each symbol's samples without the prefix. Their unitary FFT is the grid.
    Time,
}

text_form!(Domain, "domain", { Frequency => "frequency", Time => "time" });

/// How far a slot is taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Effort {
    /// Through all stages, for the most exact channels.
    #[default]
    Best,
    /// From the first estimate straight to the soft bits, at a fixed cost and on one thread. It has no use for an array or a model,
    /// and behind ADCs it takes Bussgang's linear model.
    Fast,
}

text_form!(Effort, "effort", { Best => "best", Fast => "fast" });

/// What becomes of a slot that cannot be read: one that holds a NaN, lies off the ADCs' levels, overflows, or has no pilot at all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnBadSlot {
    /// It is an error. A slot without pilots is none, and is silent.
    #[default]
    Raise,
    /// It keeps its place, with zero channels and LLRs, infinite variances and a misfit of one.
    Skip,
}

text_form!(OnBadSlot, "way with a bad slot", { Raise => "raise", Skip => "skip" });

/// What a [`SlotReceiver`](super::SlotReceiver) is told. The default tells it nothing; set the fields that you know. What is
/// told is used as told, and the rest comes from each slot.
///
/// ```
/// use qchest_slot::{Domain, SlotConfig, SlotReceiver};
///
/// // The output of 2-bit ADCs behind a 2 × 4 panel, for users who stand still.
/// let mut config = SlotConfig::default();
/// config.array = Some("2x4".parse()?);
/// config.domain = Domain::Time;
/// config.bits = "2".parse()?;
/// config.dopplers = vec![0.0];
/// SlotReceiver::new(config)?;
/// # Ok::<(), qchest_slot::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SlotConfig<M = WidebandNetwork> {
    /// How far each slot is taken.
    pub effort: Effort,
    /// A calibrated line or panel. Without one, nothing is assumed of the antennas.
    pub array: Option<Geometry>,
    /// One, or two if the array has all antennas of one polarisation and then those of the other.
    pub polarizations: usize,
    /// What the values are.
    pub domain: Domain,
    /// The resolution of uniform ADCs. The values are then their labels or codes, at any scale.
    pub bits: Bits,
    /// ADCs with levels of their own, in the slots' unit, in place of `bits`.
    pub quantizer: Option<Quantizer>,
    /// A site's wideband model. The built-in one serves the users whom it does not suit.
    pub model: Option<M>,
    /// Behind ADCs, the whole loop or its first pass. The default is the loop.
    pub method: Method,
    /// The spacing of the subcarriers in Hz. Without it, frequencies count in spacings.
    pub spacing: Option<f64>,
    /// The cyclic prefix in samples, which counts in the time between symbols; by default a fourteenth of a symbol.
    pub prefix: Option<usize>,
    /// The size of the radio's FFT, if the grid has fewer subcarriers. Delays and the prefix then count in its samples.
    pub fft_size: Option<usize>,
    /// What becomes of a slot that cannot be read.
    pub on_bad_slot: OnBadSlot,
    /// The variance of noise and interference, in the square of the slots' unit: one, N, or (T, N).
    pub noise_variances: Vec<f32>,
    /// The largest Doppler shift: one for all users, or one for each.
    pub dopplers: Vec<f64>,
    /// The frequency offset, likewise.
    pub frequency_offsets: Vec<f64>,
    /// The first and the last delay in samples, likewise.
    pub delay_ranges: Vec<[f64; 2]>,
    /// The data's modulation, likewise. With one, the data that the grids [have](qchest_uplink::PilotGrid::with_data) is
    /// detected, and serves as further pilots.
    pub modulations: Vec<Modulation>,
    /// Any points, in place of the modulations.
    pub constellations: Vec<Constellation>,
    /// Whether each symbol's data has passed a unitary DFT over its subcarriers, from the lowest up: for all users, or for each.
    pub spread: Vec<bool>,
    /// The radians by which all that is sent in each symbol is turned. They are no part of the channels.
    pub symbol_phases: Vec<f64>,
    /// The seconds at which the symbols start, if they do not simply follow each other. They need the `spacing`.
    pub times: Vec<f64>,
    /// So many subcarriers share a precoder, counted from the grid's first. The channels may jump between those groups.
    pub precoding_group: Option<usize>,
    /// For a batch whose slots differ: each one's settings, in place of those above.
    pub each_slot: Vec<PerSlot>,
}

impl<M> Default for SlotConfig<M> {
    fn default() -> Self {
        Self {
            effort: Effort::default(),
            array: None,
            polarizations: 1,
            domain: Domain::default(),
            bits: Bits::INFINITE,
            quantizer: None,
            model: None,
            method: Method::Ep,
            spacing: None,
            prefix: None,
            noise_variances: Vec::new(),
            dopplers: Vec::new(),
            frequency_offsets: Vec::new(),
            delay_ranges: Vec::new(),
            modulations: Vec::new(),
            constellations: Vec::new(),
            spread: Vec::new(),
            symbol_phases: Vec::new(),
            times: Vec::new(),
            each_slot: Vec::new(),
            precoding_group: None,
            fft_size: None,
            on_bad_slot: OnBadSlot::default(),
        }
    }
}

/// The duration of a symbol of so many subcarriers with its `prefix`, over that of its FFT.
pub fn symbol_duration(prefix: Option<usize>, subcarriers: usize) -> f64 {
    1.0 + prefix.map_or(USUAL_PREFIX, |samples| samples as f64 / subcarriers as f64)
}

impl<M> SlotConfig<M> {
    /// The most bits in any user's symbol, B; zero without a modulation.
    pub fn bits_per_symbol(&self) -> usize {
        let own = Modulation::most_bits(&self.modulations)
            .max(Constellation::most_bits(&self.constellations));
        self.each_slot.iter().map(PerSlot::bits_per_symbol).max().unwrap_or(own)
    }

    /// Those of its settings that may change from slot to slot.
    pub fn per_slot(&self) -> PerSlot {
        PerSlot {
            noise_variances: self.noise_variances.clone(),
            dopplers: self.dopplers.clone(),
            frequency_offsets: self.frequency_offsets.clone(),
            delay_ranges: self.delay_ranges.clone(),
            modulations: self.modulations.clone(),
            constellations: self.constellations.clone(),
            spread: self.spread.clone(),
            symbol_phases: self.symbol_phases.clone(),
            times: self.times.clone(),
            precoding_group: self.precoding_group,
        }
    }

    /// Takes those for all slots.
    pub fn set_per_slot(&mut self, told: PerSlot) {
        PerSlot {
            noise_variances: self.noise_variances,
            dopplers: self.dopplers,
            frequency_offsets: self.frequency_offsets,
            delay_ranges: self.delay_ranges,
            modulations: self.modulations,
            constellations: self.constellations,
            spread: self.spread,
            symbol_phases: self.symbol_phases,
            times: self.times,
            precoding_group: self.precoding_group,
        } = told;
    }

    /// The number of samples in the FFT of a grid with so many subcarriers.
    #[doc(hidden)]
    pub fn samples(&self, subcarriers: usize) -> usize {
        self.fft_size.unwrap_or(subcarriers)
    }

    /// With a model of another type.
    #[doc(hidden)]
    pub fn with_model<Other>(self, model: Option<Other>) -> SlotConfig<Other> {
        SlotConfig {
            model,
            effort: self.effort,
            array: self.array,
            polarizations: self.polarizations,
            domain: self.domain,
            bits: self.bits,
            quantizer: self.quantizer,
            method: self.method,
            spacing: self.spacing,
            prefix: self.prefix,
            noise_variances: self.noise_variances,
            dopplers: self.dopplers,
            frequency_offsets: self.frequency_offsets,
            delay_ranges: self.delay_ranges,
            modulations: self.modulations,
            constellations: self.constellations,
            spread: self.spread,
            symbol_phases: self.symbol_phases,
            times: self.times,
            each_slot: self.each_slot,
            precoding_group: self.precoding_group,
            fft_size: self.fft_size,
            on_bad_slot: self.on_bad_slot,
        }
    }
}

impl SlotConfig {
    /// With what its model knows, if nothing in it is amiss.
    pub(crate) fn checked(mut self) -> Result<Self> {
        check::count("number of polarizations", self.polarizations, 2)?;
        self.spacing.map_or(Ok(()), |hertz| check::positive("subcarrier spacing", hertz))?;
        check_noise(&self.noise_variances)?;
        if let Some(model) = &self.model {
            let own = model.geometry();
            if self.array.is_some_and(|array| array != own) || self.polarizations > 1 {
                return Err(Error::invalid(
                    "array",
                    format!(
                        "the model is for {own} antennas of one polarisation; leave one of them out"
                    ),
                ));
            }
            self.spacing = model.spacing_or(self.spacing)?;
            self.array = Some(own);
        }
        if self.polarizations > 1 && self.array.is_none() {
            return Err(Error::invalid(
                "polarizations",
                "give the array=ROWSxCOLUMNS of one of them too",
            ));
        }
        if let Some(quantizer) = &self.quantizer {
            if self.bits.finite().is_some() && self.bits != quantizer.bits() {
                return Err(Error::invalid(
                    "number of bits",
                    format!("it is {}, but the labels take {}", self.bits, quantizer.bits()),
                ));
            }
            self.bits = quantizer.bits();
        }
        Ok(self)
    }

    /// For slots of so many antennas.
    pub(crate) fn array(&self, antennas: usize) -> Result<Array> {
        let array = match self.array {
            None => Array::Unknown(antennas),
            Some(geometry) if self.polarizations > 1 => Array::Dual(geometry),
            Some(geometry) => Array::Uniform(geometry),
        };
        if array.antennas() == antennas {
            return Ok(array);
        }
        let hint = if 2 * array.antennas() == antennas {
            "; for two polarisations give polarizations=2"
        } else {
            ""
        };
        Err(Error::invalid(
            "array",
            format!("it has {} antennas, but the slots have {antennas}{hint}", array.antennas()),
        ))
    }

    /// The frequency of one turn a symbol.
    pub(crate) fn symbol_rate(&self, subcarriers: usize) -> f64 {
        self.spacing.unwrap_or(1.0) / symbol_duration(self.prefix, self.samples(subcarriers))
    }

    /// Whether the FFT's size suits a grid of so many subcarriers.
    fn check_fft_size(&self, subcarriers: usize) -> Result<()> {
        let (size, is_in_time) =
            (self.samples(subcarriers), self.domain == Domain::Time || is_coarse(self));
        let reason = match size.cmp(&subcarriers) {
            Ordering::Less => format!("it is {size}, but the grid has {subcarriers} subcarriers"),
            Ordering::Greater if is_in_time => format!(
                "it is {size}, but the slots have {subcarriers} values in a symbol; in time or behind ADCs they need all, with pilots that are zero on the guard carriers"
            ),
            _ => return Ok(()),
        };
        Err(Error::invalid("FFT size", reason))
    }

    /// Writes what is told of so many users on so many subcarriers, with nothing of the noise.
    pub(crate) fn tell(
        &self,
        given: &PerSlot,
        [users, subcarriers]: [usize; 2],
        told: &mut Told,
    ) -> Result<()> {
        self.check_fft_size(subcarriers)?;
        let (rate, samples) = (self.symbol_rate(subcarriers), self.samples(subcarriers) as f64);
        let in_turns = |name: &'static str, value: f64, least: f64| {
            if (least..=MOST_OFFSET).contains(&(value / rate)) {
                return Ok(value / rate);
            }
            let hint = if self.spacing.is_none() {
                "; for a value in Hz give the subcarriers' spacing=HZ"
            } else {
                ""
            };
            Err(Error::invalid(
                name,
                format!(
                    "{value} is not between {:.4} and {:.4}{hint}",
                    least * rate,
                    MOST_OFFSET * rate
                ),
            ))
        };
        let what = "the number of delay ranges (one, or one for each user)";
        for_each((what, &given.delay_ranges), users, &mut told.delay_ranges, |[first, last]| {
            check::within("first delay in samples", first, -samples, samples)?;
            check::within("last delay in samples", last, first, first + samples)?;
            Ok([first / samples, last / samples])
        })?;
        let what = "the number of Doppler shifts (one, or one for each user)";
        for_each((what, &given.dopplers), users, &mut told.dopplers, |own| {
            in_turns("Doppler shift", own, 0.0)
        })?;
        let what = "the number of frequency offsets (one, or one for each user)";
        for_each((what, &given.frequency_offsets), users, &mut told.offsets, |own| {
            Ok(Some(Hint {
                offset: in_turns("frequency offset", own, -MOST_OFFSET)?,
                deviation: 0.0,
            }))
        })?;
        told.prefix = symbol_duration(self.prefix, self.samples(subcarriers)) - 1.0;
        Ok(())
    }
}

/// Writes what each of so many users is told, from none, one or as many values.
fn for_each<T: Copy, U>(
    (what, values): (&'static str, &[T]),
    users: usize,
    out: &mut Vec<U>,
    convert: impl Fn(T) -> Result<U>,
) -> Result<()> {
    if values.len() > 1 {
        check::length(what, users, values.len())?;
    }
    restart(out, users);
    for &value in values.iter().cycle().take(users) {
        out.push(convert(value)?);
    }
    Ok(())
}
