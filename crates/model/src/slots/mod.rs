//! Real slots: pilots that change, any unit, and nothing for the user to train or tell.

mod axes;
mod files;
#[cfg_attr(
    not(feature = "train-networks"),
    expect(dead_code, reason = "only training reads a set")
)]
mod set;
mod worker;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use axes::{Axes, check_axes};
pub use files::{GridFile, PilotFile};
use qchest_core::{Complex32, Progress, SampleSource, SampleView, Samples, internal::check};
pub use qchest_slot::{Constellation, Domain, Effort, OnBadSlot, Outputs, PerSlot};
use qchest_uplink::{PilotGrid, Survey};
use rayon::prelude::*;
pub use set::SlotSet;
pub use worker::SlotWorker;

use crate::{Advice, Error, Model, Result};

/// What a [`SlotReceiver`] is told. Its model is a site's, of the kind `wideband`.
pub type SlotConfig = qchest_slot::SlotConfig<Model>;

/// What a [`SlotReceiver`] finds.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Reception {
    /// (T, U·S·F·N), in the slots' unit over the pilots'. They are zero outside a user's allocation.
    pub channels: Samples,
    /// (T, U, S, F) expected squared errors per antenna.
    pub variances: Vec<f32>,
    /// (T, U, S, F, B) log P(1)/P(0) of the data's bits, each without its own prior. B is the most bits in any user's symbol,
    /// and all other entries are zero. Without a modulation there are none.
    pub llrs: Vec<f32>,
    /// (T, U, S, F) symbols of the data from the linear equaliser, without bias, and zeros elsewhere. Without a modulation there are none.
    pub symbols: Vec<Complex32>,
    /// One over the variance of each one's error, likewise.
    pub sinr: Vec<f32>,
    /// What each slot shows of the noise and the users.
    pub surveys: Vec<Survey>,
    /// One warning, if any slot is bad or suspect.
    pub advice: Option<Advice>,
}

/// The caller's memory for a batch, as in a [`Reception`].
#[doc(hidden)]
#[allow(missing_docs)]
pub struct Room<'a> {
    pub channels: &'a mut [Complex32],
    pub variances: &'a mut [f32],
    pub llrs: &'a mut [f32],
    pub symbols: &'a mut [Complex32],
    pub sinr: &'a mut [f32],
}

impl<'a> Room<'a> {
    /// That of each of so many slots.
    fn of_slots(self, count: usize) -> Vec<Outputs<'a>> {
        fn parts<T>(values: &mut [T], count: usize) -> impl Iterator<Item = &mut [T]> {
            values
                .chunks_mut((values.len() / count.max(1)).max(1))
                .chain(std::iter::repeat_with(Default::default))
        }
        let channels = parts(self.channels, count).zip(parts(self.variances, count));
        let symbols = parts(self.symbols, count).zip(parts(self.sinr, count));
        let outputs = |(((channels, variances), llrs), (symbols, sinr))| {
            Outputs::default()
                .with_channels(channels, variances)
                .with_llrs(llrs)
                .with_symbols(symbols, sinr)
        };
        channels.zip(parts(self.llrs, count)).zip(symbols).take(count).map(outputs).collect()
    }
}

/// Estimates all users' channels from OFDM slots and their pilots, and needs nothing else. Threads can share it.
///
/// It surveys each slot for the noise, the interference and each user's delays and motion. Then a small built-in network
/// names the spectrum that a Wiener filter uses. No slot's result depends on another's.
///
/// ```
/// use qchest_core::{Complex32, Samples};
/// use qchest_model::{SlotConfig, SlotReceiver};
/// use qchest_uplink::PilotGrid;
///
/// // One user has pilots on every other one of 72 subcarriers, in two of 14 symbols.
/// let pilot = |i: usize| Complex32::cis((i * i) as f32) * f32::from(i / 72 % 9 == 2 && i % 2 == 0);
/// let pilots = PilotGrid::new([1, 14, 72], (0..14 * 72).map(pilot).collect())?;
/// // A row is an (S, F, N) grid. Here one path is 3 samples late on 4 antennas.
/// let channel = |i: usize| Complex32::cis(-std::f32::consts::TAU * (i / 4 % 72) as f32 * 3.0 / 72.0 + (i % 4) as f32);
/// let slots = Samples::new((0..14 * 72 * 4).map(|i| pilot(i / 4) * channel(i)).collect(), 14 * 72 * 4)?;
///
/// let found = SlotReceiver::new(SlotConfig::default())?.receive(&slots.view(), &[pilots], &())?;
/// assert!((found.channels.as_slice()[5] - channel(5)).norm() < 0.01);
/// assert!((found.surveys[0].users[0].delay - 3.0).abs() < 0.1 && found.advice.is_none());
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct SlotReceiver(qchest_slot::SlotReceiver);

