//! Delimited text with one complex number in each cell.

mod cell;
mod lines;

use cell::Cell;
use lines::Delimiter;
use qchest_core::{Complex32, internal::check};

use super::Contents;
use crate::{
    ErrorKind, Variable,
    error::{Outcome, damaged},
    source::Source,
    values::{Plane, Scalar, Values},
    variable::Order,
};

pub(super) fn contents(source: &Source) -> Outcome<Contents> {
    check::memory("reading the text", 10.0 * source.len() as f64)?;
    let text = lines::decode(&source.read(0, source.len())?)?;
    let is_blank = |line: &str| line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c));
    let lines: Vec<(usize, &str)> = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !is_blank(line) && !line.trim_start().starts_with(['#', '%']))
        .collect();
    let no_numbers = || {
        ErrorKind::Unsupported(
            "it holds no table of numbers; save it as .npy, .npz, .mat, HDF5 or CSV".into(),
        )
    };
    // Titles come first and a footer last, so the last line but one is the surest.
    let typical = lines
        .get(lines.len().saturating_sub(if lines.len() > 4 { 2 } else { 1 }))
        .ok_or_else(no_numbers)?;
    let delimiter = Delimiter::of(typical.1);
    let headers = lines.iter().take_while(|(_, line)| is_header(&delimiter.split(line))).count();
    let mut table = Table::default();
    for (number, line) in &lines[headers..] {
        table.push(*number, &delimiter.split(line))?;
    }
    let (last, earlier) = table.cells.split_last().ok_or_else(no_numbers)?;
    if !text.ends_with('\n')
        && !last.complex
        && !earlier.is_empty()
        && earlier.iter().all(|cell| cell.complex)
    {
        return Err(damaged("it is cut short in its last number"));
    }
    let mut notes = Vec::from_iter(
        (headers > 0).then(|| format!("skipped {headers} line(s) of title or header")),
    );
    notes.extend(
        table.drop_row_numbers().then(|| "skipped the first column, which numbers the rows".into()),
    );
    Ok(Contents { format: "delimited text", variables: vec![table.into_variable()?], notes })
}

/// Whether a leading line is a title or a header, rather than data with a fault in it.
fn is_header(cells: &[String]) -> bool {
    let parsed: Vec<_> = cells.iter().map(|text| cell::parse(text)).collect();
    let ends_imaginary = |word: &str| {
        word.strip_suffix(['i', 'j', 'I', 'J'])
            .is_some_and(|rest| rest.ends_with(|c: char| c.is_ascii_digit()))
    };
    let complex = cells
        .iter()
        .flat_map(|text| text.split(|c: char| !c.is_alphanumeric()))
        .any(ends_imaginary);
    // pandas numbers the columns.
    let numbered = parsed.len() > 2 && counts(parsed.iter().copied());
    !complex && (numbered || parsed.contains(&None))
}

/// Whether the cells are the real numbers 0, 1, 2 … or 1, 2, 3 ….
fn counts(cells: impl Iterator<Item = Option<Cell>> + Clone) -> bool {
    let is = |cell: Option<Cell>, n: usize| {
        cell == Some(Cell { value: Complex32::from(n as f32), complex: false })
    };
    [0, 1].into_iter().any(|first| cells.clone().zip(first..).all(|(cell, n)| is(cell, n)))
}

#[derive(Default)]
struct Table {
    cells: Vec<Cell>,
    width: usize,
    /// The decimal mark that has been seen.
    mark: Option<char>,
}

impl Table {
    fn push(&mut self, line: usize, cells: &[String]) -> Outcome<()> {
        let fault = |problem: String| {
            ErrorKind::Mismatch(format!("line {line} {problem}; mend or remove it"))
        };
        for (column, text) in (1..).zip(cells) {
            let shown = || text.chars().take(40).collect::<String>().escape_debug().to_string();
            let cell = cell::parse(text);
            self.cells.push(cell.ok_or_else(|| {
                fault(format!(
                    "has `{}` in column {column}, which is no number like 1.5-2i",
                    shown()
                ))
            })?);
            if text
                .chars()
                .filter(|c| ".,".contains(*c))
                .any(|mark| *self.mark.get_or_insert(mark) != mark)
            {
                return Err(fault(format!(
                    "has `{}`, which mixes decimal points and commas with the cells before",
                    shown()
                )));
            }
        }
        if self.width == 0 {
            self.width = cells.len();
        }
        match cells.len() == self.width {
            true => Ok(()),
            false => Err(fault(format!(
                "has {} cells, but the first row has {}",
                cells.len(),
                self.width
            ))),
        }
    }

    fn drop_row_numbers(&mut self) -> bool {
        let first_column = self.cells.iter().step_by(self.width).map(|&cell| Some(cell));
        let numbered = self.width > 1 && first_column.len() > 2 && counts(first_column);
        if numbered {
            self.cells = self.cells.chunks(self.width).flat_map(|row| &row[1..]).copied().collect();
            self.width -= 1;
        }
        numbered
    }

    fn into_variable(self) -> Outcome<Variable> {
        let (shape, count) =
            (vec![self.cells.len() / self.width, self.width], self.cells.len() as u64);
        let complex = self.cells.iter().any(|cell| cell.complex);
        let parts = self.cells.iter().flat_map(|cell| {
            [cell.value.re, cell.value.im].into_iter().take(1 + usize::from(complex))
        });
        let source = Source::memory(parts.flat_map(f32::to_ne_bytes).collect());
        let values = match complex {
            true => Values::interleaved(&source, 0, Scalar::NATIVE_F32, count)?,
            false => Values::new(Plane::packed(&source, 0, Scalar::NATIVE_F32, count)?, None),
        };
        Variable::stored("", shape, Order::LastAxisFastest, values)
    }
}
