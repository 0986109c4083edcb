//! A slot's symbol estimates, kept so that they can be held against their constellation before they are used.

use std::ops::Range;

use qchest_core::internal::{LANES, simd};
use qchest_detect::internal::{Evidence, Pairs, Reals, Sample, Sender};

use super::{
    detector::{Desk, Detector, Observed},
    spread::Spreader,
};
use crate::{Effort, outputs::DataOutputs};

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

impl Detector<'_> {
    /// What is known of a sender in the tile of this place. If it is spread, that is after all rounds or `is_linear`.
    #[inline(always)]
    pub(super) fn reading(
        &self,
        sender: &Sender,
        (place, spreader): (usize, &Spreader),
        is_linear: bool,
    ) -> Reading {
        let evidence = match spreader.evidence(sender, place, is_linear) {
            Some(evidence) => evidence,
            None => sender.trusted(&self.users[sender.user]),
        };
        Reading { tile: place, evidence, is_data: sender.is_data, pilot: sender.pilot }
    }

    /// Leaves on the desk the linear estimates of some tiles, and of all that have tracking pilots.
    pub(crate) fn read_some(&self, observed: &Observed, desk: &mut Desk) {
        let share = self.grid.subcarriers().div_ceil(LANES) / TILES_TO_FOLLOW;
        // Where more are read than that, they lie in runs, which memory gives faster.
        let stride = share.clamp(1, most_stride(self.slot.effort));
        let run = (share / stride).max(1);
        self.for_each_symbol(desk, &mut DataOutputs::default(), |s, (tile, spreader), rows| {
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
            self.despread(observed, (symbol, 1), tile, spreader);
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
                    tile.estimate_linearly(&self.users);
                    simd::run(
                        #[inline(always)]
                        || {
                            for sender in tile.senders.iter() {
                                rows.of(sender.user).0.push(self.reading(
                                    sender,
                                    (place, spreader),
                                    true,
                                ));
                            }
                        },
                    );
                }
            }
            true
        });
    }
}
