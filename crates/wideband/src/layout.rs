//! How a slot's pilots fall apart into independent problems.

use std::ops::Range;

use qchest_core::{
    Complex64,
    internal::{
        RESOURCE_BLOCK,
        linalg::{self, Cholesky},
        widen,
    },
};

use crate::PilotSymbols;

/// A gap of more subcarriers than a resource block has is a hole in an allocation. Among sparse pilots, a hole is also so many
/// times their median gap. Random ones seldom get there.
const HOLE_IN_GAPS: usize = 6;
/// An allocation is taken whole if holes make up at most this share of it. More would bring side lobes near the main one.
const MOST_HOLE_SHARE: f64 = 0.25;
/// An allocation reaches past its outer pilots by its longest gap, but by at most so many times the upper quartile of its
/// gaps, so that a few null carriers do not count.
const MOST_REACH_IN_GAPS: usize = 3;
/// Edges of allocations that are fewer subcarriers apart are one edge.
pub const LEAST_PIECE: usize = 6;
/// Pilots cannot be told from others if this share of their energy is a mix of those.
pub(crate) const MOST_LIKENESS: f64 = 0.5;
/// So many users on one element are told apart by their delays, as with NR's cover codes over frequency.
const USERS_PER_SYMBOL: usize = 2;
/// Fewer subcarriers than this show next to nothing of the delays.
const LEAST_SUBCARRIERS: usize = 4;

/// The time that it takes to weigh a motion grows with the cube of the bursts.
pub const MOST_BURSTS: usize = 48;

/// Users who share elements, on a stretch of the band where that does not change.
#[derive(Debug, Clone)]
pub struct Region {
    /// In order.
    pub users: Vec<usize>,
    /// The subcarriers that their pilots speak for.
    pub band: Range<usize>,
    /// Those with their pilots, in order.
    pub elements: Vec<usize>,
}

impl Region {
    /// The sets of users who share elements, each on the whole band.
    pub fn of_whole_band(pilots: &PilotSymbols) -> Vec<Self> {
        let mut sets: Vec<usize> = (0..pilots.users()).collect();
        for element in (0..pilots.elements()).take_while(|_| pilots.users() > 1) {
            let mut senders = (0..pilots.users()).filter(|&user| pilots.sends(user, element));
            let Some(first) = senders.next() else { continue };
            for other in senders {
                let (kept, joined) = (sets[first], sets[other]);
                if kept != joined {
                    sets.iter_mut().filter(|set| **set == joined).for_each(|set| *set = kept);
                }
            }
        }
        let all: Vec<usize> = (0..pilots.elements()).collect();
        let of_set = |set: usize| {
            let users: Vec<usize> = (0..sets.len()).filter(|&user| sets[user] == set).collect();
            Self::new(pilots, &users, 0..pilots.subcarriers(), &all)
        };
        (0..sets.len()).filter(|set| sets.contains(set)).filter_map(of_set).collect()
    }

    /// Those sets, cut at the edges of their users' allocations and of any precoding groups. Within a group, neighbours may overlap by a
    /// gap between pilots.
    pub(crate) fn of_allocations(pilots: &PilotSymbols) -> Vec<Self> {
        let pieces =
            Self::of_whole_band(pilots).into_iter().flat_map(|set| set.cut_at_edges(pilots));
        pieces.flat_map(|piece| piece.cut_at_groups(pilots)).collect()
    }

    fn cut_at_groups(self, pilots: &PilotSymbols) -> Vec<Self> {
        let group = |f: usize| (f < self.band.end).then(|| pilots.frame().group_of(f));
        match pilots.frame().group {
            Some(_) => std::iter::successors(group(self.band.start), |own| group(own.end))
                .filter_map(|band| self.within(pilots, band))
                .collect(),
            None => vec![self],
        }
    }

    fn cut_at_edges(&self, pilots: &PilotSymbols) -> Vec<Self> {
        let (mut edges, mut reach) = (Vec::new(), 0);
        for &user in &self.users {
            let own = distinct(
                pilots,
                self.elements.iter().filter(|&&element| pilots.sends(user, element)),
            );
            let (hole, own_reach) = hole_and_reach(&own);
            add_edges(&own, hole, &mut edges);
            reach = reach.max(own_reach);
        }
        edges.sort_unstable();
        let last = edges[edges.len() - 1];
        edges.dedup_by(|next, kept| *next - *kept < LEAST_PIECE);
        edges.truncate(edges.len().max(2) - 1);
        edges.push(last);
        let with_reach = |piece: Self| {
            let own = distinct(pilots, piece.elements.iter());
            let end = pilots.subcarriers().min(own[own.len() - 1] + 1 + reach);
            Self { band: own[0].saturating_sub(reach)..end, ..piece }
        };
        edges
            .windows(2)
            .filter_map(|pair| self.within(pilots, pair[0]..pair[1]))
            .map(with_reach)
            .collect()
    }

