//! One slot at a time: checking what the caller gives, and the memory that serves one slot after another.

use std::{cell::Cell, sync::Arc};

use qchest_core::{
    Complex32, Error, Result,
    internal::{check, refill, restart, simd},
};
use qchest_neural::BuiltIn;
use qchest_wideband::WidebandPrior;

use crate::{
    Effort, Modulation, Outputs, PerSlot, PilotGrid, SlotReceiver, Survey,
    detection::Data,
    priors::GridPriors,
    read::{Samples, Senders, Units},
    stages::Stages,
};

/// A thread keeps the memory of its last worker for its next one, if a slot needs no more than so many bytes.
const MOST_KEPT_BYTES: f64 = 64e6;

thread_local!(static SPARE: Cell<Option<Box<Memory>>> = const { Cell::new(None) });

/// Receives one slot at a time into the caller's memory, and keeps its own between slots.
///
/// At [`Effort::Fast`] it uses no thread pool. Once it has seen one slot of a shape it then allocates nothing, whatever the allocations,
/// the modulations and all that is told, as long as the pilots are combs and no coarse ADC is named.
///
/// ```
/// use qchest_slot::{Complex32, Effort, Modulation, Outputs, PilotGrid, SlotConfig, SlotReceiver};
///
/// // One user has pilots in the first of two symbols, and sends the bits 1, 0 all over the second.
/// let sent = |at: usize| if at < 48 { Complex32::ONE } else { Modulation::Qpsk.symbol(0b10) };
/// let pilots = PilotGrid::new([1, 2, 48], (0..96).map(|at| sent(at) * f32::from(at < 48)).collect())?
///     .with_data((0..96).map(|at| f32::from(at >= 48)).collect())?;
/// let slot: Vec<Complex32> = (0..96).map(|at| Complex32::I * sent(at)).collect();
///
/// let mut config = SlotConfig::default();
/// config.effort = Effort::Fast;
/// let receiver = SlotReceiver::new(config)?;
/// let (mut worker, mut llrs) = (receiver.worker(), [0.0; 2 * 96]);
/// worker.per_slot().modulations.push(Modulation::Qpsk);
/// let survey = worker.receive_into(&slot, &pilots, &[], Outputs::default().with_llrs(&mut llrs))?;
/// assert!(survey.users[0].active && llrs[96..98] == [20.0, -20.0]);
/// # Ok::<(), qchest_slot::Error>(())
/// ```
pub struct SlotWorker<'a> {
    receiver: &'a SlotReceiver,
    per_slot: PerSlot,
    priors: GridPriors,
    built_in: Option<Arc<BuiltIn>>,
    /// The next slot is this one of so many, each of which may have been told a noise of its own.
    place: (usize, usize),
    memory: Lent,
}

/// Memory that goes back to its thread.
struct Lent(Option<Box<Memory>>);

#[derive(Default)]
struct Memory {
    /// What the largest slot so far needs.
    bytes: f64,
    samples: Samples,
    senders: Senders,
    stages: Stages,
    /// The symbols that are read.
    used: Vec<usize>,
    /// That of the antennas' shares of the noise, while none is told.
    shares: Vec<f32>,
    /// The senders', if they are not the users.
    modulations: Vec<Modulation>,
    bit_priors: Vec<f32>,
    /// For the best effort, if the caller has no room for them.
    channels: Vec<Complex32>,
    variances: Vec<f32>,
}

impl Drop for Lent {
    fn drop(&mut self) {
        _ = SPARE
            .try_with(|spare| spare.set(self.0.take().filter(|own| own.bytes <= MOST_KEPT_BYTES)));
    }
}

/// That of a slot.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) users: usize,
    symbols: usize,
    pilot_symbols: usize,
    pub(crate) subcarriers: usize,
    pub(crate) antennas: usize,
}

impl Shape {
    /// For so many values.
    pub(crate) fn of(values: usize, pilots: &PilotGrid) -> Result<Self> {
        let (symbols, subcarriers) = (pilots.symbols(), pilots.subcarriers());
        if values == 0 || !values.is_multiple_of(symbols * subcarriers) {
            let reason = format!(
                "a slot has {values} values, which is not {symbols} symbols × {subcarriers} subcarriers × antennas"
            );
            return Err(Error::invalid("slots", reason));
        }
        let (users, pilot_symbols) = (pilots.users(), pilots.pilot_symbols().symbols().len());
        Ok(Self {
            users,
            symbols,
            pilot_symbols,
            subcarriers,
            antennas: values / (symbols * subcarriers),
        })
    }

