//! The paths that a region's pilots can tell apart.
//!
//! An *atom* is one user's pilots, turned by one delay on a fine grid. All their inner products come from FFTs.

use std::ops::Range;

use qchest_core::{
    Complex32, Complex64, Geometry, Result,
    internal::{Dft, Table, check, fast_size, simd, widen},
};
use rayon::prelude::*;

use crate::{PilotSymbols, Region, band_dft::BandDft};

/// The grid has two steps to each tap and so many more, which makes it finer for a few resource blocks.
const EXTRA_STEPS: usize = 96;
/// Its size is a multiple of this, so that the usual combs repeat on it.
const SIZE_MULTIPLE: usize = 48;
/// Bursts are of one class if their pilots' products agree, but for a factor, to this share of their energy.
const CLASS_TOLERANCE: f32 = 1e-12;
/// Two atoms with this squared correlation are aliases. NR's DMRS of type 2 has 0.75.
const ALIAS_LIKENESS: f64 = 0.64;
/// A comb that slips by a subcarrier, as Sionna's does at DC, has aliases that are spread over so many taps to either side.
const ALIAS_SPREAD_TAPS: f64 = 2.0;
/// This share of the unambiguous delays lies before zero, or before the strongest path: echoes come late.
pub const EARLY_SHARE: f64 = 0.3;
/// The DC subcarrier is set aside if a symbol has at least so many pilots on average.
const LEAST_PILOTS_WITHOUT_DC: usize = 5;

/// Bursts whose atoms have the same inner products, but for a factor.
pub(super) struct Class {
    pub(super) bursts: Vec<Burst>,
    /// The first burst's, for each pair of users, by the difference of their steps.
    gram: Vec<Vec<Complex64>>,
    /// What those are the FFTs of.
    pairs: Vec<Complex32>,
}

pub(super) struct Burst {
    /// Among the region's elements.
    pub(super) rows: Range<usize>,
    /// The size of its pilots over those of the class.
    pub(super) amplitude: f64,
    /// For each user, the (N, steps) inner products of the observations with the class's atoms.
    pub(super) products: Vec<Table>,
}

pub(super) struct Atoms<'a> {
    pub(super) pilots: &'a PilotSymbols,
    pub(super) region: &'a Region,
    /// So many steps make a symbol.
    pub(super) size: usize,
    /// A DC offset may lie there, so that subcarrier has no say.
    dc: Option<usize>,
    pub(super) classes: Vec<Class>,
    /// The steps that each user's paths are sought among.
    pub(super) zones: Vec<Range<i64>>,
}

impl<'a> Atoms<'a> {
    /// For (P·F, N) observations in these `bursts`.
    pub(super) fn new(
        pilots: &'a PilotSymbols,
        region: &'a Region,
        values: &Table,
        bursts: Vec<Range<usize>>,
    ) -> Result<Self> {
        let users = region.users.len();
        let size = SIZE_MULTIPLE
            * fast_size((2 * region.band.len() + EXTRA_STEPS).div_ceil(SIZE_MULTIPLE));
        check::memory(
            "the survey",
            16.0 * (bursts.len() * users * (users + 2 * values.columns())) as f64 * size as f64,
        )?;
        let symbols = region.symbols(pilots).count();
        let dc = (region.elements.len() >= LEAST_PILOTS_WITHOUT_DC * symbols)
            .then_some(pilots.subcarriers() / 2);
        let mut atoms = Self { pilots, region, size, dc, classes: Vec::new(), zones: Vec::new() };
        let sorted = Vec::from_iter(bursts.into_iter().map(|rows| (atoms.class_of(&rows), rows)));
        let burst = |((class, amplitude), rows)| (class, atoms.burst(rows, amplitude, values));
        for (class, burst) in sorted.into_par_iter().map(burst).collect::<Vec<_>>() {
            atoms.classes[class].bursts.push(burst);
        }
        atoms.zones = (0..users).map(|user| atoms.zone(user)).collect();
        if users == 1 {
            atoms.zones[0] = atoms.around_strongest();
        }
        Ok(atoms)
    }

    /// Moves a user's zone to start at this delay, and cuts it to at most this length. Both are shares of a symbol.
    pub(super) fn move_zone(&mut self, user: usize, first: f64, most: f64) {
        let [first, most] = [first, most].map(|delay| (delay * self.size as f64).round() as i64);
        let zone = &mut self.zones[user];
        *zone = first..first + (zone.end - zone.start).min(most.max(1));
    }

