//! The symbols of a slot that have pilots.

use std::{borrow::Cow, sync::OnceLock};

use qchest_core::{
    Complex32,
    internal::{refill, restart, simd},
};

use crate::{Frame, Region};

/// The binary places of the reciprocal, which is exact while P·F² has fewer bits.
const PLACES: u32 = 48;

/// The pilots of U users on the P symbols that have any. An *element* is one of those P·F places, counted with the
/// subcarrier fastest.
#[derive(Debug, Clone, Default)]
pub struct PilotSymbols {
    symbols: Vec<usize>,
    slot_symbols: usize,
    subcarriers: usize,
    /// 1/F in fixed point, rounded up. A division for each element would take longer than the FFTs.
    reciprocal: u64,
    users: usize,
    /// (U, P, F).
    values: Vec<Complex32>,
    frame: Frame,
    allocations: OnceLock<Vec<Region>>,
}

impl PartialEq for PilotSymbols {
    fn eq(&self, other: &Self) -> bool {
        (&self.symbols, self.slot_symbols, self.users, &self.values, &self.frame)
            == (&other.symbols, other.slot_symbols, other.users, &other.values, &other.frame)
    }
}

impl PilotSymbols {
    /// From a (U, S, F) grid that has some pilot.
    pub fn new(shape: [usize; 3], grid: &[Complex32]) -> Self {
        let mut pilots = Self::default();
        pilots.set(shape, grid);
        pilots
    }

    /// The same, in its own memory.
    pub fn set(&mut self, [users, slot_symbols, subcarriers]: [usize; 3], grid: &[Complex32]) {
        let row =
            |user: usize, s: usize| &grid[(user * slot_symbols + s) * subcarriers..][..subcarriers];
        let has_pilots =
            |&s: &usize| (0..users).any(|user| !simd::are_zero(bytemuck::cast_slice(row(user, s))));
        refill(&mut self.symbols, (0..slot_symbols).filter(has_pilots));
        restart(&mut self.values, users * self.symbols.len() * subcarriers);
        for user in 0..users {
            self.symbols.iter().for_each(|&s| self.values.extend(row(user, s)));
        }
        (self.users, self.slot_symbols, self.subcarriers) = (users, slot_symbols, subcarriers);
        (self.reciprocal, self.allocations) =
            ((1 << PLACES) / subcarriers as u64 + 1, OnceLock::new());
    }

    /// Where its symbols and subcarriers lie.
    #[inline]
    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    /// The same, to be changed.
    pub fn frame_mut(&mut self) -> &mut Frame {
        self.allocations = OnceLock::new();
        &mut self.frame
    }

    /// The time from the start of the slot to its end.
    pub fn duration(&self) -> f64 {
        self.frame.time(self.slot_symbols - 1) + 1.0
    }

    /// The middle of a burst with these elements.
    pub fn time(&self, burst: &[usize]) -> f64 {
        let [first, last] =
            [burst[0], burst[burst.len() - 1]].map(|own| self.frame.time(self.symbol(own)));
        first.midpoint(last)
    }

    /// The sets of users who share elements, cut at the edges of their allocations. All slots with these pilots share them.
    pub fn allocations(&self) -> &[Region] {
        self.allocations.get_or_init(|| Region::of_allocations(self))
    }

    /// With a gain on each subcarrier, if there are any gains.
    pub fn times(&self, gains: &[Complex32]) -> Cow<'_, Self> {
        let mut scaled = Cow::Borrowed(self);
        if !gains.is_empty() {
            scaled
                .to_mut()
                .values
                .iter_mut()
                .zip(gains.iter().cycle())
                .for_each(|(x, gain)| *x *= gain);
        }
        scaled
    }

    /// U.
    pub fn users(&self) -> usize {
        self.users
    }

    /// The places of the P symbols in the slot.
    pub fn symbols(&self) -> &[usize] {
        &self.symbols
    }

    /// S.
    pub fn slot_symbols(&self) -> usize {
        self.slot_symbols
    }

    /// F.
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// P·F.
    #[inline]
    pub fn elements(&self) -> usize {
        self.symbols.len() * self.subcarriers
    }

    /// A user's pilot on each element.
    #[inline]
    pub fn of_user(&self, user: usize) -> &[Complex32] {
        &self.values[user * self.elements()..][..self.elements()]
    }

    /// Whether a user has a pilot there.
    #[inline]
    pub fn sends(&self, user: usize, element: usize) -> bool {
        self.values[user * self.elements() + element] != Complex32::ZERO
    }

    /// The elements on which no user has one.
    pub fn free(&self) -> Vec<usize> {
        (0..self.elements())
            .filter(|&element| !(0..self.users).any(|user| self.sends(user, element)))
            .collect()
    }

    /// An element's symbol in the slot.
    #[inline]
    pub fn symbol(&self, element: usize) -> usize {
        self.symbols[self.row(element)]
    }

    /// The place of its symbol among the P.
    #[inline]
    pub fn row(&self, element: usize) -> usize {
        ((element as u64 * self.reciprocal) >> PLACES) as usize
    }

    /// An element's subcarrier.
    #[inline]
    pub fn subcarrier(&self, element: usize) -> usize {
        element - self.row(element) * self.subcarriers
    }

    /// The symbols of the slot in which a user has pilots.
    pub fn symbols_of(&self, user: usize) -> Vec<usize> {
        self.rows_of(user).map(|(s, _)| s).collect()
    }

    /// Those symbols, each with the user's row of pilots.
    pub fn rows_of(&self, user: usize) -> impl Iterator<Item = (usize, &[Complex32])> {
        let rows =
            self.symbols.iter().copied().zip(self.of_user(user).chunks_exact(self.subcarriers));
        rows.filter(|(_, row)| !simd::are_zero(bytemuck::cast_slice(row)))
    }
}
