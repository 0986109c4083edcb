//! Each user's pilots as *combs*: stretches of the band on which they repeat, as do those of all who share its elements.
//!
//! A comb falls into *strands*, each of which has one pilot in every period of one symbol. A user who shares them adds its channel to
//! each strand with a constant factor. A *burst* is a set of strands whose factors sum to zero, which is what a cover code does.

use std::ops::Range;

use qchest_core::{
    Complex32,
    internal::{refill, restart},
};
use qchest_wideband::{LEAST_PIECE, MOST_BURSTS, PilotSymbols, hole};

/// A period has at most so many pilots in one symbol, which is the most cyclic shifts in LTE and NR.
const MOST_PILOTS_IN_A_PERIOD: usize = 12;
/// Two factors are the same, and a sum of them is zero, within this share of their power.
const SAME_WITHIN: f32 = 1e-4;

#[derive(Clone, Copy)]
pub(super) struct Strand {
    /// Its symbol's place among those with pilots, and its time in symbols.
    pub(super) row: usize,
    pub(super) time: f32,
    /// Its first subcarrier, and the number of its pilots.
    pub(super) first: usize,
    pub(super) count: usize,
    pub(super) burst: usize,
    /// Where its (count, N) looks start, if they are not read off the slot.
    pub(super) given: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Comb {
    pub(super) user: usize,
    /// Its period in subcarriers.
    pub(super) gap: usize,
    /// Burst by burst.
    pub(super) strands: Range<usize>,
    /// The subcarriers from its first pilot to its last, and those that it speaks for.
    pub(super) span: Range<usize>,
    pub(super) band: Range<usize>,
    /// The noise of looks that are given, over that of an element.
    pub(super) given_gain: f32,
    /// The mean square by which each of those is off the line through its neighbours.
    pub(super) roughness: f32,
    /// Whether its pilots are much like those of other users.
    pub(super) is_confused: bool,
}

/// What is left of a user's pilots in one symbol.
struct Row {
    row: usize,
    places: Range<usize>,
    /// The longest gap that is no hole.
    hole: usize,
    /// Whether it is part of the comb at hand.
    is_present: bool,
}

/// Those of a slot, user by user and from the lowest subcarrier up.
#[derive(Default)]
pub(super) struct Combs {
    pub(super) all: Vec<Comb>,
    pub(super) strands: Vec<Strand>,
    /// The users whose pilots are no combs.
    pub(super) irregular: Vec<usize>,
    /// (U, P, F) bits that say where the pilots are.
    masks: Vec<u64>,
    /// For the user at hand: the subcarriers of its pilots, its rows, and those who share its elements.
    places: Vec<usize>,
    rows: Vec<Row>,
    partners: Vec<Partner>,
}

struct Partner {
    user: usize,
    /// Of its factors in the burst at hand, and of their powers.
    sum: Complex32,
    power: f32,
}

impl Combs {
    /// Finds those of some pilots.
    pub(super) fn find(&mut self, pilots: &PilotSymbols) {
        let (users, rows, subcarriers) =
            (pilots.users(), pilots.symbols().len(), pilots.subcarriers());
        let most = users * subcarriers.div_ceil(LEAST_PIECE);
        restart(&mut self.all, most);
        restart(&mut self.strands, rows * (most + users * MOST_PILOTS_IN_A_PERIOD));
        restart(&mut self.irregular, users);
        let word = |some: &[Complex32]| {
            some.iter()
                .rev()
                .fold(0, |word, x| word << 1 | u64::from((x.re != 0.0) | (x.im != 0.0)))
        };
        let of_user = |user: usize| pilots.of_user(user).chunks_exact(subcarriers);
        refill(
            &mut self.masks,
            (0..users).flat_map(of_user).flat_map(|row| row.chunks(64).map(word)),
        );
        for user in 0..users {
            let before = (self.all.len(), self.strands.len());
            self.start(pilots, user);
            while self.rows.iter().any(|row| !row.places.is_empty()) {
                if self.add_next(pilots, user).is_none() {
                    self.all.truncate(before.0);
                    self.strands.truncate(before.1);
                    self.irregular.push(user);
                    break;
                }
            }
        }
    }

    /// Whether nobody has a pilot on an element.
    pub(super) fn is_free(&self, pilots: &PilotSymbols, row: usize, f: usize) -> bool {
        (0..pilots.users()).all(|user| !self.has_pilot(pilots, [user, row, f]))
    }

    fn has_pilot(&self, pilots: &PilotSymbols, [user, row, f]: [usize; 3]) -> bool {
        let words = pilots.subcarriers().div_ceil(64);
        self.masks[(user * pilots.symbols().len() + row) * words + f / 64] >> (f % 64) & 1 == 1
    }