    /// The same, for other observations.
    pub(super) fn for_values(&self, values: &Table) -> Self {
        let burst = |old: &Burst| self.burst(old.rows.clone(), old.amplitude, values);
        let class = |old: &Class| Class {
            bursts: old.bursts.iter().map(burst).collect(),
            gram: old.gram.clone(),
            pairs: Vec::new(),
        };
        Self {
            classes: self.classes.iter().map(class).collect(),
            zones: self.zones.clone(),
            ..*self
        }
    }

    fn burst(&self, rows: Range<usize>, amplitude: f64, values: &Table) -> Burst {
        let products = (0..self.region.users.len())
            .map(|user| self.products(user, (&rows, amplitude), values))
            .collect();
        Burst { rows, amplitude, products }
    }

    /// The class of a burst, which may be a new one, and its amplitude there.
    fn class_of(&mut self, rows: &Range<usize>) -> (usize, f64) {
        let (users, width) = (&self.region.users, self.region.band.len());
        let mut pairs = vec![Complex32::ZERO; users.len().pow(2) * width];
        for (pair, line) in pairs.chunks_exact_mut(width).enumerate() {
            let [first, second] = [pair / users.len(), pair % users.len()]
                .map(|user| self.pilots.of_user(users[user]));
            self.places(rows)
                .for_each(|(element, f)| line[f] += first[element].conj() * second[element]);
        }
        let own: &[f32] = bytemuck::cast_slice(&pairs);
        let energy = simd::dot(own, own);
        for (index, class) in self.classes.iter().enumerate() {
            let other: &[f32] = bytemuck::cast_slice(&class.pairs);
            let factor = (energy / simd::dot(other, other)).sqrt();
            if factor > 0.0
                && simd::sum_pairs(own, other, |a, b| (a - factor * b).powi(2))
                    <= CLASS_TOLERANCE * energy
            {
                return (index, f64::from(factor).sqrt());
            }
        }
        let mut dft = Dft::new(Geometry::signal(self.size));
        let transformed = |pair: &[Complex32]| {
            let mut line: Vec<Complex64> = pair.iter().copied().map(widen).collect();
            line.resize(self.size, Complex64::ZERO);
            dft.inverse(&mut line);
            line
        };
        let gram = pairs.chunks_exact(width).map(transformed).collect();
        self.classes.push(Class { bursts: Vec::new(), gram, pairs });
        (self.classes.len() - 1, 1.0)
    }

    /// The elements of these rows that have a say, each with its place in the band.
    fn places(&self, rows: &Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        let all = self.region.elements[rows.clone()]
            .iter()
            .map(|&element| (element, self.pilots.subcarrier(element)));
        all.filter(|(_, f)| Some(*f) != self.dc)
            .map(|(element, f)| (element, f - self.region.band.start))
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
        let size = self.size as i64;
        // Most steps are within a turn of zero, and need no division.
        let turned = if step < 0 { step + size } else { step };
        (if (0..size).contains(&turned) { turned } else { step.rem_euclid(size) }) as usize
    }

    /// An atom's value on a row of the region.
    pub(super) fn value(&self, user: usize, step: i64, row: usize) -> Complex64 {
        let element = self.region.elements[row];
        let turns = (self.pilots.subcarrier(element) - self.region.band.start) as f64 * step as f64
            / self.size as f64;
        widen(self.pilots.of_user(self.region.users[user])[element])
            * Complex64::cis(-std::f64::consts::TAU * turns)
    }

    /// Those of a [`Burst`] on these rows, with this amplitude.
    fn products(
        &self,
        user: usize,
        (rows, amplitude): (&Range<usize>, f64),
        values: &Table,
    ) -> Table {
        let (own, scale) = (self.pilots.of_user(self.region.users[user]), amplitude.recip() as f32);
        let (elements, subcarriers): (Vec<usize>, Vec<usize>) =
            self.places(rows).filter(|&(element, _)| own[element] != Complex32::ZERO).unzip();
        let mut seen = Table::zeros(elements.len(), values.columns());
        seen.add_rows(
            values,
            elements
                .iter()
                .enumerate()
                .map(|(m, &element)| (m, element, own[element].conj() * scale)),
        );
        let (mut dft, mut lines) = (
            BandDft::new(self.size, &subcarriers, self.size),
            Table::zeros(values.columns(), self.size),
        );
        (0..values.columns()).for_each(|n| dft.correlate(seen.column(n), lines.row_mut(n)));
        lines
    }

