//! Small arrays that are settings rather than samples.

use std::path::Path;

use qchest_core::{
    Complex32, Matrix,
    internal::{check, widen},
};

use crate::{
    ErrorKind, Result, Selection, choice, error::at, formats, piece::place, source::Source,
};

/// Reads a file's one real or complex matrix, such as pilots or SNRs, in the shape that the program
/// that saved it shows. A vector of one axis becomes a column. Every value is finite.
pub fn read_matrix(path: impl AsRef<Path>) -> Result<Matrix> {
    let (shape, values) = read_array(path.as_ref(), 2)?;
    let columns = shape.get(1).copied().unwrap_or(1);
    Ok(Matrix::from_fn(values.len() / columns, columns, |i, j| widen(values[i * columns + j])))
}

/// Like [`read_matrix`], for an array of at most so many axes: its shape, and its values with the last axis fastest.
pub fn read_array(
    path: impl AsRef<Path>,
    most_axes: usize,
) -> Result<(Vec<usize>, Vec<Complex32>)> {
    read_named(path.as_ref(), (None, "save the one that is meant alone"), most_axes, false)
}

/// The same for the array of any `name`, with the `remedy` for a file of several, and with its axes in the other order if they `are_reversed`.
#[doc(hidden)]
pub fn read_named(
    path: &Path,
    (name, remedy): (Option<&str>, &str),
    most_axes: usize,
    are_reversed: bool,
) -> Result<(Vec<usize>, Vec<Complex32>)> {
    at(path, || {
        let contents = formats::list_plain(path, &Source::open(path)?)?;
        let numeric = match name {
            Some(name) => {
                choice::choose(&contents.variables, &Selection::default().variable(name))?
            }
            None => contents.variables.iter().filter(|v| v.is_numeric() && !v.is_alias).collect(),
        };
        let [variable] = numeric[..] else {
            return Err(ErrorKind::Ambiguous(format!(
                "it holds {} arrays of numbers; {remedy}",
                numeric.len()
            )));
        };
        if variable.shape.len() > most_axes || variable.len() == 0 {
            let wanted = if most_axes == 2 {
                "a vector or a matrix".into()
            } else {
                format!("up to {most_axes} axes")
            };
            return Err(ErrorKind::Mismatch(format!("{variable} is not {wanted} of numbers")));
        }
        // Loading refuses a shape that the file cannot hold, so it comes before any room is sought for that.
        let loaded = variable.load()?;
        check::memory("reading the values", 32.0 * variable.len() as f64)?;
        let mut stored = vec![Complex32::ZERO; variable.len()];
        loaded.read(0, &mut stored)?;
        let mut axes: Vec<_> = variable.shape.iter().copied().zip(variable.strides()).collect();
        if are_reversed {
            axes.reverse();
        }
        let shape = Vec::from_iter(axes.iter().map(|axis| axis.0));
        let values: Vec<_> = (0..stored.len()).map(|index| stored[place(&axes, index)]).collect();
        match values.iter().position(|x| !x.is_finite()) {
            Some(at) => Err(ErrorKind::Mismatch(format!(
                "row {} holds NaN or infinity (counting from 0)",
                at / shape.iter().skip(1).product::<usize>()
            ))),
            None => Ok((shape, values)),
        }
    })
}
