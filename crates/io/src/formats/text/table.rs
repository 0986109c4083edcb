//! From lines to columns of numbers, and the header above them.

use std::collections::HashSet;

use qchest_core::Complex32;

use super::{
    cell::{self, Cell},
    display::Line,
    lines::Delimiter,
};
use crate::{ErrorKind, error::Outcome};

/// What a column holds is judged from this many of the last lines.
const SAMPLE: usize = 64;

pub(super) struct Column {
    /// Its cell in the header.
    pub(super) name: Option<String>,
    /// None for dates and labels.
    pub(super) values: Option<Vec<Complex32>>,
    /// Whether an imaginary part is written out in any cell.
    pub(super) complex: bool,
}

pub(super) struct Table {
    pub(super) columns: Vec<Column>,
    /// The lines of title or header.
    pub(super) headers: usize,
    /// The header's names beyond the last column with values.
    pub(super) empty: Vec<String>,
    /// The decimal mark that has been seen.
    mark: Option<char>,
}

impl Table {
    /// `None` if the lines hold no numbers.
    pub(super) fn new(lines: &[Line], delimiter: Delimiter) -> Outcome<Option<Self>> {
        // Titles come first, so the later half is the surest.
        let sample: Vec<_> = lines
            .iter()
            .rev()
            .take(SAMPLE.min(lines.len().div_ceil(2)))
            .map(|(_, line)| delimiter.split(line))
            .collect();
        let mut widths: Vec<usize> = sample.iter().map(Vec::len).collect();
        widths.sort_unstable();
        let is_numeric = |column: usize| {
            let cells = || {
                sample.iter().filter_map(|cells| cells.get(column)).filter(|text| !text.is_empty())
            };
            let numbers =
                cells().filter(|text| cell::parse(text).is_some() || looks_complex(text)).count();
            2 * numbers > cells().count()
        };
        let numeric: Vec<bool> =
            (0..widths.get(widths.len() / 2).copied().unwrap_or(0)).map(is_numeric).collect();
        if !numeric.contains(&true) {
            return Ok(None);
        }
        let whole_only =
            sample.iter().flatten().all(|text| cell::parse(text).is_none() || is_whole(text));
        let mut headers =
            lines.iter().take_while(|(_, line)| is_title(&delimiter.split(line), &numeric)).count();
        let full = |(_, line): &Line| {
            let mut cells = delimiter.split(line);
            // R leaves out the cell above the row names.
            if cells.len() + 1 == numeric.len() {
                cells.insert(0, String::new());
            }
            (cells.len() == numeric.len()).then_some(cells)
        };
        // A row of units or of groups repeats its cells, and numbers none of them. Of equals, the last is taken.
        let telling = |cells: &Vec<String>| {
            let numbered =
                cells.iter().filter(|cell| cell.contains(|c: char| c.is_ascii_digit())).count();
            (HashSet::<&String>::from_iter(cells).len(), numbered)
        };
        let mut names = lines[..headers].iter().filter_map(full).max_by_key(telling);
        if let Some(cells) = lines
            .get(headers)
            .filter(|_| names.is_none() && lines.len() > headers + 1)
            .and_then(full)
            && is_numeric_header(&cells, whole_only)
        {
            names = Some(cells);
            headers += 1;
        }
        let mut empty = Vec::new();
        if let Some((_, header)) = lines[..headers].last().filter(|_| names.is_none()) {
            let mut cells = delimiter.split(header);
            let fits = |(_, row): &Line| delimiter.split_all(row).len() == cells.len();
            if cells.len() > numeric.len() && lines.last().is_some_and(fits) {
                empty = cells.split_off(numeric.len());
                names = Some(cells);
            }
        }
        let column = |(index, &numeric): (usize, &bool)| Column {
            name: names.as_ref().map(|names| names[index].clone()),
            values: numeric.then(Vec::new),
            complex: false,
        };
        let mut table = Self {
            columns: numeric.iter().enumerate().map(column).collect(),
            headers,
            empty,
            mark: None,
        };
        for (number, line) in &lines[headers..] {
            table.push(delimiter.split_all(line)).map_err(|problem| {
                ErrorKind::Mismatch(format!("line {number} {problem}; mend or remove it"))
            })?;
        }
        Ok((headers < lines.len()).then_some(table))
    }

