//! The axes of samples over subcarriers and antennas.

use qchest_core::limits::{MAX_SUBCARRIERS, MAX_WIDEBAND_ANTENNAS};

use super::{Layout, Row};
use crate::{
    ErrorKind, Selection, Variable,
    error::{Outcome, within_limit},
};

/// An axis that is shorter than a resource block is not taken for the subcarriers without asking.
const FEWEST_USUAL_SUBCARRIERS: usize = 12;
const HOW_TO_NAME: &str =
    "name the axes with subcarrier_axis=I and antenna_axis=I (they count from 0)";

/// From all `axes` but that of the `parts`.
pub(super) fn layout(
    variable: &Variable,
    selection: &Selection,
    subcarriers: Option<usize>,
    (axes, parts): (&[usize], Option<usize>),
) -> Outcome<Layout> {
    let shape = &variable.shape;
    let agrees = |(row, _): &(Row, usize)| {
        selection.antenna_axis.is_none_or(|axis| row.antennas.first() == Some(&axis))
            && selection.subcarrier_axis.is_none_or(|axis| row.pilots == Some(axis))
    };
    let Some((row, count)) =
        possible_rows(shape, axes, selection, subcarriers).into_iter().find(agrees)
    else {
        let size = |count: Option<usize>, what: &str| {
            count.map_or(what.into(), |count| format!("{count} {what}"))
        };
        return Err(ErrorKind::Mismatch(format!(
            "wrong shape: {variable} is not (samples, {}, {}); if it is in another order, {HOW_TO_NAME}",
            size(subcarriers, "subcarriers"),
            size(selection.array.map(|array| array.antennas()), "antennas")
        )));
    };
    let width: usize = row.axes().iter().map(|&axis| shape[axis]).product();
    let samples = axes
        .iter()
        .copied()
        .filter(|&axis| shape[axis] > 1 && !row.axes().contains(&axis))
        .collect();
    let layout = Layout { samples, row, parts, subcarriers: Some(count) };

    let are_antennas_guessed = selection.array.is_none() && selection.antenna_axis.is_none();
    let are_subcarriers_guessed = subcarriers.is_none() && selection.subcarrier_axis.is_none();
    let is_any_longer = axes
        .iter()
        .any(|&axis| shape[axis] > count && (axis != axes[0] || layout.samples.len() > 1));
    let is_odd = is_any_longer
        && (count < FEWEST_USUAL_SUBCARRIERS
            || (layout.samples.len() > 1 && width > count * count));
    // With the subcarriers first, as in MATLAB, the samples are usually last.
    let is_open = layout.row.pilots == Some(axes[0])
        && !layout.samples.is_empty()
        && !layout.row.antennas.is_empty()
        && selection.sample_axes.is_empty();
    if are_antennas_guessed && ((are_subcarriers_guessed && is_odd) || is_open) {
        return Err(ErrorKind::Ambiguous(format!(
            "{variable} may not be {}; {HOW_TO_NAME}",
            layout.describe(shape)
        )));
    }
    within_limit(
        "the length of a sample",
        width as u64,
        (MAX_SUBCARRIERS * MAX_WIDEBAND_ANTENNAS) as u64,
    )?;
    Ok(layout)
}

/// Each with its number of subcarriers, the likeliest first: antennas last, and subcarriers before them.
fn possible_rows(
    shape: &[usize],
    axes: &[usize],
    selection: &Selection,
    subcarriers: Option<usize>,
) -> Vec<(Row, usize)> {
    let antennas = selection.array.map(|array| array.antennas());
    let free: Vec<usize> =
        axes.iter().rev().copied().filter(|axis| !selection.sample_axes.contains(axis)).collect();
    let is_panel = |pair: &[usize]| {
        selection.array.is_some_and(|array| {
            [shape[pair[1]], shape[pair[0]]] == [array.rows(), array.columns()]
        })
    };
    let mut rows = Vec::new();
    if let (&[last, ..], 2) = (&free[..], axes.len()) {
        // In a matrix, both share the last axis; or there is one antenna.
        let is_shared = |&count: &usize| {
            antennas.map_or(shape[last].is_multiple_of(count), |antennas| {
                antennas.checked_mul(count) == Some(shape[last])
            })
        };
        rows.extend(
            subcarriers
                .filter(is_shared)
                .map(|count| (Row { pilots: None, antennas: vec![last] }, count)),
        );
        let axis = selection.subcarrier_axis.unwrap_or(last);
        if antennas.is_none_or(|count| count == 1)
            && subcarriers.is_none_or(|count| count == shape[axis])
            && free.contains(&axis)
        {
            rows.push((Row { pilots: Some(axis), antennas: Vec::new() }, shape[axis]));
        }
    }
    for (at, &axis) in free.iter().enumerate() {
        let group = match free.get(at..at + 2) {
            Some(pair) if antennas != Some(shape[axis]) && is_panel(pair) => vec![pair[1], axis],
            _ if antennas.is_none_or(|count| count == shape[axis]) => vec![axis],
            _ => continue,
        };
        // The first of several axes counts samples, unless it is said not to. A matrix that ends in the antennas is
        // narrowband, unless its subcarriers are given.
        let is_named = selection.subcarrier_axis.is_some() || !selection.sample_axes.is_empty();
        let may_be_first = is_named || (axes.len() <= 1 + group.len() && subcarriers.is_some());
        let fits = |&&other: &&usize| {
            !group.contains(&other)
                && (other != axes[0] || may_be_first)
                && subcarriers.is_none_or(|count| shape[other] == count)
        };
        rows.extend(
            free.iter()
                .filter(fits)
                .map(|&other| (Row { pilots: Some(other), antennas: group.clone() }, shape[other])),
        );
    }
    rows
}
