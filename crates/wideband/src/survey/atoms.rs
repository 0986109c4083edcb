//! The paths that a region's pilots can tell apart.
//!
//! An *atom* is one user's pilots, turned by one delay on a fine grid. All their inner products come from FFTs.

use std::ops::Range;

use qchest_core::{
    Complex64, Geometry, Result,
    internal::{Dft, Table, check, widen},
};

use crate::{PilotSymbols, Region};

/// The grid has two steps to each tap and so many more, which makes it finer for a few resource blocks.
const EXTRA_STEPS: usize = 96;
/// Its size is a multiple of this, so that the usual combs repeat on it.
const SIZE_MULTIPLE: usize = 48;
/// Two atoms with this squared correlation are aliases. NR's DMRS of type 2 has 0.75.
const ALIAS_LIKENESS: f64 = 0.64;
/// A comb that slips by a subcarrier, as Sionna's does at DC, has aliases that are spread over so many taps to either side.
const ALIAS_SPREAD_TAPS: f64 = 2.0;
/// This share of the unambiguous delays lies before zero, or before the strongest path: echoes come late.
const EARLY_SHARE: f64 = 0.3;
/// A lone user's zone may instead start at one of so many places, if the power there is the next factor lower.
const CUTS: i64 = 16;
const EMPTIER_BY: f64 = 5.0;
/// The DC subcarrier is set aside if a symbol has at least so many pilots on average.
const LEAST_PILOTS_WITHOUT_DC: usize = 5;

/// Bursts whose atoms have the same inner products.
pub(super) struct Class {
    /// Each burst's rows among the region's elements.
    pub(super) bursts: Vec<Range<usize>>,
    /// For each pair of users, by the difference of their steps.
    gram: Vec<Vec<Complex64>>,
}

pub(super) struct Atoms<'a> {
    pub(super) pilots: &'a PilotSymbols,
    pub(super) region: &'a Region,
    /// So many steps make a symbol.
    pub(super) size: usize,
    dft: Dft<f64>,
    /// A DC offset may lie there, so that subcarrier has no say.
    dc: Option<usize>,
    pub(super) classes: Vec<Class>,
    /// The steps that each user's paths are sought among.
    pub(super) zones: Vec<Range<i64>>,
}

impl<'a> Atoms<'a> {
    /// For (P·F, N) observations.
    pub(super) fn new(
        pilots: &'a PilotSymbols,
        region: &'a Region,
        values: &Table,
    ) -> Result<Self> {
        let (users, bursts) = (region.users.len(), region.bursts(pilots));
        let size = (2 * region.band.len() + EXTRA_STEPS).next_multiple_of(SIZE_MULTIPLE);
        check::memory(
            "the survey",
            16.0 * (bursts.len() * users * (users + 2 * values.columns())) as f64 * size as f64,
        )?;
        let symbols =
            region.elements.chunk_by(|&a, &b| pilots.symbol(a) == pilots.symbol(b)).count();
        let mut atoms = Self {
            pilots,
            region,
            size,
            dft: Dft::new(Geometry::signal(size)),
            dc: (region.elements.len() >= LEAST_PILOTS_WITHOUT_DC * symbols)
                .then_some(pilots.subcarriers() / 2),
            classes: Vec::new(),
            zones: Vec::new(),
        };
        for burst in bursts {
            let of_pair = |pair: usize| {
                let other = pilots.of_user(region.users[pair % users]);
                atoms.products(pair / users, &burst, |element| widen(other[element]))
            };
            let gram: Vec<_> = (0..users * users).map(of_pair).collect();
            let tolerance =
                1e-12 * (0..users).map(|user| gram[user * (users + 1)][0].norm_sqr()).sum::<f64>();
            let is_same = |class: &&mut Class| {
                class
                    .gram
                    .iter()
                    .flatten()
                    .zip(gram.iter().flatten())
                    .all(|(a, b)| (a - b).norm_sqr() <= tolerance)
            };
            match atoms.classes.iter_mut().find(is_same) {
                Some(class) => class.bursts.push(burst),
                None => atoms.classes.push(Class { bursts: vec![burst], gram }),
            }
        }
        atoms.zones = (0..users).map(|user| atoms.zone(user)).collect();
        if users == 1 {
            atoms.zones[0] = atoms.around_paths(values);
        }
        Ok(atoms)
    }

    /// Whether a row of the region has a say.
    pub(super) fn counts(&self, row: usize) -> bool {
        Some(self.pilots.subcarrier(self.region.elements[row])) != self.dc
    }

    /// The steps in the time that the band resolves.
    pub(super) fn steps_per_tap(&self) -> f64 {
        self.size as f64 / self.region.band.len() as f64
    }

    /// The place of a step in a list over the whole grid.
    pub(super) fn index(&self, step: i64) -> usize {
        step.rem_euclid(self.size as i64) as usize
    }

