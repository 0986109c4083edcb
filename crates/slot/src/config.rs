//! What a receiver of slots is told.

use qchest_core::{Error, Geometry, Result, internal::check, text_form};
use qchest_neural::WidebandNetwork;
use qchest_quant::{Bits, Method, Quantizer};
use qchest_wideband::{Array, Hint, MOST_OFFSET, Told, USUAL_PREFIX};

use crate::Modulation;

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
}

impl<M> Default for SlotConfig<M> {
    fn default() -> Self {
        Self {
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
        self.modulations.iter().map(|modulation| modulation.bits()).max().unwrap_or(0)
    }

    /// With a model of another type.
    #[doc(hidden)]
    pub fn with_model<Other>(self, model: Option<Other>) -> SlotConfig<Other> {
        SlotConfig {
            model,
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
        }
    }
}

impl SlotConfig {
    /// With what its model knows, if nothing in it is amiss.
    pub(crate) fn checked(mut self) -> Result<Self> {
        check::count("number of polarizations", self.polarizations, 2)?;
        self.spacing.map_or(Ok(()), |hertz| check::positive("subcarrier spacing", hertz))?;
        self.noise_variances.iter().try_for_each(|&noise| {
            check::within("noise variance", noise.into(), 0.0, f32::MAX.into())
        })?;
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
        self.spacing.unwrap_or(1.0) / symbol_duration(self.prefix, subcarriers)
    }

    /// The noise of each antenna in slot `t` of `count`, if it is told.
    pub(crate) fn noise(
        &self,
        antennas: usize,
        (t, count): (usize, usize),
    ) -> Result<Option<Vec<f32>>> {
        Ok(match self.noise_variances[..] {
            [] => None,
            [all] => Some(vec![all; antennas]),
            ref each if each.len() == antennas => Some(each.into()),
            ref all => {
                check::length(
                    "the number of noise variances (one, N, or slots × N)",
                    count * antennas,
                    all.len(),
                )?;
                Some(all[t * antennas..][..antennas].into())
            }
        })
    }

    /// What is told of so many users on so many subcarriers.
    pub(crate) fn of_users(&self, users: usize, subcarriers: usize) -> Result<Told> {
        fn for_each<T: Copy>(what: &'static str, values: &[T], users: usize) -> Result<Vec<T>> {
            if values.len() > 1 {
                check::length(what, users, values.len())?;
            }
            Ok(values.iter().copied().cycle().take(users).collect())
        }
        let (rate, samples) = (self.symbol_rate(subcarriers), subcarriers as f64);
        let in_turns = |name: &'static str, values: Vec<f64>, least: f64| -> Result<Vec<f64>> {
            if let Some(value) =
                values.iter().find(|value| !(least..=MOST_OFFSET).contains(&(**value / rate)))
            {
                let hint = if self.spacing.is_none() {
                    "; for a value in Hz give the subcarriers' spacing=HZ"
                } else {
                    ""
                };
                return Err(Error::invalid(
                    name,
                    format!(
                        "{value} is not between {:.4} and {:.4}{hint}",
                        least * rate,
                        MOST_OFFSET * rate
                    ),
                ));
            }
            Ok(values.iter().map(|value| value / rate).collect())
        };
        let ranges = for_each(
            "the number of delay ranges (one, or one for each user)",
            &self.delay_ranges,
            users,
        )?;
        for &[first, last] in &ranges {
            check::within("first delay in samples", first, -samples, samples)?;
            check::within("last delay in samples", last, first, first + samples)?;
        }
        let dopplers = for_each(
            "the number of Doppler shifts (one, or one for each user)",
            &self.dopplers,
            users,
        )?;
        let offsets = for_each(
            "the number of frequency offsets (one, or one for each user)",
            &self.frequency_offsets,
            users,
        )?;
        let offsets = in_turns("frequency offset", offsets, -MOST_OFFSET)?;
        Ok(Told {
            dopplers: in_turns("Doppler shift", dopplers, 0.0)?,
            offsets: offsets
                .into_iter()
                .map(|offset| Some(Hint { offset, deviation: 0.0 }))
                .collect(),
            prefix: symbol_duration(self.prefix, subcarriers) - 1.0,
            delay_ranges: ranges.iter().map(|range| range.map(|delay| delay / samples)).collect(),
            ..Told::default()
        })
    }
}
