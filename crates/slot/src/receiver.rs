//! The receiver, and its worker for one slot at a time.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use qchest_core::{Complex32, Error, Geometry, Result, internal::check};
use qchest_neural::BuiltIn;
use qchest_wideband::WidebandPrior;

use crate::{
    PilotGrid, SlotConfig, Survey,
    detection::Data,
    priors::GridPriors,
    read::{Samples, Senders, Units},
    stages::{self, Estimate},
};

/// The size of the block in [`keep_freed_memory`]. glibc then keeps up to twice as much for each thread.
const KEPT_BYTES: usize = 24 << 20;

/// Estimates all users' channels from OFDM slots and their pilots, detects their data, and needs nothing else. Threads can share
/// it; each takes a [`worker`](Self::worker).
#[derive(Clone)]
pub struct SlotReceiver {
    config: SlotConfig,
    /// Those of any site's model.
    priors: GridPriors,
}

impl SlotReceiver {
    /// Checks the settings.
    pub fn new(config: SlotConfig) -> Result<Self> {
        let config = config.checked()?;
        let priors = config.model.as_ref().map(GridPriors::of_site).transpose()?;
        Ok(Self { priors: priors.unwrap_or_default(), config })
    }

    /// With the built-in model for this array, which all its workers share.
    pub(crate) fn for_array(array: Geometry) -> Result<Self> {
        let config = SlotConfig { array: Some(array), ..SlotConfig::default() };
        let general = Some(Arc::new(BuiltIn::new(config.array(array.antennas())?)?) as _);
        Ok(Self { config, priors: GridPriors { general, ..GridPriors::default() } })
    }

    /// The same receiver, told this noise variance.
    pub(crate) fn told_noise(&self, variance: f32) -> Self {
        Self {
            config: SlotConfig { noise_variances: vec![variance], ..self.config.clone() },
            priors: self.priors.clone(),
        }
    }

    /// With each user's view in its surveys.
    #[doc(hidden)]
    pub fn for_learning(mut self) -> Self {
        self.priors.wants_views = true;
        self
    }

    /// Checks that slots of so many `values` suit these pilots, the settings and any priors, and gives the number of their LLRs.
    #[doc(hidden)]
    pub fn check(&self, values: usize, pilots: &PilotGrid, has_priors: bool) -> Result<usize> {
        self.config.array(antennas(values, pilots)?)?;
        self.config.of_users(pilots.users(), pilots.subcarriers())?;
        match self.config.bits_per_symbol() {
            0 if has_priors => Err(no_modulation("priors")),
            bits => Ok(pilots.pilots().len() * bits),
        }
    }

    /// For one thread.
    pub fn worker(&self) -> SlotWorker<'_> {
        keep_freed_memory();
        SlotWorker { receiver: self, built_in: None, samples: Samples::default(), place: (0, 1) }
    }
}

/// Receives one slot at a time into the caller's memory, and keeps its plans and its buffer between slots.
pub struct SlotWorker<'a> {
    receiver: &'a SlotReceiver,
    built_in: Option<Arc<BuiltIn>>,
    samples: Samples,
    /// The next slot is this one of so many, each of which may have been told a noise of its own.
    place: (usize, usize),
}