    /// An atom's value on a row of the region.
    pub(super) fn value(&self, user: usize, step: i64, row: usize) -> Complex64 {
        let element = self.region.elements[row];
        let turns = (self.pilots.subcarrier(element) - self.region.band.start) as f64 * step as f64
            / self.size as f64;
        widen(self.pilots.of_user(self.region.users[user])[element])
            * Complex64::cis(-std::f64::consts::TAU * turns)
    }

    /// The inner products of all atoms of the region's `user` with a signal on a burst's elements.
    pub(super) fn products(
        &mut self,
        user: usize,
        burst: &Range<usize>,
        signal: impl Fn(usize) -> Complex64,
    ) -> Vec<Complex64> {
        let (mut line, own) =
            (vec![Complex64::ZERO; self.size], self.pilots.of_user(self.region.users[user]));
        for element in
            burst.clone().filter(|&row| self.counts(row)).map(|row| self.region.elements[row])
        {
            line[self.pilots.subcarrier(element) - self.region.band.start] +=
                widen(own[element]).conj() * signal(element);
        }
        self.dft.inverse(&mut line);
        line
    }

    /// The channel along the band of paths at these steps, with these gains.
    pub(super) fn channel(
        &mut self,
        paths: impl Iterator<Item = (i64, Complex64)>,
    ) -> Vec<Complex64> {
        let mut line = vec![Complex64::ZERO; self.size];
        paths.for_each(|(step, gain)| line[self.index(step)] += gain);
        self.dft.forward(&mut line);
        line
    }

    /// The inner products of two users' atoms in a class, by the index of the first one's step less the second one's.
    pub(super) fn gram(&self, class: usize, first: usize, second: usize) -> &[Complex64] {
        &self.classes[class].gram[first * self.region.users.len() + second]
    }

    /// The energy of a user's atoms in a class.
    pub(super) fn energy(&self, class: usize, user: usize) -> f64 {
        self.gram(class, user, user)[0].re
    }

    /// As many steps around zero as have no alias among a user's own atoms, or among another's.
    fn zone(&self, user: usize) -> Range<i64> {
        let classes = || 0..self.classes.len();
        let nearest_alias = |other: usize| {
            let most: f64 =
                classes().map(|class| self.energy(class, user) * self.energy(class, other)).sum();
            let between = |second: usize, lag: i64| {
                classes()
                    .map(|class| self.gram(class, user, second)[self.index(lag)].norm_sqr())
                    .sum::<f64>()
            };
            let likeness = |lag: i64| between(other, lag);
            let spread = (ALIAS_SPREAD_TAPS * self.steps_per_tap()) as i64;
            let around = |second: usize, lag: i64| {
                (lag - spread..=lag + spread).map(|near| between(second, near)).sum::<f64>()
            };
            let most_around = most * around(user, 0) / between(user, 0);
            let is_alias = |lag: i64| {
                let own = likeness(lag);
                // The side lobes of a plain alias are none themselves.
                let is_spread = || {
                    lag.abs() > 2 * spread
                        && (lag - spread..=lag + spread).all(|near| likeness(near) < 2.0 * own)
                        && around(other, lag) > ALIAS_LIKENESS * most_around
                };
                own > likeness(lag - 1)
                    && own >= likeness(lag + 1)
                    && (own > ALIAS_LIKENESS * most || is_spread())
            };
            let first = (0.5 * self.steps_per_tap()).ceil() as i64;
            (first..=self.size as i64 / 2).find(|&lag| is_alias(lag) || is_alias(-lag))
        };
        let length = (0..self.region.users.len())
            .filter_map(nearest_alias)
            .min()
            .unwrap_or(self.size as i64);
        let first = -(EARLY_SHARE * length as f64) as i64;
        first..first + length
    }

    /// A lone user's zone, moved to its strongest path. That is taken as near to zero as its aliases allow.
    fn around_paths(&mut self, values: &Table) -> Range<i64> {
        let mut powers = vec![0.0; self.size];
        let bursts: Vec<_> = self.classes.iter().flat_map(|class| class.bursts.clone()).collect();
        for burst in &bursts {
            for n in 0..values.columns() {
                let products = self.products(0, burst, |element| widen(values.row(element)[n]));
                powers
                    .iter_mut()
                    .zip(products)
                    .for_each(|(sum, product)| *sum += product.norm_sqr());
            }
        }
        let length = self.zones[0].end - self.zones[0].start;
        let steps = -length / 2..length - length / 2;
        let power = |step: i64| powers[self.index(step)];
        let strongest = steps.max_by(|&a, &b| power(a).total_cmp(&power(b))).unwrap_or(0);
        // The zone must not cut through paths.
        let (usual, reach) = (strongest + self.zones[0].start, length / CUTS);
        let at_cut = |cut: i64| (cut - reach..=cut + reach).map(power).sum::<f64>();
        let cuts = (1..CUTS).map(|index| strongest - index * length / CUTS);
        let emptiest = cuts.min_by(|&a, &b| at_cut(a).total_cmp(&at_cut(b))).unwrap_or(usual);
        let first = if at_cut(usual) > EMPTIER_BY * at_cut(emptiest) { emptiest } else { usual };
        first..first + length
    }
}
