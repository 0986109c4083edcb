//! Delimited text, as pandas, NumPy, MATLAB and spreadsheets write it.

pub(super) mod cell;
mod columns;
mod display;
mod lines;
pub(super) mod plain;
mod table;
mod totals;

use lines::{Delimiter, lines_of, read_text};
use table::Table;

use super::Contents;
use crate::{
    ErrorKind, Variable,
    error::{Outcome, damaged},
    source::Source,
    values::Values,
    variable::Order,
};

pub(super) fn contents(source: &Source) -> Outcome<Contents> {
    let text = read_text(source)?;
    let mut lines = lines_of(&text);
    let scale = display::take_scale(&mut lines);
    let mut lines = display::unwrap(lines)?;
    let no_numbers = || {
        ErrorKind::Unsupported(
            "it holds no table of numbers; save it as .npy, .npz, .mat, HDF5 or CSV".into(),
        )
    };
    // Titles come first and a footer last, so the last line but one is the surest.
    let typical = lines.get(lines.len().saturating_sub(if lines.len() > 4 { 2 } else { 1 }));
    let delimiter = Delimiter::of(&typical.ok_or_else(no_numbers)?.1);
    let mut notes = Vec::from_iter(totals::take(&mut lines, delimiter));
    let table = Table::new(&lines, delimiter)?.ok_or_else(no_numbers)?;
    let last_cell = lines.last().and_then(|(_, line)| cell::parse(&delimiter.split(line).pop()?));
    let ends_complex = table.columns.last().is_some_and(|column| column.complex);
    if notes.is_empty()
        && !text.ends_with('\n')
        && ends_complex
        && last_cell.is_some_and(|cell| !cell.complex)
    {
        return Err(damaged("it is cut short in its last number"));
    }

    if table.headers > 0 {
        notes.push(format!("skipped {} line(s) of title or header", table.headers));
    }
    notes.extend(
        table
            .empty
            .iter()
            .map(|name| format!("skipped `{}`, which has no values", name.escape_debug())),
    );
    let antennas = columns::pick(table.columns)?;
    notes.extend(antennas.notes);
    notes
        .extend(scale.map(|scale| format!("multiplied all values by the common factor {scale:e}")));
    let rows = antennas.columns.first().ok_or_else(no_numbers)?.len();
    let row =
        |row: usize| antennas.columns.iter().map(move |column| column[row] * scale.unwrap_or(1.0));
    let values = Values::owned(&(0..rows).flat_map(row).collect::<Vec<_>>(), antennas.complex)?;
    let variable =
        Variable::stored("", vec![rows, antennas.columns.len()], Order::LastAxisFastest, values)?;
    Ok(Contents { notes, ..Contents::new("delimited text", vec![variable]) })
}