    /// About the memory that the stages take, beside the slot and its results.
    pub(crate) fn bytes(self, effort: Effort, has_data: bool) -> f64 {
        let [users, symbols, pilot_symbols, subcarriers, antennas] =
            [self.users, self.symbols, self.pilot_symbols, self.subcarriers, self.antennas]
                .map(|own| own as f64);
        let (symbol, readings) =
            (8.0 * subcarriers * antennas, 24.0 * users * symbols * subcarriers);
        let of_first = pilot_symbols * (users + 4.0) * (3.0 * symbol + 16e3 * antennas)
            + (48.0 + 128.0 * users) * antennas * antennas;
        let of_best = match (effort, has_data) {
            (Effort::Fast, _) => 0.0,
            (_, false) => 20.0 * pilot_symbols * symbol,
            (_, true) => (3.0 * users + 30.0) * symbols * symbol,
        };
        of_first + readings + of_best + symbols * symbol
    }
}

impl<'a> SlotWorker<'a> {
    pub(crate) fn new(receiver: &'a SlotReceiver) -> Self {
        let (per_slot, priors) = (receiver.config.per_slot(), receiver.priors.clone());
        Self {
            receiver,
            per_slot,
            priors,
            built_in: None,
            place: (0, 1),
            memory: Lent(SPARE.try_with(Cell::take).ok().flatten()),
        }
    }

    /// For slot `t` of `count`.
    #[doc(hidden)]
    pub fn at(&mut self, t: usize, count: usize) -> &mut Self {
        self.place = (t, count);
        self
    }

    /// The settings for its next slots. At first they are the receiver's.
    pub fn per_slot(&mut self) -> &mut PerSlot {
        &mut self.per_slot
    }

    /// Writes the (U, S, F, N) channels of an (S, F, N) slot, and their (U, S, F) error variances.
    pub fn receive(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        channels: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<Survey> {
        check_channels(slot, pilots, channels, variances)?;
        self.receive_into(slot, pilots, &[], Outputs::default().with_channels(channels, variances))
            .cloned()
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
        self.check_llrs(pilots, llrs)?;
        check_channels(slot, pilots, channels, variances)?;
        self.receive_into(slot, pilots, priors, Outputs { channels, variances, llrs }).cloned()
    }

    /// Writes as much as the `outputs` have room for, and lends the survey. `priors` is like the LLRs, or empty.
    pub fn receive_into(
        &mut self,
        slot: &[Complex32],
        pilots: &PilotGrid,
        priors: &[f32],
        mut outputs: Outputs,
    ) -> Result<&Survey> {
        let (config, shape) = (&self.receiver.config, Shape::of(slot.len(), pilots)?);
        if !(outputs.channels.is_empty() && outputs.variances.is_empty()) {
            check_channels(slot, pilots, outputs.channels, outputs.variances)?;
        }
        if !outputs.llrs.is_empty() {
            self.check_llrs(pilots, outputs.llrs)?;
        }
        let modulations = &self.per_slot.modulations;
        let data = Data::new(pilots, modulations, priors)?;
        config.array(shape.antennas)?;
        config.tell(&self.per_slot, [shape.users, shape.subcarriers], &mut self.priors.told)?;
        let noises = self.per_slot.noise(shape.antennas, self.place)?;
        check_finite(slot, pilots, shape.antennas)?;

        let (memory, bytes) =
            (self.memory.0.get_or_insert_default(), shape.bytes(config.effort, data.is_some()));
        if bytes > memory.bytes {
            check::memory("a slot", bytes)?;
            memory.bytes = bytes;
        }
        match config.effort {
            Effort::Fast => memory.stages.first.plan(shape.subcarriers),
            Effort::Best => {
                if self.receiver.priors.general.is_none()
                    && self.built_in.as_ref().is_none_or(|known| known.antennas() != shape.antennas)
                {
                    let built_in = self
                        .built_in
                        .insert(Arc::new(BuiltIn::new(config.array(shape.antennas)?)?));
                    self.priors.general = Some(built_in.clone());
                }
                self.priors.check(shape.subcarriers)?;
            }
        }

        let size = shape.subcarriers * shape.antennas;
        if pilots
            .pilot_symbols()
            .symbols()
            .iter()
            .all(|s| simd::are_zero(bytemuck::cast_slice(&slot[s * size..][..size])))
        {
            outputs.channels.fill(Complex32::ZERO);
            outputs.llrs.fill(0.0);
            outputs.variances.fill(noises.first().copied().unwrap_or(0.0));
            memory.stages.known.survey.silence(shape.users, shape.antennas);
        } else {
            let noise = memory.tell_noise(noises, shape.antennas, &mut self.priors);
            memory.receive(
                (slot, pilots, data),
                (self.receiver, noise),
                &mut self.priors,
                &mut outputs,
            )?;
        }
        Ok(&memory.stages.known.survey)
    }

    fn check_llrs(&self, pilots: &PilotGrid, llrs: &[f32]) -> Result<()> {
        match Modulation::most_bits(&self.per_slot.modulations) {
            0 => Err(no_modulation("LLRs")),
            bits => check::length(
                "the length of the LLRs (users × symbols × subcarriers × bits)",
                pilots.pilots().len() * bits,
                llrs.len(),
            ),
        }
    }
}

impl Memory {
    /// Tells the `priors` each antenna's share of any `noises`, and gives their mean.
    fn tell_noise(
        &mut self,
        noises: &[f32],
        antennas: usize,
        priors: &mut GridPriors,
    ) -> Option<f64> {
        self.shares = priors.told.noise.take().unwrap_or_else(|| std::mem::take(&mut self.shares));
        restart(&mut self.shares, antennas);
        noises.first()?;
        let mean = noises.iter().copied().map(f64::from).sum::<f64>() / noises.len() as f64;
        self.shares.extend(
            noises
                .iter()
                .cycle()
                .take(antennas)
                .map(|own| if mean > 0.0 { own / mean as f32 } else { 1.0 }),
        );
        priors.told.noise = Some(std::mem::take(&mut self.shares));
        Some(mean)
    }