impl SlotReceiver {
    /// Checks the settings.
    pub fn new(config: SlotConfig) -> Result<Self> {
        let network = |model: &Model| {
            let reason =
                || format!("it is a {}, but slots need kind=wideband, or no model", model.kind());
            model.wideband().cloned().ok_or_else(|| Error::invalid("model", reason()))
        };
        let network = config.model.as_ref().map(network).transpose()?;
        Ok(Self(qchest_slot::SlotReceiver::new(config.with_model(network))?))
    }

    /// One with the built-in model, whose surveys have each user's view.
    #[cfg(feature = "train-networks")]
    pub(crate) fn for_learning(mut config: SlotConfig) -> Result<Self> {
        (config.effort, config.model) = (Effort::Best, None);
        (config.modulations, config.constellations) = (Vec::new(), Vec::new());
        if !config.each_slot.is_empty() || config.precoding_group.is_some() {
            return Err(Error::unsupported(
                "a site is learnt from slots that share their settings and have no precoding groups",
            ));
        }
        Ok(Self(Self::new(config)?.0.for_learning()))
    }

    /// For one thread.
    pub fn worker(&self) -> SlotWorker<'_> {
        SlotWorker(self.0.worker())
    }

    /// Receives (T, S·F·N) slots in parallel, with one grid of `pilots` for all or one for each. `progress` counts slots, and
    /// can cancel.
    pub fn receive(
        &self,
        slots: &SampleView,
        pilots: &[PilotGrid],
        progress: &dyn Progress,
    ) -> Result<Reception> {
        self.receive_with_priors(slots, pilots, &[], progress)
    }

    /// The same, with a decoder's (T, U, S, F, B) LLRs of the data's bits as `priors`. They may be infinite.
    pub fn receive_with_priors(
        &self,
        slots: &SampleView,
        pilots: &[PilotGrid],
        priors: &[f32],
        progress: &dyn Progress,
    ) -> Result<Reception> {
        self.check_count(slots.as_slice().len() / slots.width())?;
        self.receive_from(0, (slots.as_slice(), slots.width()), (pilots, priors), true, progress)
    }

    /// Checks that a batch of so many slots suits any settings for each.
    #[doc(hidden)]
    pub fn check_count(&self, count: usize) -> Result<()> {
        match self.0.config().each_slot.len() {
            0 => Ok(()),
            own => Ok(check::length("the number of slots that have settings", count, own)?),
        }
    }

    /// The same for values that may not be finite, and that errors count from the `first` slot on. Unless it `gives_all`, it gives only LLRs
    /// and surveys.
    #[doc(hidden)]
    pub fn receive_from(
        &self,
        first: usize,
        (slots, width): (&[Complex32], usize),
        (pilots, priors): (&[PilotGrid], &[f32]),
        gives_all: bool,
        progress: &dyn Progress,
    ) -> Result<Reception> {
        let count = slots.len() / width;
        let [each, vectors, bits, elements] =
            self.sizes(first, (slots, width), (pilots, priors))?;
        let given = if gives_all { count } else { 0 };
        let [mut channels, mut symbols] =
            [each, elements].map(|size| bytemuck::zeroed_vec(given * size));
        let [mut variances, mut llrs, mut sinr] =
            [given * vectors, count * bits, given * elements].map(|size| vec![0.0; size]);
        let room = Room {
            channels: &mut channels,
            variances: &mut variances,
            llrs: &mut llrs,
            symbols: &mut symbols,
            sinr: &mut sinr,
        };
        let (surveys, advice) =
            self.write(first, (slots, width), (pilots, priors), room, progress)?;
        let channels = Samples::of_checked(channels, each);
        Ok(Reception { channels, variances, llrs, symbols, sinr, surveys, advice })
    }

    /// Checks those arguments and the memory for them, and gives the sizes of each slot's channels, variances, LLRs and symbols.
    #[doc(hidden)]
    pub fn sizes(
        &self,
        first: usize,
        (slots, width): (&[Complex32], usize),
        (pilots, priors): (&[PilotGrid], &[f32]),
    ) -> Result<[usize; 4]> {
        let Some(grid) = pilots.first() else {
            return Err(Error::invalid("pilots", "there are none"));
        };
        let (bits, of_worker) = self.0.check(width, grid, !priors.is_empty())?;
        let count = slots.len() / width;
        if pilots.len() > 1 {
            check::length(
                "the number of pilot grids (one, or one for each slot)",
                count,
                pilots.len(),
            )?;
        }
        let shape = |grid: &PilotGrid| [grid.users(), grid.symbols(), grid.subcarriers()];
        if let Some(t) = pilots.iter().position(|other| shape(other) != shape(grid)) {
            let reason = format!(
                "their shape is {:?}, but the first slot's is {:?}",
                shape(&pilots[t]),
                shape(grid)
            );
            return Err(Error::invalid("pilots", reason).in_slot(first + t));
        }
        let (each, vectors) = (grid.users() * width, grid.pilots().len());
        if !priors.is_empty() {
            let what = "the number of priors (slots × users × symbols × subcarriers × bits)";
            check::length(what, count * bits, priors.len())?;
        }
        let workers = if count > 1 { count.min(rayon::current_num_threads()) } else { 1 };
        let elements = if bits > 0 { vectors } else { 0 };
        let results =
            count as f64 * (8 * (each + elements) + 4 * (vectors + bits + elements)) as f64;
        check::memory("receiving the slots", results + workers as f64 * of_worker)?;
        Ok([each, vectors, bits, elements])
    }

    /// Whether so many slots need no thread pool.
    #[doc(hidden)]
    pub fn is_serial(&self, count: usize) -> bool {
        count == 1 && self.0.config().effort == Effort::Fast
    }

    /// Receives slots that have passed [`sizes`](Self::sizes) into the caller's memory.
    #[doc(hidden)]
    pub fn write(
        &self,
        first: usize,
        (slots, width): (&[Complex32], usize),
        (pilots, priors): (&[PilotGrid], &[f32]),
        room: Room,
        progress: &dyn Progress,
    ) -> Result<(Vec<Survey>, Option<Advice>)> {
        let (count, grid) = (slots.len() / width, &pilots[0]);
        let (bits, rooms) = (room.llrs.len() / count.max(1), room.of_slots(count));
        let done = AtomicUsize::new(0);
        let receive = |worker: &mut SlotWorker, (t, (slot, outputs))| {
            progress.proceed()?;
            let priors = priors.get(t * bits..(t + 1) * bits).unwrap_or_default();
            let pilots = &pilots[t % pilots.len()];
            worker.0.at(first, t, count);
            let survey = worker.receive_into(slot, pilots, priors, outputs).cloned();
            progress.update(done.fetch_add(1, Relaxed) + 1, count, "");
            survey.map_err(|error| error.in_slot(first + t))
        };
        let results: Vec<Result<Survey>> = match self.is_serial(count) {
            true => slots
                .chunks(width)
                .zip(rooms)
                .enumerate()
                .map(|own| receive(&mut self.worker(), own))
                .collect(),
            false => slots
                .par_chunks(width)
                .zip(rooms)
                .enumerate()
                .map_init(|| self.worker(), receive)
                .collect(),
        };
        let surveys = results.into_iter().collect::<Result<Vec<_>>>()?;
        let advice = Advice::on_slots(&surveys, self.0.config().samples(grid.subcarriers()));
        Ok((surveys, advice))
    }
}

/// The grids of (slots, U, S, F) `pilots`, each with the (U, S, F) powers of any `data`. Errors count from the `first` slot on. A
/// slot that is to be skipped for its pilots gets none.
#[doc(hidden)]
pub fn pilot_grids(
    (first, on_bad_slot): (usize, OnBadSlot),
    shape: [usize; 3],
    pilots: &[Complex32],
    data: Option<&[f32]>,
) -> Result<Vec<PilotGrid>> {
    let size = shape.iter().product::<usize>().max(1);
    let grid = |(t, values): (usize, &[Complex32])| {
        let with_data = |grid: PilotGrid| match data {
            Some(data) => {
                grid.with_data(data.chunks(size).cycle().nth(t).unwrap_or_default().into())
            }
            None => Ok(grid),
        };
        let is_skipped = on_bad_slot == OnBadSlot::Skip
            && pilots.len() > size
            && !values.iter().all(|x| x.is_finite());
        PilotGrid::new(shape, if is_skipped { vec![Complex32::ZERO; size] } else { values.into() })
            .and_then(with_data)
            .map_err(|error| Error::from(error).in_slot(first + t))
    };
    pilots.chunks(size).enumerate().map(grid).collect()
}
