//! Text in which every cell is a number, but for a header and pandas's index.

use super::{
    cell,
    lines::{Delimiter, lines_of, read_text},
};
use crate::{
    ErrorKind, Variable, error::Outcome, formats::contents::Contents, source::Source,
    values::Values, variable::Order,
};

pub(in crate::formats) fn contents(source: &Source) -> Outcome<Contents> {
    let text = read_text(source)?;
    let lines = lines_of(&text);
    let (Some((_, first)), Some((_, last))) = (lines.first(), lines.last()) else {
        return Err(ErrorKind::Unsupported("it holds no numbers".into()));
    };
    let delimiter = Delimiter::of(last);
    let head = delimiter.split(first);
    let has_index = head.first().is_some_and(String::is_empty);
    let counts_columns =
        head.len() > 1 && (0..).zip(&head).all(|(at, name)| *name == usize::to_string(&at));
    let has_header =
        has_index || counts_columns || head.iter().all(|name| cell::parse(name).is_none());
    let width = delimiter.split(last).len();
    let mut values = Vec::new();
    for (number, line) in &lines[usize::from(has_header)..] {
        let cells = delimiter.split(line);
        let parsed: Option<Vec<_>> =
            cells.iter().skip(has_index.into()).map(|text| cell::parse(text)).collect();
        let row = parsed.filter(|_| cells.len() == width).ok_or_else(|| {
            ErrorKind::Mismatch(format!(
                "line {number} is not {width} number(s), as the last is; mend it"
            ))
        })?;
        values.extend(row.iter().map(|cell| cell.value));
    }
    let shape = vec![lines.len() - usize::from(has_header), width.saturating_sub(has_index.into())];
    let variable =
        Variable::stored("", shape, Order::LastAxisFastest, Values::owned(&values, true)?)?;
    Ok(Contents::new("delimited text", vec![variable]))
}