    /// Reads a slot that has passed its checks, takes it through the stages, and restores the caller's users and units.
    fn receive(
        &mut self,
        (values, pilots, data): (&[Complex32], &PilotGrid, Option<Data>),
        (receiver, noise): (&SlotReceiver, Option<f64>),
        priors: &mut GridPriors,
        out: &mut Outputs,
    ) -> Result<()> {
        let Self {
            samples,
            senders,
            stages,
            used,
            modulations,
            bit_priors,
            channels,
            variances,
            ..
        } = self;
        restart(used, pilots.symbols());
        match data {
            Some(_) => used.extend(pilots.used_symbols()),
            None => used.extend(pilots.pilot_symbols().symbols()),
        }
        let mut receive =
            |pilots: &PilotGrid, priors: &mut GridPriors, data: Option<Data>, out: &mut Outputs| {
                let (slot, units) =
                    Units::read((values, used), pilots, (&receiver.config, noise), samples)?;
                if slot.effort == Effort::Best && out.channels.is_empty() {
                    channels.resize(pilots.users() * values.len(), Complex32::ZERO);
                    variances.resize(pilots.pilots().len(), 0.0);
                    stages.receive(
                        &slot,
                        priors,
                        data,
                        &mut Outputs { channels, variances, llrs: out.llrs },
                    )?;
                } else {
                    stages.receive(&slot, priors, data, out)?;
                }
                units.restore(&mut stages.known.survey, out)
            };
        let Some(grid) = senders.find(pilots) else { return receive(pilots, priors, data, out) };

        refill(modulations, data.iter().flat_map(|data| data.modulations).copied());
        refill(bit_priors, data.iter().flat_map(|data| data.priors).copied());
        senders.share(modulations);
        senders.share(bit_priors);
        senders.share(&mut priors.told.offsets);
        senders.share(&mut priors.told.dopplers);
        senders.share(&mut priors.told.delay_ranges);
        let data = data.map(|data| Data { modulations, priors: bit_priors, ..data });
        receive(&grid, priors, data, &mut senders.room(out)?)?;
        senders.write(out);
        senders.sum_up(&mut stages.known.survey);
        Ok(())
    }
}

pub(crate) fn no_modulation(what: &'static str) -> Error {
    Error::invalid(what, "they need the data's modulation=NAME")
}

fn check_channels(
    slot: &[Complex32],
    pilots: &PilotGrid,
    channels: &[Complex32],
    variances: &[f32],
) -> Result<()> {
    Shape::of(slot.len(), pilots)?;
    check::length(
        "the length of the channels (users × the slot's)",
        pilots.users() * slot.len(),
        channels.len(),
    )?;
    check::length("the length of the variances", pilots.pilots().len(), variances.len())
}

fn check_finite(slot: &[Complex32], pilots: &PilotGrid, antennas: usize) -> Result<()> {
    let Err(Error::NotFinite { sample, entry }) = check::rows(slot, antennas) else {
        return Ok(());
    };
    let (symbol, place) = (sample / pilots.subcarriers(), sample % pilots.subcarriers());
    let reason = format!(
        "there is NaN or infinity in symbol {symbol}, place {place}, antenna {entry}; repair it, or leave the slot out"
    );
    Err(Error::invalid("values", reason))
}

impl std::fmt::Debug for SlotWorker<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotWorker").field("receiver", self.receiver).finish_non_exhaustive()
    }
}
