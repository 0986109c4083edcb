//! A slot's soft bits.

use qchest_core::{
    Result,
    internal::{LANES, check, simd},
};
use qchest_detect::internal::{Pairs, ROUNDS, Sender, Tile, write_llrs};
use rayon::prelude::*;

use super::{
    Reading,
    detector::{Desk, Detector, Observed},
    rows::Rows,
    spread::{SPREAD_ROUNDS, Spreader},
};
use crate::{
    follow::{Gauge, Level, find_levels, take_spurs},
    outputs::DataOutputs,
};

impl Detector<'_> {
    /// Writes the (U, S, F, B) LLRs, each without its own prior, and the linear estimates. LLRs that are exact are written at once, and the
    /// others once they are calibrated. It starts afresh: sites that have settled behind ADCs would be too sure.
    pub(crate) fn detect(
        &self,
        observed: &Observed,
        desk: &mut Desk,
        out: &mut DataOutputs,
    ) -> Result<()> {
        let (wants_llrs, wants_symbols) = (!out.llrs.is_empty(), !out.symbols.is_empty());
        let are_numbers = self.for_each_symbol(desk, out, |s, (tile, spreader), rows| {
            let Some(symbol) =
                self.known.symbols.binary_search(&s).ok().filter(|_| self.grid.has_data(s))
            else {
                (0..self.users.len()).for_each(|user| rows.of(user).1.clear());
                return true;
            };
            self.despread(observed, (symbol, SPREAD_ROUNDS), tile, spreader);
            let mut are_numbers = true;
            for place in 0..self.grid.subcarriers().div_ceil(LANES) {
                let is_used = self.begin(observed, symbol, self.band(place), tile);
                if wants_symbols {
                    self.write_linear(place, (tile, spreader), rows);
                }
                if wants_llrs {
                    are_numbers &= self.write_tile((place, is_used), (tile, spreader), rows);
                }
            }
            are_numbers
        });
        let needs_more = wants_llrs && self.is_calibrated;
        if are_numbers && (!needs_more || self.write_calibrated(desk, out.llrs)) {
            Ok(())
        } else {
            Err(check::overflow())
        }
    }

    /// Writes the LLRs of the tile in this place if they are exact, and else keeps its readings. Says whether all are numbers.
    #[inline(always)]
    fn write_tile(
        &self,
        (place, is_used): (usize, bool),
        (tile, spreader): (&mut Tile, &Spreader),
        rows: &mut Rows,
    ) -> bool {
        let (bits, band, mut are_numbers) = (self.data.bits, self.band(place), true);
        // Among more users, two may still be alone on a tile.
        let is_exact = is_used
            && match self.is_calibrated {
                true => self.users.len() > 2 && !self.has_loop() && tile.detect_pair(&self.users),
                false => tile.detect_pair(&self.users) || tile.detect_alone(&self.users),
            };
        if !is_exact && tile.senders.iter().any(|sender| !self.users[sender.user].is_spread) {
            tile.reset(&self.users);
            spreader.lend(place, tile);
            tile.iterate(&self.users, ROUNDS, false);
        }
        let mut senders = tile.senders.iter().filter(|sender| sender.has_data).peekable();
        for (user, own) in self.users.iter().enumerate() {
            let (readings, out) = rows.of(user);
            let llrs = &mut out.llrs[band.start * bits..band.end * bits];
            match senders.next_if(|sender| sender.user == user) {
                Some(sender) if is_exact => {
                    are_numbers &= write_llrs(
                        &sender.llrs[..own.constellation.bits()],
                        &sender.is_data,
                        (llrs, bits),
                    )
                }
                Some(sender) => simd::run(
                    #[inline(always)]
                    || readings.push(self.reading(sender, (place, spreader), false)),
                ),
                None => llrs.fill(0.0),
            }
        }
        are_numbers
    }

    /// Writes the LLRs of the readings on the desk, as far as their scatter bears them out. Says whether all are numbers.
    fn write_calibrated(
        &self,
        Desk { tile, readings, follower, levels, .. }: &mut Desk,
        llrs: &mut [f32],
    ) -> bool {
        let (bits, symbols, subcarriers) =
            (self.data.bits, self.grid.symbols(), self.grid.subcarriers());
        let of_user =
            |(gauge, levels, sender): (&mut Gauge, &mut Vec<Level>, &mut Sender),
             (user, (readings, llrs)): (usize, (&mut [Vec<Reading>], &mut [f32]))| {
                let (constellation, mut are_numbers) = (&self.users[user].constellation, true);
                take_spurs(&self.users[user], readings, gauge, |_, _| {});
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
                            &sender.llrs[..constellation.bits()],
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
