//! One slot at a time: checking what the caller gives, and the memory that serves one slot after another.

use std::{cell::Cell, sync::Arc};

use qchest_core::{
    Complex32, Error, Result,
    internal::{check, restart, simd},
};
use qchest_neural::BuiltIn;
use qchest_wideband::WidebandPrior;

use crate::{
    Cause, Constellation, Effort, OnBadSlot, Outputs, PerSlot, PilotGrid, SlotReceiver, Survey,
    detection::Data,
    priors::GridPriors,
    read::{Samples, Senders, Units, Waveform},
    shape::{Shape, check_channels, check_finite, check_llrs, check_room, no_modulation},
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
    /// The LLRs of an element take at least so many values, as they must in a batch.
    least_bits: usize,
    memory: Lent,
}

/// Memory that goes back to its thread.
struct Lent(Option<Box<Memory>>);

#[derive(Default)]
struct Memory {
    /// What the largest slot so far needs.
    bytes: f64,
    waveform: Waveform,
    /// That of the antennas' shares of the noise, while none is told.
    shares: Vec<f32>,
    path: Path,
}

/// What takes a slot from the caller's values to the caller's results.
#[derive(Default)]
struct Path {
    samples: Samples,
    senders: Senders,
    stages: Stages,
    /// The symbols that are read.
    used: Vec<usize>,
    /// The senders', if they are not the users.
    constellations: Vec<Constellation>,
    spread: Vec<bool>,
    turns: Vec<f32>,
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

impl<'a> SlotWorker<'a> {
    pub(crate) fn new(receiver: &'a SlotReceiver) -> Self {
        let (per_slot, priors) = (receiver.config.per_slot(), receiver.priors.clone());
        Self {
            receiver,
            per_slot,
            priors,
            built_in: None,
            place: (0, 1),
            least_bits: 0,
            memory: Lent(SPARE.try_with(Cell::take).ok().flatten()),
        }
    }

    /// For slot `t` of `count`, which come after the `first` ones of a batch.
    #[doc(hidden)]
    pub fn at(&mut self, first: usize, t: usize, count: usize) -> &mut Self {
        (self.place, self.least_bits) = ((t, count), self.receiver.bits);
        // A stream goes round its settings.
        let each = &self.receiver.config.each_slot;
        if let Some(own) = each.get((first + t) % each.len().max(1)) {
            self.per_slot.clone_from(own);
        }
        self
    }

    /// The settings for its next slots. At first they are the receiver's.
    pub fn per_slot(&mut self) -> &mut PerSlot {
        &mut self.per_slot
    }

    /// What it has found of its last slot, if that gave no error.
    #[doc(hidden)]
    pub fn survey(&self) -> Option<&Survey> {
        Some(&self.memory.0.as_ref()?.path.stages.known.survey)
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
        check_llrs(pilots, self.per_slot.bits_per_symbol(), llrs)?;
        check_channels(slot, pilots, channels, variances)?;
        self.receive_into(
            slot,
            pilots,
            priors,
            Outputs::default().with_channels(channels, variances).with_llrs(llrs),
        )
        .cloned()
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
        let bits = match self.per_slot.bits_per_symbol() {
            0 => 0,
            own => own.max(self.least_bits),
        };
        check_room(slot, pilots, bits, &outputs)?;
        config.array(shape.antennas)?;
        config.tell(&self.per_slot, [shape.users, shape.subcarriers], &mut self.priors.told)?;
        let noises = self.per_slot.noise(shape.antennas, self.place)?;

        let (memory, bytes) =
            (&mut **self.memory.0.get_or_insert_default(), shape.bytes(config.effort, bits > 0));
        if bytes > memory.bytes {
            check::memory("a slot", bytes)?;
            memory.bytes = bytes;
        }
        match config.effort {
            Effort::Fast => memory.path.stages.first.plan(shape.subcarriers),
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

        let noise = memory.tell_noise(noises, shape.antennas, &mut self.priors);
        let Memory { waveform, path, .. } = memory;
        let grid = waveform.take((config, &self.per_slot), pilots)?;
        let Waveform { constellations, phases, turns, .. } = &*waveform;
        let priors = if simd::are_zero(priors) { &[] } else { priors };
        let data = match bits {
            0 if priors.is_empty() => None,
            0 => return Err(no_modulation("priors")),
            _ => Some(Data {
                constellations,
                spread: &self.per_slot.spread,
                turns,
                phases,
                priors,
                bits,
            }),
        };
        data.iter().try_for_each(|own| own.check(&grid))?;

        let is_read = check_finite(slot, &grid, shape.antennas)
            .and_then(|()| data.iter().try_for_each(|own| own.check_priors(&grid)));
        let (size, symbols) = (shape.subcarriers * shape.antennas, grid.pilot_symbols().symbols());
        let may_skip = config.on_bad_slot == OnBadSlot::Skip;
        let is_skipped = match is_read {
            Err(error) if !may_skip => return Err(error),
            Ok(())
                if !symbols
                    .iter()
                    .all(|s| simd::are_zero(bytemuck::cast_slice(&slot[s * size..][..size]))) =>
            {
                match path.receive(
                    (slot, &grid, data),
                    (self.receiver, noise),
                    &mut self.priors,
                    &mut outputs,
                ) {
                    Err(Error::OffLevels(_) | Error::Numerical(_)) if may_skip => true,
                    done => return done.map(|()| &path.stages.known.survey),
                }
            }
            _ => may_skip && (is_read.is_err() || symbols.is_empty()),
        };
        let survey = &mut path.stages.known.survey;
        survey.silence(shape.users, shape.antennas);
        outputs.clear(if is_skipped {
            f32::INFINITY
        } else {
            noises.first().copied().unwrap_or(0.0)
        });
        if is_skipped {
            survey.users.iter_mut().for_each(|user| user.cause = Some(Cause::Skipped));
            survey.sum_up();
        }
        Ok(survey)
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
}

impl Path {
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
            constellations,
            spread,
            turns,
            bit_priors,
            channels,
            variances,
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
                    let mut whole = Outputs { channels, variances, data: out.data.part(0, 1) };
                    stages.receive(&slot, priors, data, &mut whole)?;
                } else {
                    stages.receive(&slot, priors, data, out)?;
                }
                units.restore(&mut stages.known.survey, out)
            };
        let Some(grid) = senders.find(pilots) else { return receive(pilots, priors, data, out) };

        let data = data.map(|data| Data {
            constellations: senders.shared(data.constellations, constellations),
            spread: senders.shared(data.spread, spread),
            turns: senders.shared(data.turns, turns),
            priors: senders.shared(data.priors, bit_priors),
            ..data
        });
        senders.share(&mut priors.told.offsets);
        senders.share(&mut priors.told.dopplers);
        senders.share(&mut priors.told.delay_ranges);

        receive(&grid, priors, data, &mut senders.room(out)?)?;
        senders.write(out);
        senders.sum_up(&mut stages.known.survey);
        Ok(())
    }
}

impl std::fmt::Debug for SlotWorker<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SlotWorker").field("receiver", self.receiver).finish_non_exhaustive()
    }
}
