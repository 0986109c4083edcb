//! A slot's symbol estimates, kept so that they can be held against their constellation before they are used.

use std::ops::Range;

use qchest_core::{
    Result,
    internal::{LANES, check, simd},
};
use qchest_detect::internal::{Evidence, Pairs, ROUNDS, Reals, Sample, Sender, Tile, write_llrs};
use rayon::prelude::*;

use super::detector::{Desk, Detector, Observed};
use crate::{
    Effort,
    follow::{Gauge, Level, find_levels, take_spurs},
};

/// To follow a slot, about so many tiles of each symbol are read.
const TILES_TO_FOLLOW: usize = 8;

/// But at least every so many are, so that a spur shows in several symbols.
fn most_stride(effort: Effort) -> usize {
    match effort {
        Effort::Best => 3,
        Effort::Fast => 8,
    }
}

/// What one tile says of one user's symbols.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    /// Its place in the symbol.
    pub(crate) tile: usize,
    pub(crate) evidence: Evidence,
    /// One on data, and otherwise zero.
    pub(crate) is_data: Reals,
    pub(crate) pilot: Pairs,
}

impl Reading {
    /// Those of tiles all over a symbol that hold about so many elements.
    #[inline(always)]
    pub(crate) fn some(readings: &[Self], most: usize) -> impl Iterator<Item = &Self> {
        let count = readings.len().min(most.div_ceil(LANES));
        (0..count).map(move |index| &readings[(2 * index + 1) * readings.len() / (2 * count)])
    }

    /// Writes the `samples` of their data.
    pub(crate) fn sample(readings: &[Self], most: usize, samples: &mut Vec<Sample>) {
        samples.clear();
        Self::some(readings, most)
            .for_each(|own| Sample::gather(&own.evidence, own.is_data, samples));
    }
}

/// One symbol's readings and LLRs, for each user.
enum Rows<'a> {
    /// Within those of the (U, S) slot: its place, S, and the number of LLRs in a row.
    Whole(&'a mut [Vec<Reading>], &'a mut [f32], [usize; 3]),
    /// Apart from all others, for a thread of their own.
    Apart(Vec<(&'a mut Vec<Reading>, &'a mut [f32])>),
}

impl Rows<'_> {
    #[inline(always)]
    fn of(&mut self, user: usize) -> (&mut Vec<Reading>, &mut [f32]) {
        match self {
            Self::Whole(readings, llrs, [s, symbols, size]) => {
                let (row, size) = (user * *symbols + *s, *size);
                (&mut readings[row], &mut llrs[row * size..][..size])
            }
            Self::Apart(own) => {
                let (readings, llrs) = &mut own[user];
                (readings, llrs)
            }
        }
    }
}

