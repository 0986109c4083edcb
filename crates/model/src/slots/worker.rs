//! One slot at a time: a station is set up in the slot's own units, and its loop does the rest.

use std::{
    f32::consts::FRAC_1_SQRT_2,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use qchest_core::{
    Complex32, Error as Fault, Samples,
    internal::{check, row_power, simd},
};
use qchest_neural::BuiltIn;
use qchest_quant::{Bits, EstimatorConfig, Levels, Quantizer, internal::Linearization};
use qchest_uplink::{Cause, Data, GridPriors, PilotGrid, Survey, Uplink};
use qchest_wideband::{Transform, WidebandPrior};
use rayon::prelude::*;

use super::{Domain, SlotReceiver, labels};
use crate::{Error, Result};

/// The station's noise is between these shares of the pilots' power. The first also stands for noise that is not told.
const NOISE_SHARES: [f64; 2] = [1e-7, 1e3];
/// The signal is taken to be at least this share of the ADCs' input.
const LEAST_SIGNAL_SHARE: f64 = 0.1;
/// Pilots of a mean power beyond so many dB are scaled to one.
const MOST_PILOT_DB: f64 = 15.0;

/// The size of the block in [`keep_freed_memory`]. glibc then keeps up to twice as much for each thread.
const KEPT_BYTES: usize = 24 << 20;
/// A thread scales so many of the results at a time.
const SCALED_AT_ONCE: usize = 1 << 16;

/// Receives one slot at a time into the caller's memory, and keeps its plans and its buffer between slots.
///
/// ```
/// use qchest_core::Complex32;
/// use qchest_model::{SlotConfig, SlotReceiver};
/// use qchest_uplink::PilotGrid;
///
/// let receiver = SlotReceiver::new(SlotConfig::default())?;
/// let mut worker = receiver.worker();
/// // One user, one symbol of 48 subcarriers, and one antenna with a flat channel of 2.
/// let pilots = PilotGrid::zadoff_chu(1, 48)?;
/// let slot: Vec<Complex32> = pilots.pilots().iter().map(|x| 2.0 * x).collect();
/// let (mut channels, mut variances) = ([Complex32::ZERO; 48], [0.0; 48]);
/// let survey = worker.receive(&slot, &pilots, &mut channels, &mut variances)?;
/// assert!((channels[7] - 2.0).norm() < 0.01 && survey.cause.is_none());
/// # Ok::<(), qchest_model::Error>(())
/// ```
pub struct SlotWorker<'a> {
    receiver: &'a SlotReceiver,
    transform: Option<Transform>,
    built_in: Option<Arc<BuiltIn>>,
    /// The symbols of the slot that are used.
    samples: Vec<Complex32>,
}

impl<'a> SlotWorker<'a> {
    pub(super) fn new(receiver: &'a SlotReceiver) -> Self {
        keep_freed_memory();
        Self { receiver, transform: None, built_in: None, samples: Vec::new() }
    }

