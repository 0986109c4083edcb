//! Which columns of a table are antennas.

use std::collections::{HashMap, HashSet};

use qchest_core::Complex32;

use super::table::Column;
use crate::{ErrorKind, error::Outcome, names, values};

/// A real column may be an antenna if its size is within this factor of the complex ones'. Indices, times and SNRs
/// are usually further off.
const SIZE_SLACK: f32 = 10.0;

/// The antennas' columns, and what was done with the others.
pub(super) struct Antennas {
    pub(super) columns: Vec<Vec<Complex32>>,
    pub(super) complex: bool,
    pub(super) notes: Vec<String>,
}

pub(super) fn pick(mut columns: Vec<Column>) -> Outcome<Antennas> {
    let mut notes = Vec::new();
    let pairs = join_pairs(&mut columns)?;
    if pairs > 0 {
        notes.push(format!(
            "joined {pairs} pair(s) of columns into complex numbers, by their names"
        ));
    }
    let complex = columns.iter().any(|column| column.complex);
    let numeric = || columns.iter().filter(|column| column.values.is_some());
    // The columns that are surely antennas, or in a real table all of them.
    let sure = || numeric().filter(|column| column.complex == complex);
    let mut families: HashMap<String, usize> = HashMap::new();
    for name in sure().filter_map(|column| column.name.as_deref()) {
        *families.entry(names::family(name)).or_default() += 1;
    }
    let usual_name = families.iter().find(|(_, count)| 2 * **count > sure().count());
    let size = sure().map(|column| rms(column.values.as_deref().unwrap_or_default())).sum::<f32>()
        / sure().count() as f32;
    let fractions =
        numeric().flat_map(|column| column.values.iter().flatten()).any(|x| x.re.fract() != 0.0);

    let is_antenna = |index: usize, column: &Column, values: &[Complex32]| {
        let named = column
            .name
            .as_deref()
            .zip(usual_name)
            .map(|(name, usual)| names::family(name) == *usual.0);
        if column.complex {
            true
        } else if column.name.as_deref() == Some("") || (pairs > 0) {
            false
        } else if let Some(named) = named {
            named
        } else if complex {
            is_phase_reference(values, size)
        } else {
            !(index == 0 && numeric().count() > 1 && is_index(values, fractions))
        }
    };
    let kept: Vec<bool> = (columns.iter().enumerate())
        .map(|(index, column)| {
            column.values.as_ref().is_some_and(|values| is_antenna(index, column, values))
        })
        .collect();
    let label = |(index, column): (usize, &Column)| match column.name.as_deref() {
        Some(name) if !name.is_empty() => format!("`{}`", name.escape_debug()),
        _ => format!("column {}", index + 1),
    };
    let listed = |wanted: &dyn Fn(usize, &Column) -> bool| {
        let labels: Vec<_> = columns
            .iter()
            .enumerate()
            .filter(|&(index, column)| wanted(index, column))
            .map(label)
            .take(8)
            .collect();
        Some(labels.join(", ")).filter(|list| !list.is_empty())
    };
    if let Some(list) = listed(&|index, _| !kept[index]) {
        notes.push(format!("skipped {list} as index or side data; a real antenna is kept if it is written like 1+0j"));
    }
    if let Some(list) = listed(&|index, column| kept[index] && column.complex != complex) {
        notes.push(format!("kept the real {list} as an antenna that the phases refer to"));
    }
    let mut columns: Vec<Column> =
        columns.into_iter().zip(kept).filter_map(|(column, kept)| kept.then_some(column)).collect();
    let key = |column: &Column| column.name.as_deref().map(names::natural_key);
    if are_numbered(&columns) && !columns.is_sorted_by_key(key) {
        columns.sort_by_cached_key(key);
        notes.push("put the columns in the order of the numbers in their names".into());
    }
    Ok(Antennas {
        columns: columns.into_iter().filter_map(|column| column.values).collect(),
        complex,
        notes,
    })
}

