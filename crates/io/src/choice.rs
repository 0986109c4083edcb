//! Picking the variable that holds the samples.

use std::sync::Arc;

use crate::{
    ErrorKind, Selection, Variable,
    error::Outcome,
    layout::{self, Layout},
    values::Values,
};

/// Variables named in one message, at most.
const MOST_LISTED: usize = 12;

pub(crate) fn choose<'a>(
    variables: &'a [Variable],
    selection: &Selection,
) -> Outcome<&'a Variable> {
    let all = || listing(&variables.iter().collect::<Vec<_>>());
    let candidates = match (&selection.variable, variables) {
        (_, [only]) if only.name.is_empty() => return Ok(only),
        (None, [only]) => return Ok(only),
        (Some(name), _) => named(variables, name),
        (None, _) => plausible(variables, selection),
    };
    match (candidates.as_slice(), &selection.variable) {
        ([only], _) => Ok(only),
        ([], Some(name)) => {
            Err(ErrorKind::Mismatch(format!("it has no variable `{name}`; it holds {}", all())))
        }
        ([], None) => Err(ErrorKind::Mismatch(format!(
            "it has no complex array, only {}; save the data as a dense complex array",
            all()
        ))),
        _ => Err(ErrorKind::Ambiguous(format!(
            "several variables could be meant: {}; choose one with variable=NAME",
            listing(&candidates)
        ))),
    }
}

fn named<'a>(variables: &'a [Variable], name: &str) -> Vec<&'a Variable> {
    let name = name.trim_start_matches('/');
    let ends_in_name =
        |v: &&Variable| v.name.strip_suffix(name).is_some_and(|rest| rest.ends_with(['/', '.']));
    match variables.iter().find(|v| v.name == name) {
        Some(exact) => vec![exact],
        None => variables.iter().filter(ends_in_name).collect(),
    }
}

/// Complex arrays, less those that the selection rules out. Matrices come before vectors.
fn plausible<'a>(variables: &'a [Variable], selection: &Selection) -> Vec<&'a Variable> {
    let long_axes = |v: &Variable| v.shape.iter().filter(|&&len| len > 1).count();
    let paired = |v: &Variable| layout::parts_axis(v, selection).is_some_and(|_| long_axes(v) > 2);
    let mut candidates: Vec<_> =
        variables.iter().filter(|v| v.len() > 1 && (v.complex || paired(v))).collect();
    let fits =
        |v: &Variable| matches!(Layout::new(v, selection), Ok(_) | Err(ErrorKind::Ambiguous(_)));
    let preferences: [&dyn Fn(&Variable) -> bool; 3] =
        [&fits, &|v| long_axes(v) > 1, &|v| v.complex];
    for preferred in preferences {
        if candidates.iter().any(|v| preferred(v)) {
            candidates.retain(|v| preferred(v));
        }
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

/// A complex variable for each pair of real ones named like `h_real` and `h_imag`, or `h/re` and
/// `h/im`.
pub(crate) fn joined_parts(variables: &[Variable]) -> Vec<Variable> {
    let real_arrays = || variables.iter().filter(|v| v.is_numeric() && !v.complex);
    let by_name: std::collections::HashMap<_, _> =
        real_arrays().map(|v| (v.name.as_str(), v)).collect();
    let suffixes = [("real", "imag"), ("Real", "Imag"), ("re", "im"), ("Re", "Im")];
    let join = |real: &Variable, (first, second): (&str, &str)| {
        let stem = real.name.strip_suffix(first)?;
        let imaginary = *by_name.get(format!("{stem}{second}").as_str())?;
        if (&real.shape, real.order) != (&imaginary.shape, imaginary.order) {
            return None;
        }
        let parts = (real.clone(), imaginary.clone());
        Some(Variable {
            name: format!("{stem}{first}+{second}"),
            complex: true,
            holds: "complex, from two real arrays".into(),
            loader: Some(Arc::new(move || {
                Ok(Values::new(parts.0.load()?.real, Some(parts.1.load()?.real)))
            })),
            ..real.clone()
        })
    };
    real_arrays()
        .filter_map(|real| suffixes.into_iter().find_map(|pair| join(real, pair)))
        .collect()
}
