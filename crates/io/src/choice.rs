//! Picking the variable that holds the samples.

use std::{collections::HashMap, sync::Arc};

use wildmatch::WildMatch;

use crate::{
    ErrorKind, Selection, Variable,
    error::Outcome,
    layout::{self, Layout},
    names,
    values::Values,
};

/// Variables named in one message, at most.
const MOST_LISTED: usize = 12;

/// The variable, or the pieces that stack to it, in natural order.
pub(crate) fn choose<'a>(
    variables: &'a [Variable],
    selection: &Selection,
) -> Outcome<Vec<&'a Variable>> {
    let all = || listing(&variables.iter().collect::<Vec<_>>());
    let mut candidates = match (&selection.variable, variables) {
        (_, [only]) if only.name.is_empty() => return Ok(vec![only]),
        (None, [only]) => return Ok(vec![only]),
        (Some(name), _) => named(variables, name),
        (None, _) => plausible(variables, selection),
    };
    candidates.sort_by_cached_key(|variable| names::natural_key(&variable.name));
    let is_pattern = selection.variable.as_ref().is_some_and(|name| name.contains(['*', '?']));
    match (candidates.as_slice(), &selection.variable) {
        ([], Some(name)) => {
            Err(ErrorKind::Mismatch(format!("it has no variable `{name}`; it holds {}", all())))
        }
        ([], None) => Err(ErrorKind::Mismatch(format!(
            "it has no complex array, only {}; save the data as a dense complex array, or name a real \
             one with variable=NAME and say how it holds complex numbers with parts=FORM",
            all()
        ))),
        ([_], _) => Ok(candidates),
        _ if is_pattern || are_pieces(&candidates) => Ok(candidates),
        ([first, ..], _) => {
            let family = names::family(&first.name);
            let example = if family.contains('*') { family.as_str() } else { "*" };
            let stacking =
                match candidates.iter().any(|other| other.shape.len() != first.shape.len()) {
                    true => String::new(),
                    false => format!(", or stack them with a pattern such as variable='{example}'"),
                };
            Err(ErrorKind::Ambiguous(format!(
                "several variables could be meant: {}; choose one with variable=NAME{stacking}",
                listing(&candidates)
            )))
        }
    }
}

/// Whether they are one field of numbered cells, structs or groups. Variables whose own names
/// differ, such as `H1` and `H2`, may well be different things.
fn are_pieces(variables: &[&Variable]) -> bool {
    let field = |variable: &Variable| {
        let last = variable.name.rsplit(['/', '.']).next().unwrap_or_default();
        last.split(['{', '(']).next().unwrap_or_default().to_owned()
    };
    let kind = |variable: &Variable| (names::family(&variable.name), field(variable));
    variables.iter().all(|variable| kind(variable) == kind(variables[0]))
}

fn named<'a>(variables: &'a [Variable], name: &str) -> Vec<&'a Variable> {
    let name = name.trim_start_matches('/');
    if let Some(exact) = variables.iter().find(|v| v.name == name) {
        return vec![exact];
    }
    // The name may be the last part of a path, or a container of what is meant.
    let forms = [name.to_owned(), format!("*/{name}"), format!("*.{name}"), format!("{name}{{*}}")];
    let patterns = forms.map(|form| WildMatch::new(&form));
    let matches = |v: &&Variable| v.is_numeric() && patterns.iter().any(|p| p.matches(&v.name));
    let mut found: Vec<_> = variables.iter().filter(matches).collect();
    prefer(&mut found, &|v| !v.is_alias);
    prefer(&mut found, &|v| v.complex);
    found
}

/// Keeps the candidates that are preferred, if any is.
fn prefer(candidates: &mut Vec<&Variable>, preferred: &dyn Fn(&Variable) -> bool) {
    if candidates.iter().any(|v| preferred(v)) {
        candidates.retain(|v| preferred(v));
    }
}

/// Complex arrays, less those that the selection rules out. Matrices come before vectors.
fn plausible<'a>(variables: &'a [Variable], selection: &Selection) -> Vec<&'a Variable> {
    let long_axes = |v: &Variable| v.shape.iter().filter(|&&len| len > 1).count();
    let paired = |v: &Variable| layout::parts_axis(v, selection).is_some_and(|_| long_axes(v) > 2);
    let usable = |v: &&Variable| match selection.parts {
        _ if v.len() <= 1 || v.is_alias => false,
        Some(_) => v.is_numeric() && !v.complex,
        None => v.complex || paired(v),
    };
    let mut candidates: Vec<_> = variables.iter().filter(usable).collect();
    prefer(&mut candidates, &|v| {
        matches!(Layout::new(v, selection, false), Ok(_) | Err(ErrorKind::Ambiguous(_)))
    });
    // The size of each family: many small pieces outweigh one larger matrix of side data.
    let mut sizes: HashMap<String, usize> = HashMap::new();
    for variable in &candidates {
        let size = sizes.entry(names::family(&variable.name)).or_default();
        *size = size.saturating_add(variable.len() / if variable.complex { 1 } else { 2 });
    }
    let size = |v: &Variable| sizes[&names::family(&v.name)];
    let largest = sizes.values().copied().max().unwrap_or(0);
    prefer(&mut candidates, &|v| long_axes(v) > 1 || size(v) > v.len());
    // A real array with an axis of two may be anything, such as positions, unless it is the bulk.
    let complex = candidates.iter().filter(|v| v.complex).map(|v| size(v)).max();
    if complex.is_some_and(|complex| complex.saturating_mul(2) > largest) {
        candidates.retain(|v| v.complex);
    } else if complex.is_some_and(|complex| complex.saturating_mul(4) <= largest) {
        candidates.retain(|v| !v.complex);
    }
    candidates
}

fn listing(variables: &[&Variable]) -> String {
    let shown: Vec<_> = variables.iter().take(MOST_LISTED).map(ToString::to_string).collect();
    match variables.len() {
        0 => "nothing".into(),
        1..=MOST_LISTED => shown.join(", "),
        all => format!("{} and {} more", shown.join(", "), all - MOST_LISTED),
    }
}

/// A complex variable for each pair of real ones whose names are [partners](names::partners).
pub(crate) fn joined_parts(variables: &[Variable]) -> Vec<Variable> {
    let real_arrays = || variables.iter().filter(|v| v.is_numeric() && !v.complex && v.len() > 1);
    let by_name: HashMap<_, _> = real_arrays().map(|v| (v.name.as_str(), v)).collect();
    let join = |first: &Variable, partner: names::Partner| {
        let second = *by_name.get(partner.name.as_str())?;
        if (&first.shape, first.order) != (&second.shape, second.order) {
            return None;
        }
        let parts = (first.clone(), second.clone());
        let load = move || {
            let values = Values::new(parts.0.load()?.real, Some(parts.1.load()?.real));
            Ok(if partner.polar { values.polar() } else { values })
        };
        let from = if partner.polar { "magnitude and phase" } else { "two real arrays" };
        Some(Variable {
            name: partner.joint,
            complex: true,
            holds: format!("complex, from {from}"),
            loader: Some(Arc::new(load)),
            ..first.clone()
        })
    };
    let joined =
        |first: &Variable| names::partners(&first.name).into_iter().find_map(|p| join(first, p));
    real_arrays().filter_map(joined).collect()
}
