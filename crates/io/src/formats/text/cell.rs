//! One complex number as text.

use qchest_core::Complex32;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Cell {
    pub(crate) value: Complex32,
    /// Whether an imaginary part is written out.
    pub(crate) complex: bool,
}

/// The two numbers of a cell like `(1.5,-2)`, as C++, Fortran and Octave write them.
pub(crate) fn pair(text: &str) -> Option<Complex32> {
    let (real, imaginary) = text.trim().strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
    Some(Complex32::new(number(real.trim())?, number(imaginary.trim())?))
}

/// R and Octave write a missing number as `NA`.
fn number(text: &str) -> Option<f32> {
    if text == "NA" { Some(f32::NAN) } else { text.parse().ok() }
}

/// Parses `a`, `bi`, `a+bi` or `(a+bj)`, with decimal points or commas; or `(a,b)`.
pub(crate) fn parse(text: &str) -> Option<Cell> {
    if let Some(value) = pair(text) {
        return Some(Cell { value, complex: true });
    }
    let plain = |c: char| match c {
        ',' => '.',
        '\u{2212}' | '\u{2013}' => '-',
        other => other,
    };
    // A space may stand beside a sign, but does not join two numbers.
    let words: Vec<_> = text.split_whitespace().collect();
    if words.windows(2).any(|w| {
        w[0].ends_with(|c: char| c.is_ascii_digit())
            && w[1].starts_with(|c: char| c.is_ascii_digit())
    }) {
        return None;
    }
    let text: String = words.concat().chars().map(plain).collect();
    let is_bracketed = text.starts_with('(');
    let text = text.strip_prefix('(').map_or(Some(text.as_str()), |rest| rest.strip_suffix(')'))?;
    let Some(sum) = text.strip_suffix("im").or_else(|| text.strip_suffix(['i', 'j', 'I', 'J']))
    else {
        // In a spreadsheet, brackets around a real number may stand for a minus.
        let value = number(text).filter(|_| !is_bracketed)?;
        return Some(Cell { value: Complex32::new(value, 0.0), complex: false });
    };
    let starts_part = |at: usize| at > 0 && !sum[..at].ends_with(['e', 'E', '+', '-']);
    let split = sum.rmatch_indices(['+', '-']).map(|(at, _)| at).find(|&at| starts_part(at));
    let (real, imaginary) = split.map_or(("0", sum), |at| sum.split_at(at));
    // Old NumPy writes `a+-bj`, and spreadsheets leave out a factor of one.
    let imaginary = match imaginary.strip_prefix('+').unwrap_or(imaginary).trim_end_matches('*') {
        "" => 1.0,
        "-" => -1.0,
        number => number.parse().ok()?,
    };
    Some(Cell { value: Complex32::new(real.parse().ok()?, imaginary), complex: true })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_give_their_values() {
        let cases = [
            ("1.5-2i", (1.5, -2.0)),
            (" (1e-3+2.5E+1j)", (1e-3, 25.0)),
            ("(1+-2j)", (1.0, -2.0)),
            ("−0,5 + 0,25i", (-0.5, 0.25)),
            ("-1e-2j", (0.0, -0.01)),
            ("1-i", (1.0, -1.0)),
            ("3", (3.0, 0.0)),
            ("(1.5, -2e1)", (1.5, -20.0)),
            ("(1,5+2,5i)", (1.5, 2.5)),
        ];
        for (text, (re, im)) in cases {
            assert_eq!(parse(text).unwrap().value, Complex32::new(re, im), "{text}");
        }
        for text in ["", "1 2", "1+2", "(1+2j", "(1.5)", "1.234,5", "1+2i+3i", "antenna"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