    /// Writes the (U, S, F, N) channels of an (S, F, N) slot, and their (U, S, F) error variances.
    pub fn receive(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        channels: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<Survey> {
        self.receive_nth((0, 1), (slot, pilots, &[]), (channels, variances, &mut []))
    }

    /// The same, and writes the data's (U, S, F, B) `llrs` too. `priors` has that shape, or is empty.
    pub fn detect(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        priors: &[f32],
        channels: &mut [Complex32],
        variances: &mut [f32],
        llrs: &mut [f32],
    ) -> Result<Survey> {
        let bits = self.receiver.config.bits_per_symbol();
        if bits == 0 {
            return Err(super::no_modulation("LLRs"));
        }
        check::length(
            "the length of the LLRs (users × symbols × subcarriers × bits)",
            pilots.pilots().len() * bits,
            llrs.len(),
        )?;
        self.receive_nth((0, 1), (slot, pilots, priors), (channels, variances, llrs))
    }

    /// The same for slot `t` of `count`.
    pub(super) fn receive_nth(
        &mut self,
        place: (usize, usize),
        (slot, pilots, bit_priors): (&[Complex32], &PilotGrid, &[f32]),
        (channels, variances, llrs): (&mut [Complex32], &mut [f32], &mut [f32]),
    ) -> Result<Survey> {
        let (config, antennas) = (&self.receiver.config, super::antennas(slot.len(), pilots)?);
        check::length(
            "the length of the channels (users × the slot's)",
            pilots.users() * slot.len(),
            channels.len(),
        )?;
        check::length("the length of the variances", pilots.pilots().len(), variances.len())?;
        let mut priors = self.priors(pilots, antennas)?;
        let noise = config.noise(antennas, place)?;
        let data = Some(Data { modulations: &config.modulations, priors: bit_priors })
            .filter(|data| data.bits() > 0);
        data.map_or(Ok(()), |data| data.check(pilots))?;
        let symbols = pilots.pilot_symbols().symbols().to_vec();
        let used = if data.is_some() { pilots.used_symbols() } else { symbols.clone() };
        let size = pilots.subcarriers() * antennas;
        super::check_finite(slot, pilots, antennas)?;
        if symbols.iter().all(|s| slot[s * size..][..size].iter().all(|x| *x == Complex32::ZERO)) {
            channels.fill(Complex32::ZERO);
            llrs.fill(0.0);
            variances.fill(noise.map_or(0.0, |noise| noise[0]));
            return Ok(Survey::of_silence(pilots.users(), antennas));
        }
        let mut quantizer = self.take(slot, &used, [pilots.subcarriers(), antennas])?;
        let labels: Vec<Complex32> =
            Vec::from_iter(symbols.iter().map(|s| &self.samples[s * size..][..size])).concat();
        let has_two_levels = labels
            .iter()
            .all(|x| x.re.abs() == labels[0].re.abs() && x.im.abs() == labels[0].re.abs());
        let lacks_levels = has_two_levels && quantizer.labels().len() > 2;
        if lacks_levels || quantizer.keeps_only_signs() {
            quantizer = Quantizer::with_step(Bits::new(1)?, 1.0)?;
        }

        // The station works where pilots and channels both have a power of about one. Signs show no power, so there the
        // signal is taken to have that of the labels.
        let (mut grid, sent, pilot_unit) = normalised(pilots)?;
        if config.domain == Domain::Frequency && quantizer.is_unquantized() {
            grid = grid.in_frequency();
        }
        let told = noise
            .as_ref()
            .map(|noise| noise.iter().map(|&each| f64::from(each)).sum::<f64>() / antennas as f64);
        let signal = match Linearization::of_outputs(&quantizer, &labels) {
            Some(Linearization { input, .. }) => {
                (input - told.unwrap_or(0.0)).max(LEAST_SIGNAL_SHARE * input)
            }
            None => row_power(&labels),
        };
        let mut unit = (signal / sent).sqrt();
        let label_unit = if quantizer.keeps_only_signs() {
            f64::from(labels[0].re.abs() / FRAC_1_SQRT_2)
        } else {
            unit
        };
        for s in &used {
            let own = bytemuck::cast_slice_mut(&mut self.samples[s * size..][..size]);
            if quantizer.is_unquantized() {
                scale(own, label_unit.recip());
            } else {
                own.iter_mut().for_each(|x| *x /= label_unit as f32);
            }
        }
        let level = (told.unwrap_or(0.0) / signal).clamp(NOISE_SHARES[0], NOISE_SHARES[1]) * sent;
        let shares = |noise: Vec<f32>| {
            noise
                .iter()
                .map(|&each| told.filter(|mean| *mean > 0.0).map_or(1.0, |mean| each / mean as f32))
                .collect()
        };
        priors.told.noise = noise.map(shares);
        let uplink =
            Uplink::at_snr(Bits::INFINITE, -10.0 * level.log10(), grid.mean_powers()?, 1.0)?;
        let estimator =
            uplink.with_quantizer(quantizer.scaled(unit.recip())?, false).prepare_grid(
                &grid,
                priors,
                1.0,
                EstimatorConfig::default().with_method(config.method),
            )?;
        let mut survey =
            estimator.run_slot(&self.samples, channels, variances)?.ok_or_else(check::overflow)?;
        if let Some(data) = data {
            estimator.detect_slot(
                (&self.samples, &grid, data),
                &survey,
                (channels, variances, llrs),
            )?;
        }

        if quantizer.keeps_only_signs() && told.is_none() {
            unit /= (f64::from(survey.signal_power) / sent).max(LEAST_SIGNAL_SHARE).sqrt();
        }
        if lacks_levels {
            (survey.misfit, survey.cause) = (1.0, Some(Cause::Levels));
            for (variances, user) in
                variances.chunks_exact_mut(variances.len() / pilots.users()).zip(&survey.users)
            {
                variances.iter_mut().for_each(|variance| *variance += user.power);
            }
        }
        let amplitude = unit / pilot_unit;
        let are_finite = [
            (bytemuck::cast_slice_mut(channels), amplitude),
            (variances, amplitude * amplitude),
            (llrs, 1.0),
        ]
        .into_iter()
        .all(|(values, factor)| {
            values.par_chunks_mut(SCALED_AT_ONCE).all(|some| scale(some, factor))
        });
        survey.adc_gain *= (label_unit / unit) as f32;
        survey.rescale(unit, amplitude, config.symbol_rate(pilots.subcarriers()));
        if !are_finite {
            return Err(Fault::Numerical("an estimate is beyond single precision; scale the slot or the pilots nearer to one".into()).into());
        }
        Ok(survey)
    }

    /// With nothing of the noise yet.
    fn priors(&mut self, pilots: &PilotGrid, antennas: usize) -> Result<GridPriors> {
        let array = self.receiver.config.array(antennas)?;
        let mut priors = self.receiver.priors.clone();
        if priors.general.is_none() {
            if self.built_in.as_ref().is_none_or(|known| known.antennas() != antennas) {
                self.built_in = Some(Arc::new(BuiltIn::new(array)?));
            }
            priors.general = self.built_in.clone().map(|built_in| built_in as _);
        }
        priors.told = self.receiver.config.of_users(pilots.users(), pilots.subcarriers())?;
        Ok(priors)
    }

    /// Copies at least these `symbols` of a slot, and gives their quantizer. If there is one, they become its labels in time.
    fn take(
        &mut self,
        slot: &[Complex32],
        symbols: &[usize],
        [subcarriers, antennas]: [usize; 2],
    ) -> Result<Quantizer> {
        let config = &self.receiver.config;
        let is_coarse = config.quantizer.is_some()
            || config.bits.finite().is_some_and(|bits| bits <= labels::MOST_COARSE_BITS);
        let (size, has_levels) = (
            subcarriers * antennas,
            is_coarse || (config.domain == Domain::Time && config.bits.finite().is_some()),
        );
        self.samples.resize(slot.len(), Complex32::ZERO);
        let all = self.samples.chunks_exact_mut(size).zip(slot.chunks_exact(size)).enumerate();
        all.filter(|(s, _)| has_levels || symbols.contains(s))
            .for_each(|(_, (to, from))| to.copy_from_slice(from));
        let is_unquantized = config.quantizer.as_ref().is_some_and(Quantizer::is_unquantized);
        if config.domain == Domain::Frequency && is_coarse && !is_unquantized {
            self.transform.take_if(|transform| transform.subcarriers() != subcarriers);
            let transform = self.transform.get_or_insert_with(|| Transform::new(subcarriers));
            self.samples.chunks_exact_mut(size).for_each(|symbol| transform.to_time(symbol));
        }
        if let Some(quantizer) = &config.quantizer {
            self.samples = Levels::exact(quantizer)
                .decode(Samples::new(std::mem::take(&mut self.samples), antennas)?)?
                .into_vec();
            return Ok(quantizer.clone());
        }
        if has_levels {
            return labels::decode(&mut self.samples, antennas, config.bits).map_err(Error::from);
        }
        Ok(Quantizer::unquantized())
    }
}

/// A slot's scratch memory should serve the next one too. glibc returns freed memory to the system unless it has once seen a large
/// block freed, and the page faults then cost a tenth of the time. This touches no page, and does nothing to other allocators.
fn keep_freed_memory() {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if !IS_DONE.swap(true, Relaxed) {
        let mut block = Vec::<u8>::new();
        let _ = block.try_reserve_exact(KEPT_BYTES);
        std::hint::black_box(block);
    }
}

/// Multiplies values by a factor that may be beyond single precision, and says whether they are then finite.
fn scale(values: &mut [f32], factor: f64) -> bool {
    if (factor as f32).is_normal() {
        return simd::scale(values, factor as f32);
    }
    values.iter_mut().for_each(|value| *value = (f64::from(*value) * factor) as f32);
    values.iter().all(|value| value.is_finite())
}

/// The grid at a power near one and with channels in every symbol, the power that all users send on it, and its unit.
fn normalised(pilots: &PilotGrid) -> Result<(PilotGrid, f64, f64)> {
    let db = 10.0 * (pilots.mean_power()).log10();
    let db = if db.abs() > MOST_PILOT_DB { db as f32 } else { 0.0 };
    let grid = if db == 0.0 {
        pilots.clone()
    } else {
        pilots.with_powers_db(&vec![-db; pilots.users()])?
    };
    let sent = grid.mean_power();
    Ok((grid.followed(), sent, 10f64.powf(0.05 * f64::from(db))))
}

impl std::fmt::Debug for SlotWorker<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotWorker").field("receiver", self.receiver).finish_non_exhaustive()
    }
}
