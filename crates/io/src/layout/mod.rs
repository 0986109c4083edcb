//! Working out what an array's axes mean.

mod wideband;

use qchest_core::{
    Geometry,
    limits::{MAX_ANTENNAS, MAX_PILOTS},
};

use crate::{
    ErrorKind, Parts, Selection, Variable,
    error::{Outcome, within_limit},
};

/// The role of each axis. Axes of length one may be in none.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Layout {
    /// Slowest first.
    pub(crate) samples: Vec<usize>,
    pub(crate) row: Row,
    pub(crate) parts: Option<usize>,
    /// Their number, if samples are wideband.
    pub(crate) subcarriers: Option<usize>,
}

/// The axes that make up one sample.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Row {
    /// That of the pilots or the subcarriers.
    pilots: Option<usize>,
    /// One axis, or the two of a planar array. Without a pilot axis it spans all pilots.
    antennas: Vec<usize>,
}

impl Row {
    /// Whether a planar array has an axis for its rows and one for its columns.
    pub(crate) fn is_grid(&self) -> bool {
        self.antennas.len() == 2
    }

    /// Slowest first.
    pub(crate) fn axes(&self) -> Vec<usize> {
        self.pilots.iter().chain(&self.antennas).copied().collect()
    }
}

/// Whether both parts lie on the antennas' axis.
pub(crate) fn shares_axis(selection: &Selection) -> bool {
    matches!(selection.parts, Some(Parts::Interleaved | Parts::Halves))
}

/// The axis of a real array that holds real and imaginary parts.
pub(crate) fn parts_axis(variable: &Variable, selection: &Selection) -> Option<usize> {
    if shares_axis(selection) {
        return None;
    }
    let shape = &variable.shape;
    let is_vector =
        || selection.array.is_some_and(|array| shape[0].is_multiple_of(array.antennas()));
    let last = shape
        .iter()
        .rposition(|&len| len != 1)
        .filter(|&last| last > 1 || (last == 1 && is_vector()));
    selection.parts_axis.or(last).filter(|&axis| !variable.complex && shape.get(axis) == Some(&2))
}

impl Layout {
    /// With `is_piece`, the variable is one of several that stack, and may be a single sample.
    pub(crate) fn new(variable: &Variable, given: &Selection, is_piece: bool) -> Outcome<Self> {
        let mut selection = given.clone();
        if let Some(array) = given.array.filter(|_| shares_axis(given)) {
            selection.array = Some(Geometry::linear(2 * array.antennas())?);
        }
        let selection = &selection;
        let (shape, parts) = (&variable.shape, parts_axis(variable, selection));
        check_request(variable, selection, parts)?;
        let mut axes: Vec<usize> = (0..shape.len()).filter(|&axis| Some(axis) != parts).collect();
        if let Some(subcarriers) = selection.subcarriers {
            return wideband::layout(variable, selection, subcarriers, (&axes, parts));
        }
        if is_piece && selection.array.is_none() {
            axes.retain(|&axis| shape[axis] > 1);
        }
        let mut rows = possible_rows(shape, &axes, selection);
        let layout = |row: &Row| {
            let samples = axes.iter().copied().filter(|a| shape[*a] > 1 && !row.axes().contains(a));
            Self { samples: samples.collect(), row: row.clone(), parts, subcarriers: None }
        };
        if selection.array.is_none() {
            let width = |row: &Row| row.antennas.iter().map(|&axis| shape[axis]).product::<usize>();
            // Given pilots, an axis of just that length is theirs.
            if rows.iter().any(|row| row.pilots.is_some()) {
                rows.retain(|row| row.pilots.is_some());
            }
            // Of a matrix, the longer axis is the samples.
            if !is_piece && rows.iter().all(|row| layout(row).samples.len() <= 1) {
                let least = rows.iter().map(width).min();
                rows.retain(|row| Some(width(row)) == least);
            }
        }
        let layouts: Vec<Self> = rows.iter().map(layout).collect();
        match layouts.as_slice() {
            [only] => {
                let width: usize = only.row.axes().iter().map(|&axis| shape[axis]).product();
                within_limit(
                    "the length of a sample",
                    width as u64,
                    (MAX_ANTENNAS * MAX_PILOTS) as u64,
                )?;
                let last = only.row.antennas.last().map_or(0, |&axis| shape[axis]);
                if shares_axis(selection) && !last.is_multiple_of(2) {
                    return Err(no_fit(variable, given));
                }
                Ok(only.clone())
            }
            [] => Err(no_fit(variable, given)),
            _ => {
                let choice = |layout: &Self| {
                    format!("\n  {}: {}", layout.settings(), layout.describe(shape))
                };
                let choices: String = layouts.iter().map(choice).collect();
                Err(ErrorKind::Ambiguous(format!(
                    "{variable} can be read in several ways (axes count from 0); choose one:{choices}"
                )))
            }
        }
    }

    /// The settings that single out this layout.
    fn settings(&self) -> String {
        let samples: Vec<_> = self.samples.iter().map(usize::to_string).collect();
        match (samples.len(), self.row.axes().as_slice()) {
            (1, [_]) => format!("sample_axis={}", samples[0]),
            (_, [antennas]) => format!("antenna_axis={antennas}"),
            (0, _) => format!("antenna_axis={}", self.row.antennas[0]),
            _ => format!("sample_axis={} antenna_axis={}", samples.join(","), self.row.antennas[0]),
        }
    }