impl Detector<'_> {
    /// Runs `work` on each of the slot's symbols, with no readings yet. Says whether all were sound.
    fn for_each_symbol(
        &self,
        desk: &mut Desk,
        llrs: &mut [f32],
        work: impl Fn(usize, &mut Tile, &mut Rows) -> bool + Sync,
    ) -> bool {
        let (symbols, size) = (self.grid.symbols(), llrs.len() / desk.readings.len());
        desk.readings.iter_mut().for_each(Vec::clear);
        if !self.slot.is_parallel() {
            return (0..symbols).all(|s| {
                work(
                    s,
                    &mut desk.tile,
                    &mut Rows::Whole(&mut desk.readings, llrs, [s, symbols, size]),
                )
            });
        }
        let (mut all, mut llrs) =
            (Vec::from_iter((0..symbols).map(|_| Vec::new())), llrs.chunks_mut(size.max(1)));
        for (row, readings) in desk.readings.iter_mut().enumerate() {
            all[row % symbols].push((readings, llrs.next().unwrap_or_default()));
        }
        all.into_par_iter()
            .enumerate()
            .with_max_len(1)
            .all(|(s, own)| work(s, &mut self.tile(), &mut Rows::Apart(own)))
    }

    #[inline(always)]
    fn reading(&self, sender: &Sender, place: usize) -> Reading {
        let evidence = sender.evidence.times(self.users[sender.user].trust).blurred(sender.scatter);
        Reading { tile: place, evidence, is_data: sender.is_data, pilot: sender.pilot }
    }

    /// Leaves on the desk the linear estimates of some tiles, and of all that have tracking pilots.
    pub(crate) fn read_some(&self, observed: &Observed, desk: &mut Desk) {
        let share = self.grid.subcarriers().div_ceil(LANES) / TILES_TO_FOLLOW;
        // Where more are read than that, they lie in runs, which memory gives faster.
        let stride = share.clamp(1, most_stride(self.slot.effort));
        let run = (share / stride).max(1);
        self.for_each_symbol(desk, &mut [], |s, tile, rows| {
            let is_anchor = self.known.anchor_symbols.contains(&s);
            let Some(symbol) = self
                .known
                .symbols
                .binary_search(&s)
                .ok()
                .filter(|_| !is_anchor || self.grid.has_data(s))
            else {
                return true;
            };
            let is_tracked = !is_anchor && self.grid.pilot_symbols().symbols().contains(&s);
            let has_pilots = |band: &Range<usize>| {
                (0..self.users.len()).any(|user| {
                    self.grid.row(user, s).0[band.clone()].iter().any(|x| x.norm_sqr() > 0.0)
                })
            };
            for (place, band) in self.bands().enumerate() {
                let is_due = (place / run + symbol).is_multiple_of(stride);
                if (is_due || (is_tracked && has_pilots(&band)))
                    && self.begin(observed, symbol, band, tile)
                {
                    tile.reset(&self.users);
                    tile.equalise();
                    simd::run(
                        #[inline(always)]
                        || {
                            for sender in tile.senders.iter() {
                                rows.of(sender.user).0.push(self.reading(sender, place));
                            }
                        },
                    );
                }
            }
            true
        });
    }

    /// Writes the (U, S, F, B) LLRs, each without its own prior. Those that are exact are written at once, and the others once they are
    /// calibrated. It starts afresh: sites that have settled behind ADCs would be too sure.
    pub(crate) fn write_llrs(
        &self,
        observed: &Observed,
        desk: &mut Desk,
        llrs: &mut [f32],
    ) -> Result<()> {
        let (bits, is_calibrated) = (self.data.bits, self.is_calibrated);
        // Among more users, two may still be alone on a tile.
        let may_be_exact = !is_calibrated || (self.users.len() > 2 && !self.has_loop());
        let are_numbers = self.for_each_symbol(desk, llrs, |s, tile, rows| {
            let Some(symbol) =
                self.known.symbols.binary_search(&s).ok().filter(|_| self.grid.has_data(s))
            else {
                (0..self.users.len()).for_each(|user| rows.of(user).1.fill(0.0));
                return true;
            };
            let mut are_numbers = true;
            for (place, band) in self.bands().enumerate() {
                let (own, is_used) =
                    (band.start * bits..band.end * bits, self.begin(observed, symbol, band, tile));
                let is_exact = is_used
                    && may_be_exact
                    && (tile.detect_pair(&self.users)
                        || !is_calibrated && tile.detect_alone(&self.users));
                if is_used && !is_exact {
                    tile.reset(&self.users);
                    tile.iterate(&self.users, ROUNDS, false);
                }
                let mut senders = tile.senders.iter().filter(|sender| sender.has_data).peekable();
                for user in 0..self.users.len() {
                    let (readings, llrs) = rows.of(user);
                    match senders.next_if(|sender| sender.user == user) {
                        Some(sender) if is_exact => {
                            are_numbers &= write_llrs(
                                &sender.llrs,
                                &sender.is_data,
                                (&mut llrs[own.clone()], bits),
                            )
                        }
                        Some(sender) => simd::run(
                            #[inline(always)]
                            || readings.push(self.reading(sender, place)),
                        ),
                        None => llrs[own.clone()].fill(0.0),
                    }
                }
            }
            are_numbers
        });
        if are_numbers && (!is_calibrated || self.write_calibrated(desk, llrs)) {
            Ok(())
        } else {
            Err(check::overflow())
        }
    }

    /// Writes the LLRs of the readings on the desk, as far as their scatter bears them out. Says whether all are numbers.
    fn write_calibrated(
        &self,
        Desk { tile, readings, follower, levels }: &mut Desk,
        llrs: &mut [f32],
    ) -> bool {
        let (bits, symbols, subcarriers) =
            (self.data.bits, self.grid.symbols(), self.grid.subcarriers());
        let of_user =
            |(gauge, levels, sender): (&mut Gauge, &mut Vec<Level>, &mut Sender),
             (user, (readings, llrs)): (usize, (&mut [Vec<Reading>], &mut [f32]))| {
                let (constellation, mut are_numbers) = (&self.users[user].constellation, true);

                take_spurs(constellation, readings, gauge, |_, _| {});
                find_levels(constellation, readings, gauge, levels);
                for (s, ((llrs, readings), level)) in
                    llrs.chunks_mut(subcarriers * bits).zip(readings).zip(levels).enumerate()
                {
                    for Reading { tile, evidence, is_data, .. } in readings.iter() {
                        self.load_priors([user, s, tile * LANES], is_data, &mut sender.priors);
                        let evidence = simd::run(
                            #[inline(always)]
                            || {
                                evidence
                                    .times(level.factor.recip())
                                    .blurred(level.size_variance)
                                    .behind(Pairs::splat(level.size.into()))
                            },
                        );
                        constellation.llrs(&evidence, &sender.priors, &mut sender.llrs);
                        are_numbers &= write_llrs(
                            &sender.llrs,
                            is_data,
                            (&mut llrs[tile * LANES * bits..], bits),
                        );
                    }
                }
                are_numbers
            };
        let each = symbols * subcarriers * bits;
        if self.slot.is_parallel() {
            let users = readings.par_chunks_mut(symbols).zip(llrs.par_chunks_mut(each)).enumerate();
            return users.all(|own| {
                of_user((&mut Gauge::default(), &mut Vec::new(), &mut Sender::default()), own)
            });
        }
        let (sender, mut users) = (
            &mut tile.senders.resize(1)[0],
            readings.chunks_mut(symbols).zip(llrs.chunks_mut(each)).enumerate(),
        );
        users.all(|own| of_user((&mut follower.gauge, levels, sender), own))
    }
}