    /// Lists a user's pilots and its partners.
    fn start(&mut self, pilots: &PilotSymbols, user: usize) {
        let Self { masks, places, rows, partners, .. } = self;
        let of_user = |user: usize| {
            &masks[user * masks.len() / pilots.users()..][..masks.len() / pilots.users()]
        };
        let shares = |&other: &usize| {
            other != user && of_user(user).iter().zip(of_user(other)).any(|(a, b)| a & b != 0)
        };
        restart(partners, pilots.users());
        partners.extend((0..pilots.users()).filter(shares).map(|user| Partner {
            user,
            sum: Complex32::ZERO,
            power: 0.0,
        }));
        restart(places, pilots.elements());
        restart(rows, pilots.symbols().len());
        for (row, words) in
            of_user(user).chunks_exact(pilots.subcarriers().div_ceil(64)).enumerate()
        {
            let start = places.len();
            for (index, mut word) in words.iter().copied().enumerate() {
                while word != 0 {
                    places.push(64 * index + word.trailing_zeros() as usize);
                    word &= word - 1;
                }
            }
            let least = places[start..].windows(2).map(|pair| pair[1] - pair[0]).min();
            rows.push(Row {
                row,
                places: start..places.len(),
                hole: hole(least.unwrap_or(0)),
                is_present: false,
            });
        }
    }

    /// The period with which a row's next pilots repeat the longest below a `border`, and the subcarrier at which that ends.
    fn period(
        &self,
        pilots: &PilotSymbols,
        user: usize,
        row: &Row,
        border: usize,
    ) -> Option<[usize; 2]> {
        let places = &self.places[row.places.clone()];
        let places = &places[..places.partition_point(|&f| f < border)];
        let of = |user: usize| &pilots.of_user(user)[row.row * pilots.subcarriers()..];
        let repeats = |f: usize, g: usize| {
            self.partners.iter().all(|other| {
                let (a, b) = (of(other.user)[f] * of(user)[g], of(other.user)[g] * of(user)[f]);
                (a - b).norm_sqr() <= SAME_WITHIN * (a.norm_sqr() + b.norm_sqr())
            })
        };
        let whole = places
            .windows(2)
            .position(|pair| pair[1] - pair[0] > row.hole)
            .map_or(places.len(), |last| last + 1);
        let (mut most, mut best) = (0, None);
        for each in 1..=MOST_PILOTS_IN_A_PERIOD.min(whole / 2) {
            if most + each >= whole {
                break;
            }
            let (period, pairs) =
                (places[each] - places[0], places.iter().zip(&places[each..whole]));
            let count = pairs.take_while(|&(&f, &g)| g - f == period && repeats(f, g)).count();
            if count >= each && count > most {
                let next = places.get(count + each).copied().unwrap_or(usize::MAX);
                (most, best) = (count, Some([period, next.min(places[count] + period)]));
            }
        }
        best
    }

    /// Adds the user's next comb, if its next pilots are one.
    fn add_next(&mut self, pilots: &PilotSymbols, user: usize) -> Option<()> {
        let next = |row: &Row| self.places[row.places.clone()].first().copied();
        let start = self.rows.iter().filter_map(next).min()?;
        let group = pilots.frame().group_of(start);
        let border = group.end.min(pilots.subcarriers());
        let (mut gap, mut end) = (1, border);
        for index in 0..self.rows.len() {
            let row = &self.rows[index];
            let Some(&first) = self.places[row.places.clone()].first().filter(|&&f| f < border)
            else {
                continue;
            };
            let [period, until] = self.period(pilots, user, row, border)?;
            self.rows[index].is_present = first < start + period;
            if first < start + period {
                (gap, end) = (
                    (1..=period).map(|times| times * gap).find(|all| all % period == 0)?,
                    end.min(until),
                );
            } else {
                end = end.min(first);
            }
        }
        let strands = self.add_strands(pilots, user, gap, start..end)?;
        let last = self.strands[strands.clone()]
            .iter()
            .map(|own| own.first + (own.count - 1) * gap)
            .max()?;

        // It reaches past its outer pilots by its longest gap, and meets a neighbour half-way.
        let rows = || self.rows.iter().filter(|row| row.is_present);
        let (mut reach, mut empty) = (0, 0);
        for f in start..end.min(start + gap) {
            empty = if rows().any(|row| self.has_pilot(pilots, [user, row.row, f])) {
                0
            } else {
                empty + 1
            };
            reach = reach.max(empty);
        }
        let mut band = start.saturating_sub(reach).max(group.start)..border.min(last + 1 + reach);
        if let Some(before) = self
            .all
            .last_mut()
            .filter(|own| own.user == user && own.span.end > group.start)
            .filter(|own| start - own.span.end < hole(reach + 1))
        {
            band.start = before.span.end.midpoint(start);
            before.band.end = band.start;
        }
        self.rows.iter_mut().for_each(|row| row.is_present = false);
        self.all.push(Comb {
            user,
            gap,
            strands,
            span: start..last + 1,
            band,
            given_gain: 0.0,
            roughness: 0.0,
            is_confused: false,
        });
        Some(())
    }