    pub(crate) fn describe(&self, shape: &[usize]) -> String {
        let role = |name: &str, axes: &[usize]| {
            let list: Vec<_> = axes.iter().map(usize::to_string).collect();
            let count: usize = axes.iter().map(|&axis| shape[axis]).product();
            match axes.len() {
                0 => None,
                1 => Some(format!("{count} {name} on axis {}", list[0])),
                _ => Some(format!("{count} {name} on axes {}", list.join(" and "))),
            }
        };
        let roles = [
            role("samples", &self.samples).or(Some("one sample".into())),
            role(
                if self.subcarriers.is_some() { "subcarriers" } else { "pilots" },
                self.row.pilots.as_slice(),
            ),
            self.row.antennas.is_empty().then(|| "one antenna".into()),
            role(
                if self.row.pilots.is_some() { "antennas" } else { "entries" },
                &self.row.antennas,
            ),
            self.parts.map(|axis| format!("real and imaginary parts on axis {axis}")),
        ];
        roles.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

fn check_request(variable: &Variable, selection: &Selection, parts: Option<usize>) -> Outcome<()> {
    let given = || {
        selection
            .sample_axes
            .iter()
            .chain(&selection.antenna_axis)
            .chain(&selection.subcarrier_axis)
            .chain(&selection.parts_axis)
    };
    let problem = if !variable.is_numeric() {
        return variable.load().map(drop);
    } else if variable.shape.is_empty() || variable.len() == 0 {
        "holds no samples".into()
    } else if let Some(axis) = given().find(|&&axis| axis >= variable.shape.len()) {
        format!("has no axis {axis}; axes count from 0")
    } else if selection.parts_axis.is_some() && parts.is_none() {
        "does not fit parts_axis=I, which needs a real array and an axis of length 2".into()
    } else if selection.parts.is_some() && variable.complex {
        "is complex already; leave out parts=FORM".into()
    } else if selection.parts == Some(Parts::Polar) && parts.is_none() {
        "has no last axis of length 2 for magnitude and phase; name it with parts_axis=I".into()
    } else if !variable.complex
        && parts.is_none()
        && selection.parts.is_none()
        && selection.variable.as_ref().is_none_or(|_| variable.name.is_empty())
    {
        "holds real numbers only; if each antenna's real and imaginary part follow each other give \
         parts=interleaved, if all real parts come first give parts=halves, and if they have an axis \
         of length 2 give parts_axis=I"
            .into()
    } else {
        return Ok(());
    };
    Err(ErrorKind::Mismatch(format!("{variable} {problem}")))
}

/// Every choice among `axes` that has the right lengths and agrees with the given axes.
fn possible_rows(shape: &[usize], axes: &[usize], selection: &Selection) -> Vec<Row> {
    let pilots = selection.pilots.unwrap_or(1).max(1);
    let antennas = selection.array.map(|array| array.antennas());
    let long: Vec<usize> = axes.iter().copied().filter(|&axis| shape[axis] > 1).collect();
    // An axis of length one is a single antenna only if nothing else is left to be the antennas.
    let single = antennas == Some(1) || (antennas.is_none() && long.len() < axes.len().min(2));
    let spare = axes.iter().rev().find(|&&a| shape[a] == 1 && !selection.sample_axes.contains(&a));
    let forced = selection.antenna_axis.filter(|&axis| shape[axis] == 1);
    let mut groups: Vec<Vec<usize>> = long
        .iter()
        .chain(forced.as_ref().or(spare.filter(|_| single)))
        .map(|&axis| vec![axis])
        .collect();
    if let Some(array) = selection.array {
        let grid =
            |pair: &&[usize]| [shape[pair[0]], shape[pair[1]]] == [array.rows(), array.columns()];
        groups.extend(long.windows(2).filter(grid).map(<[usize]>::to_vec));
    }
    let mut rows = Vec::new();
    for group in groups {
        let len: usize = group.iter().map(|&axis| shape[axis]).product();
        if antennas.map_or(len.is_multiple_of(pilots), |n| len == n.saturating_mul(pilots)) {
            rows.push(Row { pilots: None, antennas: group.clone() });
        }
        if antennas.map_or(long.len() > 2, |n| len == n) {
            let fitting =
                long.iter().filter(|axis| shape[**axis] == pilots && !group.contains(axis));
            rows.extend(fitting.map(|&axis| Row { pilots: Some(axis), antennas: group.clone() }));
        }
    }
    rows.retain(|row| {
        selection.antenna_axis.is_none_or(|axis| row.antennas[0] == axis)
            && !row.axes().iter().any(|axis| selection.sample_axes.contains(axis))
    });
    rows
}

fn no_fit(variable: &Variable, selection: &Selection) -> ErrorKind {
    let wanted =
        match (selection.array.map(|array| array.antennas()), selection.pilots.unwrap_or(1)) {
            (Some(antennas), 0..=1) => format!("{antennas} antennas"),
            (Some(antennas), pilots) => format!(
                "{} entries ({antennas} antennas × {pilots} pilots)",
                antennas.saturating_mul(pilots)
            ),
            (None, 0..=1) => "the antennas".into(),
            (None, pilots) => format!("{pilots} pilots of all antennas"),
        };
    let has_axes = selection.antenna_axis.is_some() || !selection.sample_axes.is_empty();
    let hint = match (has_axes, variable.complex || selection.parts.is_some()) {
        (true, _) => "the given axes, ",
        (false, false) => "how it holds complex numbers (as parts=interleaved or parts=halves), ",
        (false, true) => "",
    };
    let wanted = if shares_axis(selection) { format!("both parts of {wanted}") } else { wanted };
    ErrorKind::Mismatch(format!(
        "wrong shape: {variable} has no axis for {wanted}; check {hint}the number of antennas and pilots=P"
    ))
}
