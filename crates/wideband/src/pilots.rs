//! The symbols of a slot that have pilots.

use qchest_core::Complex32;

/// The pilots of U users on the P symbols that have any. An *element* is one of those P·F places, counted with the
/// subcarrier fastest.
#[derive(Debug, Clone)]
pub struct PilotSymbols {
    symbols: Vec<usize>,
    slot_symbols: usize,
    subcarriers: usize,
    /// (U, P, F).
    values: Vec<Complex32>,
}

impl PilotSymbols {
    /// From a (U, S, F) grid that has some pilot.
    pub fn new([users, slot_symbols, subcarriers]: [usize; 3], grid: &[Complex32]) -> Self {
        let row =
            |user: usize, s: usize| &grid[(user * slot_symbols + s) * subcarriers..][..subcarriers];
        let has_pilots =
            |&s: &usize| (0..users).flat_map(|user| row(user, s)).any(|x| *x != Complex32::ZERO);
        let symbols: Vec<usize> = (0..slot_symbols).filter(has_pilots).collect();
        let mut values = Vec::with_capacity(users * symbols.len() * subcarriers);
        for user in 0..users {
            symbols.iter().for_each(|&s| values.extend(row(user, s)));
        }
        Self { symbols, slot_symbols, subcarriers, values }
    }

    /// With a gain on each subcarrier, if there are any gains.
    pub fn times(&self, gains: &[Complex32]) -> Self {
        let mut scaled = self.clone();
        scaled.values.iter_mut().zip(gains.iter().cycle()).for_each(|(x, gain)| *x *= gain);
        scaled
    }

    /// U.
    pub fn users(&self) -> usize {
        self.values.len() / self.elements()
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
    pub fn elements(&self) -> usize {
        self.symbols.len() * self.subcarriers
    }

    /// A user's pilot on each element.
    pub fn of_user(&self, user: usize) -> &[Complex32] {
        &self.values[user * self.elements()..][..self.elements()]
    }

    /// Whether a user has a pilot there.
    pub fn sends(&self, user: usize, element: usize) -> bool {
        self.of_user(user)[element] != Complex32::ZERO
    }

    /// An element's symbol in the slot.
    pub fn symbol(&self, element: usize) -> usize {
        self.symbols[element / self.subcarriers]
    }

    /// An element's subcarrier.
    pub fn subcarrier(&self, element: usize) -> usize {
        element % self.subcarriers
    }

    /// The symbols of the slot in which a user has pilots.
    pub fn symbols_of(&self, user: usize) -> Vec<usize> {
        let rows = self.of_user(user).chunks_exact(self.subcarriers).zip(&self.symbols);
        rows.filter(|(row, _)| row.iter().any(|x| *x != Complex32::ZERO)).map(|(_, &s)| s).collect()
    }
}
