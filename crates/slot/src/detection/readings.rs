//! A slot's symbol estimates, kept so that they can be held against their constellation before they are used.

use qchest_core::internal::LANES;
use qchest_detect::internal::{Evidence, Pairs, ROUNDS, Reals, Sample, Tile, write_llrs};
use rayon::prelude::*;

use super::detector::{Detector, Observed};
use crate::follow::{Course, Sent, levels, take_spurs};

/// To follow a slot, about so many tiles of each symbol are read, but at least every so many.
const TILES_TO_FOLLOW: usize = 8;
const MOST_STRIDE: usize = 3;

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
    /// Writes about so many `samples` of the data, from tiles all over a symbol.
    pub(crate) fn sample(readings: &[Self], most: usize, samples: &mut Vec<Sample>) {
        samples.clear();
        let count = readings.len().min(most.div_ceil(LANES));
        for own in (0..count).map(|index| &readings[(2 * index + 1) * readings.len() / (2 * count)])
        {
            Sample::gather(&own.evidence, own.is_data, samples);
        }
    }
}

impl Detector<'_> {
    /// For each user and each symbol of the slot, the readings of every so many tiles after they are `settled`.
    fn readings(
        &self,
        observed: &Observed,
        stride: usize,
        settled: impl Fn(&mut Tile) + Sync,
    ) -> Vec<Vec<Vec<Reading>>> {
        let of_symbol = |symbol: usize| {
            let (mut tile, mut readings) = (Tile::default(), vec![Vec::new(); self.users.len()]);
            for (place, band) in self.bands().enumerate() {
                // Tracking pilots are too few to leave any out.
                if !(place + symbol).is_multiple_of(stride)
                    && !self.has_tracking_pilots(self.symbols[symbol], band)
                {
                    continue;
                }
                self.begin(observed, (symbol, place), None, &mut tile);
                settled(&mut tile);
                for sender in tile.senders.iter() {
                    let evidence = sender
                        .evidence
                        .times(self.users[sender.user].trust)
                        .blurred(sender.scatter);
                    readings[sender.user].push(Reading {
                        tile: place,
                        evidence,
                        is_data: sender.is_data,
                        pilot: sender.pilot,
                    });
                }
            }
            readings
        };
        let found: Vec<_> =
            (0..self.symbols.len()).into_par_iter().with_max_len(1).map(of_symbol).collect();
        let mut all = vec![vec![Vec::new(); self.grid.symbols()]; self.users.len()];
        for (&s, of_users) in self.symbols.iter().zip(found) {
            all.iter_mut().zip(of_users).for_each(|(all, own)| all[s] = own);
        }
        all
    }

    fn has_tracking_pilots(&self, s: usize, band: std::ops::Range<usize>) -> bool {
        let has_any =
            |user: usize| self.grid.row(user, s).0[band.clone()].iter().any(|x| x.norm_sqr() > 0.0);
        self.anchors.pilot_symbols().symbols().binary_search(&s).is_err()
            && (0..self.users.len()).any(has_any)
    }

    /// What the linear estimates show between the pilots. The detector's own course must be steady.
    pub(crate) fn follow(&self, observed: &Observed) -> Course {
        let stride = (self.bands().count() / TILES_TO_FOLLOW).clamp(1, MOST_STRIDE);
        let users = self
            .readings(observed, stride, Tile::equalise)
            .into_iter()
            .zip(&self.users)
            .enumerate();
        let distortion = 1.0 - self.white_noise().max(f32::MIN_POSITIVE) / observed.noises[0];
        let sent = users.map(|(index, (readings, user))| Sent {
            constellation: &user.constellation,
            // A user who is not found has no channel to hold its data against.
            readings: if self.survey.users[index].active {
                readings
            } else {
                vec![Vec::new(); readings.len()]
            },
            anchors: self.anchors.pilot_symbols().symbols_of(index),
            antennas: self.antennas(),
            distortion: distortion.max(0.0),
        });
        Course::new(sent.collect(), self.grid.subcarriers())
    }

    /// Writes the (U, S, F, B) LLRs, each without its own prior. It starts
    /// afresh: sites that have settled behind ADCs would be too sure.
    pub(crate) fn write_llrs(&self, observed: &Observed, llrs: &mut [f32]) {
        let all = self.readings(observed, 1, |tile| tile.iterate(&self.users, ROUNDS, false));
        let (bits, subcarriers) = (self.data.bits, self.grid.subcarriers());
        let of_user = |(user, (mut symbols, llrs)): (usize, (Vec<Vec<Reading>>, &mut [f32]))| {
            let constellation = &self.users[user].constellation;
            take_spurs(constellation, &mut symbols);
            let levels = levels(constellation, &symbols);
            let rows =
                llrs.par_chunks_mut(subcarriers * bits).zip(&symbols).zip(&levels).enumerate();
            rows.for_each_with(Vec::new(), |priors, (s, ((llrs, readings), level))| {
                llrs.fill(0.0);
                for Reading { tile, evidence, is_data, .. } in
                    readings.iter().filter(|own| own.is_data.is_any_positive())
                {
                    let first = tile * LANES;
                    self.load_priors(
                        user,
                        (user * self.grid.symbols() + s) * subcarriers + first,
                        is_data,
                        priors,
                    );
                    let evidence =
                        evidence.times(level.factor.recip()).blurred(level.size_variance);
                    let found = constellation
                        .llrs(&evidence.behind(Pairs::splat(level.size.into())), priors);
                    write_llrs(&found, is_data, (&mut llrs[first * bits..], bits));
                }
            });
        };
        all.into_par_iter()
            .zip(llrs.par_chunks_mut(self.grid.symbols() * subcarriers * bits))
            .enumerate()
            .for_each(of_user);
    }
}
