//! A matrix as MATLAB and Octave show it: with a common factor, and in blocks of columns.

use std::borrow::Cow;

use crate::{ErrorKind, error::Outcome};

/// A line, with its number in the file.
pub(super) type Line<'a> = (usize, Cow<'a, str>);

/// Takes out a line like `1.0e-03 *`, and returns its factor.
pub(super) fn take_scale(lines: &mut Vec<Line>) -> Option<f32> {
    let factor = |(_, line): &Line| line.trim().strip_suffix('*')?.trim().parse().ok();
    let (at, scale) =
        lines.iter().take(8).enumerate().find_map(|(at, line)| Some((at, factor(line)?)))?;
    lines.remove(at);
    Some(scale)
}

/// Sets blocks under headings like `Columns 5 through 8` side by side.
pub(super) fn unwrap(lines: Vec<Line>) -> Outcome<Vec<Line>> {
    let is_heading = |(_, line): &Line| {
        let words: Vec<_> =
            line.trim_end().trim_end_matches(':').split_whitespace().take(5).collect();
        match words[..] {
            ["Column", n] | ["Columns", n, "through" | "and" | "to", _] => n.parse::<u32>().is_ok(),
            _ => false,
        }
    };
    let mut blocks = lines.split(is_heading).skip(1);
    let Some(first) = blocks.next() else { return Ok(lines) };
    let mut joined = first.to_vec();
    for block in blocks {
        if block.len() != joined.len() {
            return Err(ErrorKind::Mismatch(
                "its blocks of columns differ in length; save the matrix with `save`".into(),
            ));
        }
        for ((_, line), (_, more)) in joined.iter_mut().zip(block) {
            line.to_mut().extend(["  ", more]);
        }
    }
    Ok(joined)
}
