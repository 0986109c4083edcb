//! A slot's detector. It takes the slot a tile at a time, so that all it works on stays in the nearest cache.

use std::{borrow::Cow, ops::Range};

use qchest_core::{
    Complex32,
    internal::{LANES, Reused, restart, simd},
};
use qchest_detect::internal::{Pairs, Reals, Tile, User};
use qchest_quant::Method;
use qchest_wideband::Interference;
use rayon::prelude::*;

use super::{Channels, Data, Known, Reading, spread::Spreader};
use crate::{
    Effort, PilotGrid,
    follow::{Course, Follower, Level},
    read::Slot,
};

/// The symbols of a slot in which anything is sent, as resource elements in white noise.
pub(crate) enum Observed<'a> {
    /// The slot's own, with this variance of noise and any distortion.
    Slot(&'a Slot<'a>, f32),
    /// (symbols, F, N) values with each symbol's variance, and the same in Bussgang's model.
    Made { values: Vec<Complex32>, noises: Vec<f32>, linear_noises: Vec<f32> },
}

impl Observed<'_> {
    /// The values from one of those symbols on, which is the slot's symbol `s`. Each has this `size`.
    #[inline(always)]
    pub(super) fn values(&self, [symbol, s]: [usize; 2], size: usize) -> &[Complex32] {
        match self {
            Self::Slot(slot, _) => &slot.samples[s * size..][..size],
            Self::Made { values, .. } => &values[symbol * size..][..size],
        }
    }

    /// Its variance.
    #[inline(always)]
    pub(crate) fn noise(&self, symbol: usize, s: usize) -> f32 {
        match self {
            Self::Slot(slot, noise) => noise + slot.distortions.get(s).unwrap_or(&0.0),
            Self::Made { noises, .. } => noises[symbol],
        }
    }

    /// The same in Bussgang's model, which a course's excess of noise refers to.
    #[inline(always)]
    pub(crate) fn linear_noise(&self, symbol: usize, s: usize) -> f32 {
        match self {
            Self::Slot(..) => self.noise(symbol, s),
            Self::Made { linear_noises, .. } => linear_noises[symbol],
        }
    }
}

/// The memory that a detector works in.
#[derive(Default)]
pub(crate) struct Desk {
    pub(super) tile: Tile,
    pub(super) spreader: Spreader,
    /// For each user and each symbol of the slot.
    pub(crate) readings: Reused<Vec<Reading>>,
    pub(crate) follower: Follower,
    pub(super) levels: Vec<Level>,
}

impl Desk {
    /// Makes room for any slot of this one's shape.
    pub(crate) fn reserve(&mut self, slot: &Slot, data: Option<Data>) {
        let (users, symbols, tiles) =
            (slot.grid.users(), slot.grid.symbols(), slot.grid.subcarriers().div_ceil(LANES));
        self.tile.reserve(users, slot.antennas);
        self.readings.resize(users * symbols).iter_mut().for_each(|own| restart(own, tiles));
        self.follower.reserve(symbols, tiles);
        restart(&mut self.levels, symbols);
        if slot.effort == Effort::Fast && data.is_some_and(|own| own.spread.contains(&true)) {
            self.spreader.reserve(users, slot.grid.subcarriers());
        }
    }

    /// Room for one tile of each antenna.
    pub(crate) fn lanes(&mut self) -> &mut [Pairs] {
        &mut self.tile.spare
    }
}

/// The detector of one slot.
pub(crate) struct Detector<'a> {
    pub(crate) slot: &'a Slot<'a>,
    pub(crate) known: &'a Known,
    /// With the data that is detected.
    pub(super) grid: PilotGrid,
    pub(super) data: Data<'a>,
    pub(super) channels: Channels<'a>,
    /// Without one, nothing changes between the pilots.
    pub(crate) course: Option<&'a Course>,
    pub(super) users: Cow<'a, [User]>,
    /// Whether the estimates are held against their constellation before they give LLRs.
    pub(super) is_calibrated: bool,
}

