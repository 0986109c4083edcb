//! Rows under a table that sum it up.

use super::{display::Line, lines::Delimiter};

/// What spreadsheets, pandas and R call them.
const NAMES: [&str; 13] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "mean",
    "average",
    "avg",
    "all",
    "gesamt",
    "gesamtergebnis",
    "summe",
    "totaal",
    "totale",
];

/// Takes them from the end of the lines, and says so. Names that earlier rows have too, or that most rows have, are labels of samples.
pub(super) fn take(lines: &mut Vec<Line>, delimiter: Delimiter) -> Option<String> {
    let name = |(_, line): &Line| {
        let is_total = |cell: &String| {
            cell.split(|c: char| !c.is_alphanumeric())
                .any(|word| NAMES.contains(&word.to_lowercase().as_str()))
        };
        delimiter.split(line).into_iter().find(is_total)
    };
    let is_like = |own: &str, other: &str| {
        own.chars().filter(|c| c.is_alphabetic()).eq(other.chars().filter(|c| c.is_alphabetic()))
    };
    let mut names = Vec::from_iter(lines.iter().rev().map_while(name));
    names.reverse();
    let first = lines.len() - names.len();
    // The first line may be a header with a column of totals.
    let is_label = |other: String| names.iter().any(|own| is_like(own, &other));
    if names.is_empty()
        || names.len() >= first
        || lines[1..first].iter().filter_map(name).any(is_label)
    {
        return None;
    }
    lines.truncate(first);
    let names = Vec::from_iter(names.iter().map(|own| format!("`{}`", own.escape_debug())));
    Some(format!("skipped the last row(s), {}, as a total", names.join(" and ")))
}
