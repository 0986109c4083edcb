//! Going through a slot's symbols, on one thread or on many.

use qchest_detect::internal::Tile;
use rayon::prelude::*;

use super::{
    Reading,
    detector::{Desk, Detector},
    spread::Spreader,
};
use crate::outputs::DataOutputs;

/// One symbol's readings and results, for each user.
pub(super) enum Rows<'a, 'b> {
    /// Within those of the (U, S) slot, with its place and S.
    Whole(&'a mut [Vec<Reading>], &'a mut DataOutputs<'b>, [usize; 2]),
    /// Apart from all others, for a thread of their own.
    Apart(Vec<(&'a mut Vec<Reading>, DataOutputs<'a>)>),
}

impl Rows<'_, '_> {
    #[inline(always)]
    pub(super) fn of(&mut self, user: usize) -> (&mut Vec<Reading>, DataOutputs<'_>) {
        match self {
            Self::Whole(readings, out, [s, symbols]) => {
                let (row, rows) = (user * *symbols + *s, readings.len());
                (&mut readings[row], out.part(row, rows))
            }
            Self::Apart(own) => {
                let (readings, out) = &mut own[user];
                (readings, out.part(0, 1))
            }
        }
    }
}

impl Detector<'_> {
    /// Runs `work` on each of the slot's symbols, with no readings yet. Says whether all were sound.
    pub(super) fn for_each_symbol(
        &self,
        Desk { tile, spreader, readings, .. }: &mut Desk,
        out: &mut DataOutputs,
        work: impl Fn(usize, (&mut Tile, &mut Spreader), &mut Rows) -> bool + Sync,
    ) -> bool {
        let (symbols, rows) = (self.grid.symbols(), readings.len());
        readings.iter_mut().for_each(Vec::clear);
        if !self.slot.is_parallel() {
            return (0..symbols)
                .all(|s| work(s, (tile, spreader), &mut Rows::Whole(readings, out, [s, symbols])));
        }
        let mut all = Vec::from_iter((0..symbols).map(|_| Vec::new()));
        for (row, own) in readings.iter_mut().zip(out.parts(rows)).enumerate() {
            all[row % symbols].push(own);
        }
        let all = all.into_par_iter().enumerate().with_max_len(1);
        all.all(|(s, own)| {
            work(s, (&mut self.tile(), &mut Spreader::default()), &mut Rows::Apart(own))
        })
    }
}