    fn push(&mut self, mut cells: Vec<String>) -> Result<(), String> {
        while cells.len() > self.columns.len() && cells.pop_if(|cell| cell.is_empty()).is_some() {}
        if cells.len() != self.columns.len() {
            return Err(format!(
                "has {} cells, but the other rows have {}",
                cells.len(),
                self.columns.len()
            ));
        }
        for ((place, text), column) in (1..).zip(&cells).zip(&mut self.columns) {
            let shown = || text.chars().take(40).collect::<String>().escape_debug().to_string();
            // pandas leaves a NaN's cell empty.
            let missing =
                text.is_empty().then_some(Cell { value: f32::NAN.into(), complex: false });
            let parsed = cell::parse(text).or(missing);
            let Some(values) = &mut column.values else {
                if parsed.is_some_and(|cell| cell.complex) && looks_complex(text) {
                    return Err(format!(
                        "has `{}` in column {place}, where other lines have text or nothing",
                        shown()
                    ));
                }
                continue;
            };
            let cell = parsed.ok_or_else(|| {
                format!("has `{}` in column {place}, which is no number like 1.5-2i", shown())
            })?;
            values.push(cell.value);
            column.complex |= cell.complex;
            let mut marks = text.chars().filter(|c| ".,".contains(*c));
            if cell::pair(text).is_none()
                && marks.any(|mark| *self.mark.get_or_insert(mark) != mark)
            {
                return Err(format!(
                    "has `{}`, which mixes decimal points and commas with the cells before",
                    shown()
                ));
            }
        }
        Ok(())
    }
}

/// Whether a cell has an imaginary number in it, sound or spoilt.
fn looks_complex(text: &str) -> bool {
    let is_imaginary = |word: &str| {
        let number = word.strip_suffix(['i', 'j', 'I', 'J']);
        number.is_some_and(|number| {
            number.starts_with(|c: char| c.is_ascii_digit())
                && number.ends_with(|c: char| c.is_ascii_digit())
        })
    };
    text.split(|c: char| !c.is_alphanumeric()).any(is_imaginary)
        || text.split_inclusive(')').any(|piece| cell::pair(piece).is_some())
}

fn is_whole(text: &str) -> bool {
    text.parse::<i64>().is_ok()
}

/// Whether a leading line has words where the table has numbers, rather than data with a fault.
fn is_title(cells: &[String], numeric: &[bool]) -> bool {
    // A lone `i` is a name here.
    let is_word = |text: &String| {
        !text.is_empty() && (cell::parse(text).is_none() || text.eq_ignore_ascii_case("i"))
    };
    if cells.iter().any(|text| looks_complex(text)) {
        return false;
    }
    if cells.len() != numeric.len() {
        return cells.iter().any(is_word);
    }
    let above_numbers =
        || cells.iter().zip(numeric).filter(|(_, numeric)| **numeric).map(|(text, _)| text);
    let words = above_numbers().filter(|text| is_word(text)).count();
    // One word among fractions is a spoilt number; among whole numbers, a named side column.
    2 * words >= above_numbers().count()
        || (words > 0
            && above_numbers().all(|text| is_word(text) || is_whole(text) || text.is_empty()))
}

/// Whether the first line numbers the columns, as pandas does, rather than holds a sample that
/// happens to be real.
fn is_numeric_header(cells: &[String], whole_only: bool) -> bool {
    let labels = || cells.iter().filter(|text| !text.is_empty());
    let real = |text: &String| {
        cell::parse(text).filter(|cell| !cell.complex).map(|_| text.replace(',', ".").parse().ok())
    };
    let Some(Some(numbers)) = labels().map(real).collect::<Option<Option<Vec<f64>>>>() else {
        return false;
    };
    let steps: Vec<f64> = numbers.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let even = steps.iter().all(|step| (step - steps[0]).abs() < 1e-3 * steps[0].abs());
    if cells[0].is_empty() {
        return true;
    }
    if whole_only {
        // Among ADC codes, only a count from 0 or 1 is a header.
        return steps.len() > 1 && even && steps[0] == 1.0 && (0.0..=1.0).contains(&numbers[0]);
    }
    let mut sorted = numbers.clone();
    sorted.sort_by(f64::total_cmp);
    let distinct = sorted.windows(2).all(|pair| pair[0] < pair[1]);
    let counts = labels().all(|text| is_whole(text)) && distinct && sorted[0] >= 0.0;
    counts || (steps.len() > 2 && even)
}
