//! The order of a grid's axes.

use qchest_core::{Complex32, internal::RESOURCE_BLOCK, text_form};

use crate::{Error, Result};

/// The symbols of a slot.
const SLOT: usize = 14;

/// The order in which slots, pilots and masks are given.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Axes {
    /// (T, S, F, N) and (T, U, S, F).
    Usual,
    /// (F, S, N, T) and (F, S, U, T).
    Matlab,
}

text_form!(Axes, "order of the axes", { Usual => "usual", Matlab => "matlab" });

/// Asks about (U, S, F) pilots whose sizes and pattern are those of a grid in the other order.
#[doc(hidden)]
pub fn check_axes([users, symbols, subcarriers]: [usize; 3], pilots: &[Complex32]) -> Result<()> {
    let is_whole = symbols.is_multiple_of(RESOURCE_BLOCK) && subcarriers.is_multiple_of(SLOT);
    let may_lie_on_its_side = is_whole || (subcarriers <= SLOT && symbols > SLOT);
    let may_have_users_last = users >= RESOURCE_BLOCK && subcarriers < RESOURCE_BLOCK;
    if pilots.is_empty() || !(may_lie_on_its_side || may_have_users_last) {
        return Ok(());
    }
    let (mut counts, mut rows) = (vec![0; subcarriers], vec![false; symbols]);
    for at in (0..pilots.len()).filter(|at| pilots[*at] != Complex32::ZERO) {
        counts[at % subcarriers] += 1;
        rows[at / subcarriers % symbols] = true;
    }
    let rows = Vec::from_iter((0..symbols).filter(|row| rows[*row]));
    let reason = if may_have_users_last && 2 * rows.len() < users.min(symbols) {
        format!(
            "{users} users on {subcarriers} subcarrier(s), but look like MATLAB's subcarriers by symbols by users"
        )
    } else if may_lie_on_its_side
        && are_columns_combs(&counts, &rows)
        && (is_whole || rows.len() >= RESOURCE_BLOCK)
    {
        format!(
            "{symbols} symbols of {subcarriers} subcarriers, but look like MATLAB's subcarriers by symbols"
        )
    } else {
        return Ok(());
    };
    let reason =
        format!("they are read as {reason}; give axes=matlab if they are, and else axes=usual");
    Err(Error::invalid("pilots", reason))
}

/// Whether a few columns hold the pilots, and those lie close. It has the `counts` in each column, and the `rows` with any.
fn are_columns_combs(counts: &[usize], rows: &[usize]) -> bool {
    // In one slot, tracking pilots put a few into every column.
    let least =
        if counts.len() <= SLOT { counts.iter().max().map_or(0, |most| most / 3) } else { 0 };
    let columns = counts.iter().filter(|count| **count > least).count();
    let span = rows.last().map_or(0, |last| last + 1 - rows[0]);
    3 * columns <= counts.len() && rows.len() > columns && 4 * rows.len() >= span
}