    /// Adds those of the rows that are present on these subcarriers, if they make up bursts.
    fn add_strands(
        &mut self,
        pilots: &PilotSymbols,
        user: usize,
        gap: usize,
        band: Range<usize>,
    ) -> Option<Range<usize>> {
        let Self { strands, places, rows, partners, .. } = self;
        let least_rows = rows.iter().filter(|row| row.is_present).count().div_ceil(MOST_BURSTS);
        let (before, mut burst, mut taken, mut cancels) = (strands.len(), 0, 0, true);
        for Row { row, places: own, .. } in rows.iter_mut().filter(|row| row.is_present) {
            let (all, time) =
                (&places[own.clone()], pilots.frame().time(pilots.symbols()[*row]) as f32);
            for &first in all.iter().take_while(|&&f| f < band.end.min(all[0] + gap)) {
                strands.push(Strand {
                    row: *row,
                    time,
                    first,
                    count: (band.end - first).div_ceil(gap),
                    burst,
                    given: None,
                });
                let pilot = |user: usize| pilots.of_user(user)[*row * pilots.subcarriers() + first];
                for other in partners.iter_mut() {
                    let factor = pilot(other.user) / pilot(user);
                    (other.sum, other.power) =
                        (other.sum + factor, other.power + factor.norm_sqr());
                }
            }
            own.start += all.partition_point(|&f| f < band.end);
            cancels =
                partners.iter().all(|other| other.sum.norm_sqr() <= SAME_WITHIN * other.power);
            taken += 1;
            if cancels
                && taken >= least_rows
                && strands.last().is_some_and(|last| last.burst == burst)
                && strands.len() > before
            {
                (burst, taken) = (burst + 1, 0);
            }
        }
        cancels.then_some(before..strands.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each comb's user, period, band, and strands in each burst; and the users who have none.
    fn found(
        shape: [usize; 3],
        pilot: impl Fn(usize, usize, usize) -> f32,
    ) -> (Vec<String>, Vec<usize>) {
        let [users, symbols, subcarriers] = shape;
        let scrambled = |at: usize| {
            let (s, f) = (at / subcarriers % symbols, at % subcarriers);
            Complex32::cis((f * f + s) as f32) * pilot(at / subcarriers / symbols, s, f)
        };
        let mut combs = Combs::default();
        combs.find(&PilotSymbols::new(
            shape,
            &Vec::from_iter((0..users * symbols * subcarriers).map(scrambled)),
        ));
        let line = |comb: &Comb| {
            let bursts = combs.strands[comb.strands.clone()].chunk_by(|a, b| a.burst == b.burst);
            format!(
                "{} {} {:?} {:?}",
                comb.user,
                comb.gap,
                comb.band,
                Vec::from_iter(bursts.map(<[_]>::len))
            )
        };
        (combs.all.iter().map(line).collect(), combs.irregular)
    }

    fn sign(odd: usize) -> f32 {
        1.0 - 2.0 * (odd % 2) as f32
    }

    #[test]
    fn cover_codes_set_the_period_and_the_bursts() {
        let over_frequency = found([2, 2, 24], |u, _, f| f32::from(f % 6 < 2) * sign(u * f));
        assert_eq!(over_frequency.0, ["0 6 0..24 [2, 2]", "1 6 0..24 [2, 2]"]);
        let over_time = found([2, 4, 24], |u, s, f| f32::from(f % 2 == 1) * sign(u * s));
        assert_eq!(over_time.0, ["0 2 0..24 [2, 2]", "1 2 0..24 [2, 2]"]);
        let staggered = found([1, 3, 24], |_, s, f| f32::from(f % 6 == s % 2 * 3));
        assert_eq!(staggered.0, ["0 6 0..24 [1, 1, 1]"]);
    }

    #[test]
    fn a_comb_ends_at_a_hole_at_a_null_and_where_a_partner_starts() {
        let broken = found([1, 1, 96], |_, _, f| f32::from(f != 12 && !(24..72).contains(&f)));
        assert_eq!(broken.0, ["0 1 0..12 [1]", "0 1 12..24 [1]", "0 1 72..96 [1]"]);
        let in_part =
            found([2, 1, 48], |u, _, f| f32::from(f % 2 == 0 && f >= 24 * u) * sign(u * (f / 2)));
        assert_eq!(in_part.0, ["0 2 0..23 [1]", "0 4 23..48 [2]", "1 4 23..48 [2]"]);
    }

    #[test]
    fn random_places_and_like_pilots_are_no_combs() {
        assert_eq!(found([1, 1, 64], |_, _, f| f32::from(f * f % 67 < 20)), (vec![], vec![0]));
        assert_eq!(found([2, 2, 24], |_, _, _| 1.0), (vec![], vec![0, 1]));
    }
}