impl SlotWorker<'_> {
    /// For slot `t` of `count`.
    #[doc(hidden)]
    pub fn at(&mut self, t: usize, count: usize) -> &mut Self {
        self.place = (t, count);
        self
    }

    /// Writes the (U, S, F, N) channels of an (S, F, N) slot, and their (U, S, F) error variances.
    pub fn receive(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        channels: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<Survey> {
        self.run(slot, pilots, &[], &mut Estimate { channels, variances, llrs: &mut [] })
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
            return Err(no_modulation("LLRs"));
        }
        check::length(
            "the length of the LLRs (users × symbols × subcarriers × bits)",
            pilots.pilots().len() * bits,
            llrs.len(),
        )?;
        self.run(slot, pilots, priors, &mut Estimate { channels, variances, llrs })
    }

    fn run(
        &mut self,
        values: &[Complex32],
        pilots: &PilotGrid,
        bit_priors: &[f32],
        out: &mut Estimate,
    ) -> Result<Survey> {
        let (config, antennas) = (&self.receiver.config, antennas(values.len(), pilots)?);
        let what = "the length of the channels (users × the slot's)";
        check::length(what, pilots.users() * values.len(), out.channels.len())?;
        check::length("the length of the variances", pilots.pilots().len(), out.variances.len())?;
        let mut priors = self.priors(pilots, antennas)?;
        let noises = config.noise(antennas, self.place)?;
        let bit_priors =
            if bit_priors.iter().all(|prior| *prior == 0.0) { &[] } else { bit_priors };
        let data = Some(Data {
            modulations: &config.modulations,
            priors: bit_priors,
            bits: config.bits_per_symbol(),
        })
        .filter(|data| data.bits > 0);
        data.map_or(Ok(()), |data| data.check(pilots))?;
        check_finite(values, pilots, antennas)?;

        let (symbols, size) = (pilots.pilot_symbols().symbols(), pilots.subcarriers() * antennas);
        if symbols.iter().all(|s| values[s * size..][..size].iter().all(|x| *x == Complex32::ZERO))
        {
            out.channels.fill(Complex32::ZERO);
            out.llrs.fill(0.0);
            out.variances.fill(noises.map_or(0.0, |noises| noises[0]));
            return Ok(Survey::of_silence(pilots.users(), antennas));
        }
        let mean =
            |all: &Vec<f32>| all.iter().copied().map(f64::from).sum::<f64>() / antennas as f64;
        let noise = noises.as_ref().map(mean);
        let share =
            |each: f32| noise.filter(|mean| *mean > 0.0).map_or(1.0, |mean| each / mean as f32);
        priors.told.noise = noises.map(|all| all.into_iter().map(share).collect());
        let used = if data.is_some() { pilots.used_symbols() } else { symbols.into() };

        let mut receive =
            |pilots: &PilotGrid, priors: &GridPriors, data: Option<Data>, out: &mut Estimate| {
                let (slot, units) =
                    Units::read((values, &used), pilots, (config, noise), &mut self.samples)?;
                let mut survey = stages::receive(&slot, priors, data, out)?;
                units.restore(&mut survey, out)?;
                Ok(survey)
            };
        let Some(senders) = Senders::of(pilots) else { return receive(pilots, &priors, data, out) };
        let told = &mut priors.told;
        (told.offsets, told.dopplers) = (senders.each(&told.offsets), senders.each(&told.dopplers));
        told.delay_ranges = senders.each(&told.delay_ranges);
        let (modulations, bit_priors) =
            (senders.each(&config.modulations), senders.each(bit_priors));
        let data = data.map(|data| Data { modulations: &modulations, priors: &bit_priors, ..data });
        senders.receive(out, |own| receive(&senders.grid, &priors, data, own))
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
        priors.check(pilots.subcarriers())?;
        Ok(priors)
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

fn no_modulation(what: &'static str) -> Error {
    Error::invalid(what, "they need the data's modulation=NAME")
}

/// Those of a slot of so many values.
fn antennas(values: usize, pilots: &PilotGrid) -> Result<usize> {
    let (symbols, subcarriers) = (pilots.symbols(), pilots.subcarriers());
    if values > 0 && values.is_multiple_of(symbols * subcarriers) {
        return Ok(values / (symbols * subcarriers));
    }
    let reason = format!(
        "a slot has {values} values, which is not {symbols} symbols × {subcarriers} subcarriers × antennas"
    );
    Err(Error::invalid("slots", reason))
}

fn check_finite(slot: &[Complex32], pilots: &PilotGrid, antennas: usize) -> Result<()> {
    let Err(qchest_core::Error::NotFinite { sample, entry }) = check::rows(slot, antennas) else {
        return Ok(());
    };
    let (symbol, place) = (sample / pilots.subcarriers(), sample % pilots.subcarriers());
    let reason = format!(
        "there is NaN or infinity in symbol {symbol}, place {place}, antenna {entry}; repair it, or leave the slot out"
    );
    Err(Error::invalid("values", reason))
}

impl std::fmt::Debug for SlotReceiver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotReceiver").field("config", &self.config).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for SlotWorker<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotWorker").field("receiver", self.receiver).finish_non_exhaustive()
    }
}
