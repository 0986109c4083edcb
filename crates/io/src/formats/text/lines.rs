//! From bytes to lines of cells: the encoding and the delimiter.

use qchest_core::internal::check;

use super::{cell, display::Line};
use crate::{ErrorKind, error::Outcome, source::Source};

/// Decodes UTF-8 or UTF-16. Numbers are ASCII, so a legacy code page spoils only titles.
fn decode(bytes: &[u8]) -> Outcome<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>(),
        )
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text
        .trim_end_matches('\x1a')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(['\u{feff}', '\u{200b}'], "");
    if text.chars().take(4096).any(|c| c.is_ascii_control() && !c.is_whitespace()) {
        return Err(ErrorKind::Unsupported(
            "its format is unknown or its header damaged; save it as .npy, .npz, .mat, HDF5 or CSV, or \
             if it is bare IQ give its type, such as raw=ci16_le"
                .into(),
        ));
    }
    Ok(text)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Delimiter {
    Byte(u8),
    Spaces,
}

impl Delimiter {
    /// The delimiter that makes the most sense of a line of data.
    pub(super) fn of(line: &str) -> Self {
        let numbers = |delimiter: &Self| {
            let cells = delimiter.split(line);
            let good = cells.iter().filter(|text| cell::parse(text).is_some()).count();
            (good > 0 && good == cells.len(), good)
        };
        let marks =
            [b',', b'|', b';', b'\t'].into_iter().filter(|&mark| line.contains(char::from(mark)));
        // Of equals, the last wins.
        std::iter::once(Self::Spaces)
            .chain(marks.map(Self::Byte))
            .max_by_key(numbers)
            .unwrap_or(Self::Spaces)
    }

    /// The cells of a line, without empty ones at its end.
    pub(super) fn split(self, line: &str) -> Vec<String> {
        let mut cells = self.split_all(line);
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        cells
    }

    pub(super) fn split_all(self, line: &str) -> Vec<String> {
        let cells: Vec<String> = match self {
            Self::Byte(mark) if line.contains('"') => {
                let mut reader = csv::ReaderBuilder::new()
                    .delimiter(mark)
                    .has_headers(false)
                    .from_reader(line.as_bytes());
                reader
                    .records()
                    .flatten()
                    .flat_map(|record| record.iter().map(unquoted).collect::<Vec<_>>())
                    .collect()
            }
            Self::Byte(mark) => line.split(char::from(mark)).map(unquoted).collect(),
            Self::Spaces => {
                // MATLAB shows a number as `1 + 2i`.
                let line = line.trim_end().trim_end_matches([',', ';']);
                let joined = line.split_whitespace().collect::<Vec<_>>().join(" ");
                joined.replace(" + ", "+").replace(" - ", "-").split(' ').map(unquoted).collect()
            }
        };
        // A cell like `(1.5, -2)` is cut at its comma or its space.
        let mut whole: Vec<String> = Vec::with_capacity(cells.len());
        for cell in cells {
            match whole.last_mut() {
                Some(last)
                    if last.starts_with('(') && !last.contains(')') && cell.ends_with(')') =>
                {
                    if self == Self::Byte(b',') {
                        last.push(',');
                    }
                    last.push_str(&cell);
                }
                _ => whole.push(cell),
            }
        }
        whole
    }
}

fn unquoted(cell: &str) -> String {
    cell.trim().trim_matches(['"', '\'']).trim().into()
}

pub(super) fn read_text(source: &Source) -> Outcome<String> {
    check::memory("reading the text", 16.0 * source.len() as f64)?;
    decode(&source.read(0, source.len())?)
}

/// The numbered lines, but for blank ones and comments.
pub(super) fn lines_of(text: &str) -> Vec<Line<'_>> {
    let is_blank = |line: &str| line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c));
    (1..)
        .zip(text.lines())
        .filter(|(_, line)| !is_blank(line) && !is_comment(line))
        .map(|(number, line)| (number, line.into()))
        .collect()
}

/// A row that starts with a spreadsheet's error is data with a fault.
fn is_comment(line: &str) -> bool {
    let errors = ["#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!", "#NAME?", "#NULL!"];
    let line = line.trim_start();
    line.starts_with(['#', '%']) && !errors.iter().any(|error| line.starts_with(error))
}