    /// One antenna's such products, in double precision.
    pub(super) fn exact_products(
        &self,
        user: usize,
        burst: &Burst,
        (values, n): (&Table, usize),
    ) -> Vec<Complex64> {
        let (own, mut line) =
            (self.pilots.of_user(self.region.users[user]), vec![Complex64::ZERO; self.size]);
        for (element, f) in self.places(&burst.rows) {
            line[f] += widen(own[element]).conj() * widen(values.row(element)[n]) / burst.amplitude;
        }
        Dft::new(Geometry::signal(self.size)).inverse(&mut line);
        line
    }

    /// A user's products in all bursts, with the class of each.
    pub(super) fn snapshots(&self, user: usize) -> impl Iterator<Item = (usize, &[Complex32])> {
        let bursts = self
            .classes
            .iter()
            .enumerate()
            .flat_map(|(index, class)| class.bursts.iter().map(move |burst| (index, burst)));
        bursts.flat_map(move |(class, burst)| {
            let products = &burst.products[user];
            (0..products.rows()).map(move |n| (class, products.row(n)))
        })
    }

    /// The (N, rows) channel on some `rows` of the region, of paths at these `steps` with a `gain` for each path and antenna.
    pub(super) fn channel(
        &self,
        (rows, antennas): (&Range<usize>, usize),
        steps: &[i64],
        gain: impl Fn(usize, usize) -> Complex32,
    ) -> Table {
        let place = |&element: &usize| self.pilots.subcarrier(element) - self.region.band.start;
        let subcarriers = Vec::from_iter(self.region.elements[rows.clone()].iter().map(place));
        let mut dft = BandDft::new(self.size, &subcarriers, self.size);
        let (mut gains, mut channel) =
            (bytemuck::zeroed_vec(self.size), Table::zeros(antennas, rows.len()));
        for n in 0..antennas {
            steps.iter().for_each(|&step| gains[self.index(step)] = Complex32::ZERO);
            steps
                .iter()
                .enumerate()
                .for_each(|(path, &step)| gains[self.index(step)] += gain(path, n));
            channel
                .row_mut(n)
                .iter_mut()
                .zip(dft.synthesise(&gains))
                .for_each(|(to, from)| *to = from);
        }
        channel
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
        let powers = |second: usize| {
            let mut sums = vec![0.0; self.size];
            for class in classes() {
                let gram = self.gram(class, user, second);
                sums.iter_mut().zip(gram).for_each(|(sum, product)| *sum += product.norm_sqr());
            }
            sums
        };
        let with_each = Vec::from_iter((0..self.region.users.len()).map(powers));
        let alone = &with_each[user];
        let nearest_alias = |other: usize| {
            let most: f64 =
                classes().map(|class| self.energy(class, user) * self.energy(class, other)).sum();
            let likenesses = &with_each[other];
            let likeness = |lag: i64| likenesses[self.index(lag)];
            let spread = (ALIAS_SPREAD_TAPS * self.steps_per_tap()) as i64;
            let around = |powers: &[f64], lag: i64| {
                (lag - spread..=lag + spread).map(|near| powers[self.index(near)]).sum::<f64>()
            };
            let most_around = most * around(alone, 0) / alone[0];
            let is_alias = |lag: i64| {
                let own = likeness(lag);
                // The side lobes of a plain alias are none themselves.
                let is_spread = || {
                    lag.abs() > 2 * spread
                        && (lag - spread..=lag + spread).all(|near| likeness(near) < 2.0 * own)
                        && around(likenesses, lag) > ALIAS_LIKENESS * most_around
                };
                // Either kind of alias has at least this.
                2.0 * (2 * spread + 1) as f64 * own > ALIAS_LIKENESS * most
                    && own > likeness(lag - 1)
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
    fn around_strongest(&self) -> Range<i64> {
        let mut powers = vec![0.0; self.size];
        for (_, products) in self.snapshots(0) {
            simd::add_powers(&mut powers, 1.0, products);
        }
        let length = self.zones[0].end - self.zones[0].start;
        let steps = -length / 2..length - length / 2;
        let power = |step: i64| f64::from(powers[self.index(step)]);
        let strongest = steps.max_by(|&a, &b| power(a).total_cmp(&power(b))).unwrap_or(0);
        strongest + self.zones[0].start..strongest + self.zones[0].end
    }
}