/// Whether the names differ only in whole numbers. Signed or fractional ones, such as frequencies, keep their order.
fn are_numbered(columns: &[Column]) -> bool {
    let family = |column: &Column| column.name.as_deref().map(names::family);
    let Some(first) = columns.first().and_then(family) else { return false };
    let is_signed =
        first.match_indices("-*").any(|(at, _)| !first[..at].ends_with(char::is_alphabetic));
    !is_signed
        && !first.contains("*.*")
        && !first.contains("*,*")
        && columns.iter().all(|column| family(column).as_ref() == Some(&first))
}

/// Joins real columns like `re0` and `im0`, unless the table has complex cells. Returns how many
/// pairs there were.
fn join_pairs(columns: &mut Vec<Column>) -> Outcome<usize> {
    if columns.iter().any(|column| column.complex) {
        return Ok(0);
    }
    let named = columns.iter().enumerate().filter(|(_, column)| column.values.is_some());
    let places: HashMap<String, usize> =
        named.filter_map(|(index, column)| Some((column.name.clone()?, index))).collect();
    let mut used = vec![false; columns.len()];
    // The families of the parts that were joined.
    let mut joined = HashSet::new();
    for first in 0..columns.len() {
        let partners = names::partners(columns[first].name.as_deref().unwrap_or_default());
        let free = |&second: &usize| !used[first] && !used[second] && !columns[second].complex;
        let found = partners
            .iter()
            .find_map(|p| Some((places.get(&p.name).copied().filter(free)?, p.polar)));
        let Some((second, polar)) = found.filter(|_| columns[first].values.is_some()) else {
            continue;
        };
        let others = columns[second].values.take().unwrap_or_default();
        let values = columns[first].values.get_or_insert_default();
        values.iter_mut().zip(others).for_each(|(value, other)| value.im = other.re);
        if polar {
            values::from_polar(values)?;
        }
        columns[first].complex = true;
        joined.extend(
            [first, second]
                .map(|at| names::family(columns[at].name.as_deref().unwrap_or_default())),
        );
        used[second] = true;
    }
    let alone = columns.iter().zip(&used).filter(|(column, used)| !column.complex && !**used);
    if let Some(name) = alone
        .filter_map(|(column, _)| column.name.as_deref())
        .find(|name| joined.contains(&names::family(name)))
    {
        return Err(ErrorKind::Mismatch(format!(
            "the column `{}` is one part of a complex number, but no column of numbers is its partner; add that, or remove this one",
            name.escape_debug()
        )));
    }
    let mut flags = used.iter();
    columns.retain(|_| flags.next() == Some(&false));
    Ok(used.iter().filter(|&&used| used).count())
}

fn rms(values: &[Complex32]) -> f32 {
    let finite = values.iter().filter(|x| x.is_finite());
    (finite.map(|x| f64::from(x.norm()).powi(2)).sum::<f64>() / values.len() as f64).sqrt() as f32
}

/// Whether a real column could be the antenna that all phases refer to: ones, or magnitudes of
/// about the others' size, rather than a count, a time or a setting.
fn is_phase_reference(values: &[Complex32], size: f32) -> bool {
    let values: Vec<Complex32> = values.iter().copied().filter(|x| x.is_finite()).collect();
    if values.iter().all(|x| x.re == 1.0) {
        return true;
    }
    let in_order = values.len() > 3 && values.is_sorted_by(|a, b| a.re <= b.re);
    values.iter().all(|x| x.re >= 0.0)
        && values.iter().any(|x| x.re.fract() != 0.0)
        && !in_order
        && (size / SIZE_SLACK..size * SIZE_SLACK).contains(&rms(&values))
}

/// Whether the first column of a real table numbers or times the rows.
fn is_index(values: &[Complex32], others_have_fractions: bool) -> bool {
    let whole = values.iter().all(|x| x.re.fract() == 0.0 && x.re >= 0.0);
    let rising = values.is_sorted_by(|a, b| a.re < b.re);
    let counts =
        whole && rising && values.len() > 2 && values[values.len() - 1].re <= values.len() as f32;
    counts || (rising && values.len() > 12) || (whole && others_have_fractions && values.len() > 2)
}
