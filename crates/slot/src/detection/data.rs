//! What the caller tells of a slot's data.

use qchest_core::{
    Complex32, Error, Result,
    internal::{check, simd},
};
use qchest_detect::internal::check_priors;

use crate::{Constellation, PilotGrid};

/// What is known of a slot's data beside its place. A list for the users has one entry for all, or one for each.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Data<'a> {
    pub(crate) constellations: &'a [Constellation],
    /// Whether it has passed a DFT. Without an entry, none has.
    pub(crate) spread: &'a [bool],
    /// (U, S, F) ones on the symbols that are sent turned by a quarter, or none.
    pub(crate) turns: &'a [f32],
    /// The known factor on all that is sent in each symbol, or none.
    pub(crate) phases: &'a [Complex32],
    /// (U, S, F, B) LLRs, or none.
    pub(crate) priors: &'a [f32],
    /// B, which is at least the most bits in any user's symbol.
    pub(crate) bits: usize,
}

impl Data<'_> {
    pub(crate) fn is_spread(&self, user: usize) -> bool {
        !self.spread.is_empty() && self.spread[user % self.spread.len()]
    }

    /// Those of a user's so many elements, or none.
    pub(crate) fn turns_of(&self, user: usize, elements: usize) -> &[f32] {
        self.turns.get(user * elements..(user + 1) * elements).unwrap_or_default()
    }

    /// Whether it suits a grid.
    pub(crate) fn check(&self, grid: &PilotGrid) -> Result<()> {
        if self.constellations.len() > 1 {
            check::length(
                "the number of modulations (one, or one for each user)",
                grid.users(),
                self.constellations.len(),
            )?;
        }
        if self.spread.len() > 1 {
            check::length(
                "the number of entries in spread (one, or one for each user)",
                grid.users(),
                self.spread.len(),
            )?;
        }
        if !self.priors.is_empty() {
            check::length(
                "the number of priors (users × symbols × subcarriers × bits)",
                grid.pilots().len() * self.bits,
                self.priors.len(),
            )?;
        }
        if grid.data_powers().is_none() {
            return Err(Error::invalid(
                "modulation",
                "give the data=MASK of the elements that it is for too",
            ));
        }
        let mut rows = (0..grid.users())
            .flat_map(|user| grid.pilot_symbols().symbols().iter().map(move |&s| (user, s)));
        rows.try_for_each(|(user, s)| self.check_row(grid, user, s))
    }

    fn check_row(&self, grid: &PilotGrid, user: usize, s: usize) -> Result<()> {
        let (pilots, powers) = grid.row(user, s);
        if simd::are_zero(powers) {
            return Ok(());
        }
        let place = |f: usize| place(grid, (user * grid.symbols() + s) * grid.subcarriers() + f);
        let (is_data, is_pilot) =
            (|f: &usize| powers[*f] > 0.0, |f: &usize| pilots[*f] != Complex32::ZERO);
        if let Some(f) = (0..pilots.len()).find(|f| is_data(f) && is_pilot(f)) {
            let reason = format!(
                "it lies on the user's own pilot at {}; clear the mask wherever that user has a pilot",
                place(f)
            );
            return Err(Error::invalid("data", reason));
        }
        match (0..pilots.len()).find(is_pilot).filter(|_| self.is_spread(user)) {
            Some(f) => {
                let reason = format!(
                    "a spread symbol holds data alone, but there is a pilot at {}; clear the mask in the symbols that have pilots",
                    place(f)
                );
                Err(Error::invalid("data", reason))
            }
            None => Ok(()),
        }
    }

    /// Whether the priors of all its bits are numbers.
    pub(crate) fn check_priors(&self, grid: &PilotGrid) -> Result<()> {
        let powers = grid.data_powers().unwrap_or_default();
        let of_data = self.priors.iter().enumerate().map(|(at, &prior)| (at / self.bits, prior));
        check_priors(of_data.filter(|&(at, prior)| prior.is_nan() && powers[at] > 0.0), |at| {
            place(grid, at)
        })
    }
}

/// One of a grid's (U, S, F), in words.
fn place(grid: &PilotGrid, at: usize) -> String {
    let (row, f) = (at / grid.subcarriers(), at % grid.subcarriers());
    format!(
        "user {}, symbol {}, subcarrier {}",
        row / grid.symbols(),
        row % grid.symbols(),
        f.saturating_sub(grid.frame().origin)
    )
}