    fn new(
        pilots: &PilotSymbols,
        users: &[usize],
        band: Range<usize>,
        among: &[usize],
    ) -> Option<Self> {
        let mut elements = Vec::with_capacity(among.len().min(band.len() * pilots.symbols().len()));
        for start in (0..pilots.elements()).step_by(pilots.subcarriers()) {
            let [first, end] = [band.start, band.end]
                .map(|edge| among.partition_point(|&element| element < start + edge));
            let is_own = |&&element: &&usize| users.iter().any(|&user| pilots.sends(user, element));
            elements.extend(among[first..end.max(first)].iter().filter(is_own));
        }
        let sends = |&user: &usize| elements.iter().any(|&element| pilots.sends(user, element));
        let users: Vec<usize> = users.iter().copied().filter(sends).collect();
        (!users.is_empty()).then_some(Self { users, band, elements })
    }

    /// What lies on these subcarriers, if anything.
    pub fn within(&self, pilots: &PilotSymbols, band: Range<usize>) -> Option<Self> {
        Self::new(
            pilots,
            &self.users,
            band.start.max(self.band.start)..band.end.min(self.band.end),
            &self.elements,
        )
    }

    /// Takes in the few guard carriers that may lie between it and either edge of the grid.
    pub fn reach_edges(&mut self, pilots: &PilotSymbols) {
        if self.band.start < LEAST_PIECE {
            self.band.start = 0;
        }
        if pilots.subcarriers() - self.band.end < LEAST_PIECE {
            self.band.end = pilots.subcarriers();
        }
    }

    /// In so many pieces of about one width.
    pub fn split(&self, pilots: &PilotSymbols, pieces: usize) -> Vec<Self> {
        let edge = |index: usize| self.band.start + index * self.band.len() / pieces;
        (0..pieces).filter_map(|index| self.within(pilots, edge(index)..edge(index + 1))).collect()
    }

    /// Its elements, a symbol at a time.
    pub fn symbols(&self, pilots: &PilotSymbols) -> impl Iterator<Item = &[usize]> {
        self.elements.chunk_by(|&a, &b| pilots.row(a) == pilots.row(b))
    }

    /// The *bursts*, as ranges of its elements: the shortest runs of symbols that tell its users apart and show delays. A long
    /// frame's are joined.
    pub fn bursts(&self, pilots: &PilotSymbols) -> Vec<Range<usize>> {
        let all = self.runs(pilots, LEAST_SUBCARRIERS);
        let joined = |own: &[Range<usize>]| own[0].start..own[own.len() - 1].end;
        all.chunks(all.len().div_ceil(MOST_BURSTS)).map(joined).collect()
    }

    /// The shortest runs of symbols that tell its users apart, on at `least` so many subcarriers if they can.
    pub fn runs(&self, pilots: &PilotSymbols, least: usize) -> Vec<Range<usize>> {
        let (mut bursts, mut start, mut end) = (Vec::new(), 0, 0);
        for symbol in self.symbols(pilots) {
            if end > start && !self.needs(pilots, &self.elements[start..end], symbol, least) {
                bursts.push(start..end);
                start = end;
            }
            end += symbol.len();
        }
        if let Some(last) = bursts.pop_if(|_| self.confuses(pilots, &self.elements[start..end])) {
            start = last.start;
        }
        bursts.push(start..end);
        bursts
    }

    /// Whether a burst of these elements needs those of the `next` symbol too.
    fn needs(&self, pilots: &PilotSymbols, burst: &[usize], next: &[usize], least: usize) -> bool {
        let [first, last] =
            [burst[0], burst[burst.len() - 1]].map(|element| pilots.symbol(element));
        let sent =
            |&user: &usize| burst.iter().filter(|&&element| pilots.sends(user, element)).count();
        let is_crowded = pilots.symbol(next[0]) == last + 1
            && self.users.len() > USERS_PER_SYMBOL
            && self.users.iter().map(sent).sum::<usize>()
                > USERS_PER_SYMBOL * (last + 1 - first) * burst.len();

        // The elements of one symbol are all on different subcarriers.
        let own = if first == last { burst.len() } else { distinct(pilots, burst.iter()).len() };
        let is_narrow = own < least && distinct(pilots, burst.iter().chain(next)).len() > own;
        is_crowded || is_narrow || self.confuses(pilots, burst)
    }