impl<'a> Detector<'a> {
    /// For a slot whose knowledge is prepared for this data.
    pub(crate) fn new(
        slot: &'a Slot,
        known: &'a Known,
        channels: Channels<'a>,
        data: Option<Data<'a>>,
    ) -> Self {
        let grid = if data.is_some() { slot.grid.clone() } else { slot.grid.without_data() };
        Self {
            slot,
            known,
            grid,
            data: data.unwrap_or_default(),
            channels,
            course: None,
            is_calibrated: true,
            users: Cow::Borrowed(&known.users),
        }
    }

    pub(super) fn interference(&self) -> &'a Interference {
        &self.known.survey.interference
    }

    /// The variance of the noise that is no interference.
    pub(crate) fn white_noise(&self) -> f32 {
        self.interference().white().max(f32::MIN_POSITIVE)
    }

    /// Whether it goes through the ADCs' cells.
    pub(super) fn has_loop(&self) -> bool {
        !self.slot.quantizer().is_unquantized() && self.slot.link.config.method == Method::Ep
    }

    /// Takes a `course` for its LLRs, by way of a `copy`. They are calibrated where EP may draw the estimates towards symbols, and where
    /// the noise is not as claimed for a lone user, or for data that lies on pilots.
    pub(crate) fn take_for_llrs(&mut self, course: &Course, copy: &'a mut Course) {
        self.is_calibrated = self.has_loop()
            || !User::are_exact(&self.users)
            || (!course.is_quiet() && (self.users.len() == 1 || self.known.has_data_on_pilots));
        self.course = Some(copy.for_detection(course, self.is_calibrated));
    }

    /// One for another thread.
    pub(super) fn tile(&self) -> Tile {
        let mut tile = Tile::default();
        tile.reserve(self.users.len(), self.slot.antennas);
        tile
    }

    /// The power that the antennas should see in each symbol, without the white noise.
    pub(super) fn signal_powers(&self) -> Vec<f64> {
        let of_symbol = |&s: &usize| {
            let (mut tile, mut sum) = (self.tile(), Reals::default());
            simd::run(
                #[inline(always)]
                || {
                    for band in self.bands() {
                        self.load(s, band, &mut tile);
                        tile.disturbance.iter().for_each(|&variance| sum += variance);
                        for sender in tile.senders.iter() {
                            sender.channel.iter().for_each(|h| {
                                sum += h.norm_sqr() * (sender.pilot.norm_sqr() + sender.is_data)
                            });
                        }
                    }
                },
            );
            f64::from(sum.sum()) / self.slot.symbol_size() as f64
        };
        self.known.symbols.par_iter().map(of_symbol).collect()
    }

    /// The subcarriers of the tile in this place.
    #[inline(always)]
    pub(super) fn band(&self, place: usize) -> Range<usize> {
        place * LANES..self.grid.subcarriers().min((place + 1) * LANES)
    }

    /// The subcarriers of each of a symbol's tiles.
    pub(super) fn bands(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let subcarriers = self.grid.subcarriers();
        (0..subcarriers).step_by(LANES).map(move |first| first..subcarriers.min(first + LANES))
    }

    /// Fills a tile on some subcarriers of one of its symbols. Says whether anybody sends there.
    pub(super) fn begin(
        &self,
        observed: &Observed,
        symbol: usize,
        band: Range<usize>,
        tile: &mut Tile,
    ) -> bool {
        let s = self.known.symbols[symbol];
        simd::run(
            #[inline(always)]
            || {
                self.load(s, band.clone(), tile);
                self.add_excess(s, band.clone(), observed.linear_noise(symbol, s), tile);
                if !tile.senders.is_empty() {
                    self.observe(band, observed.values([symbol, s], self.slot.symbol_size()), tile);
                }
            },
        );
        if tile.senders.is_empty() {
            return false;
        }
        tile.match_channels(observed.noise(symbol, s));
        true
    }
}