    /// Whether most of some user's pilots on these elements are a mix of the other users'.
    pub fn confuses(&self, pilots: &PilotSymbols, elements: &[usize]) -> bool {
        let inner = |i: usize, j: usize| -> Complex64 {
            let [first, second] = [i, j].map(|at| pilots.of_user(self.users[at]));
            elements.iter().map(|&element| widen(first[element].conj() * second[element])).sum()
        };
        if self.users.len() == 1 {
            return false;
        }
        let gram = linalg::hermitian(self.users.len(), inner);
        let size = |i: usize| gram[(i, i)].re.sqrt().max(f64::MIN_POSITIVE);
        let likeness =
            |i: usize, j: usize| if i == j { 1.0.into() } else { gram[(i, j)] / size(i) / size(j) };
        Cholesky::strict(&linalg::hermitian(self.users.len(), likeness)).is_none_or(|factor| {
            let inverse = factor.inverse();
            (0..self.users.len()).any(|i| inverse[(i, i)].re * (1.0 - MOST_LIKENESS) > 1.0)
        })
    }
}

/// The subcarriers of some elements, in order.
fn distinct<'a>(pilots: &PilotSymbols, elements: impl Iterator<Item = &'a usize>) -> Vec<usize> {
    let mut are_used = vec![false; pilots.subcarriers()];
    elements.for_each(|&element| are_used[pilots.subcarrier(element)] = true);
    (0..are_used.len()).filter(|&f| are_used[f]).collect()
}

/// The longest gap that is no hole, among pilots with this `usual` one.
pub fn hole(usual: usize) -> usize {
    RESOURCE_BLOCK.max(HOLE_IN_GAPS * usual)
}

/// For pilots on these subcarriers: the longest gap that is no hole, and how far they speak for their neighbours.
fn hole_and_reach(subcarriers: &[usize]) -> (usize, usize) {
    let mut gaps: Vec<usize> = subcarriers.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_unstable();
    let Some(median) = gaps.get(gaps.len() / 2) else { return (RESOURCE_BLOCK, 0) };
    let hole = hole(*median);
    gaps.retain(|&gap| gap <= hole);
    (hole, gaps[gaps.len() - 1].min(MOST_REACH_IN_GAPS * gaps[3 * gaps.len() / 4]) - 1)
}

/// Adds the first subcarrier and the one after the last, of each stretch that is taken whole.
fn add_edges(subcarriers: &[usize], hole: usize, edges: &mut Vec<usize>) {
    let (first, end) = (subcarriers[0], subcarriers[subcarriers.len() - 1] + 1);
    let gap = |at: &usize| subcarriers[*at] - subcarriers[at - 1];
    let holes = || (1..subcarriers.len()).filter(|at| gap(at) > hole);
    let is_broken =
        holes().map(|at| gap(&at)).sum::<usize>() as f64 > MOST_HOLE_SHARE * (end - first) as f64;
    match holes().max_by_key(gap).filter(|_| is_broken) {
        Some(at) => [&subcarriers[..at], &subcarriers[at..]]
            .into_iter()
            .for_each(|side| add_edges(side, hole, edges)),
        None => edges.extend([first, end]),
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::Complex32;

    use super::*;

    fn pilots(shape: [usize; 3], pilot: impl Fn(usize, usize, usize) -> f32) -> PilotSymbols {
        let [users, symbols, subcarriers] = shape;
        let at = |at: usize| {
            Complex32::from(pilot(
                at / subcarriers / symbols,
                at / subcarriers % symbols,
                at % subcarriers,
            ))
        };
        PilotSymbols::new(shape, &(0..users * symbols * subcarriers).map(at).collect::<Vec<_>>())
    }

    #[test]
    fn regions_follow_the_allocations() {
        // The first user has two far stretches on the even comb. The others share the odd one, in part.
        let allocations = [&[0..24, 96..120][..], &[0..48, 48..96], &[48..60, 60..72]];
        let grid = pilots([3, 2, 120], |u, _, f| {
            f32::from(f % 2 == u.min(1) && allocations[u].iter().any(|band| band.contains(&f)))
        });
        let found: Vec<_> = Region::of_allocations(&grid)
            .into_iter()
            .map(|region| (region.users, region.band))
            .collect();
        let wanted = [
            (vec![0], 0..24),
            (vec![0], 95..120),
            (vec![1], 0..49),
            (vec![1, 2], 48..73),
            (vec![1], 72..97),
        ];
        assert_eq!(found, wanted);
    }

    #[test]
    fn a_cover_code_over_time_makes_bursts_of_two_symbols() {
        let sign = |odd: bool| if odd { -1.0 } else { 1.0 };
        let over_time = pilots([2, 4, 12], |u, s, _| sign(u * s % 2 == 1));
        let over_frequency = pilots([2, 4, 12], |u, _, f| sign(u * f % 2 == 1));
        let bursts = |grid: &PilotSymbols| Region::of_whole_band(grid)[0].bursts(grid);
        assert_eq!((bursts(&over_time), bursts(&over_frequency).len()), (vec![0..24, 24..48], 4));
    }
}
