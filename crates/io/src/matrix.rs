//! Small arrays that are settings rather than samples.

use std::path::Path;

use qchest_core::{
    Complex32, Matrix,
    internal::{check, widen},
};

use crate::{ErrorKind, Result, error::at, formats, source::Source};

/// Reads a file's one real or complex matrix, such as pilots or SNRs, in the shape that the program
/// that saved it shows. A vector of one axis becomes a column. Every value is finite.
pub fn read_matrix(path: impl AsRef<Path>) -> Result<Matrix> {
    let path = path.as_ref();
    at(path, || {
        let contents = formats::list_plain(path, &Source::open(path)?)?;
        let numeric: Vec<_> =
            contents.variables.iter().filter(|v| v.is_numeric() && !v.is_alias).collect();
        let [variable] = numeric[..] else {
            let reason = format!(
                "it holds {} arrays of numbers; save the one that is meant alone",
                numeric.len()
            );
            return Err(ErrorKind::Ambiguous(reason));
        };
        if variable.shape.len() > 2 || variable.len() == 0 {
            return Err(ErrorKind::Mismatch(format!(
                "{variable} is not a vector or a matrix of numbers"
            )));
        }
        check::memory("reading the values", 24.0 * variable.len() as f64)?;
        let mut values = vec![Complex32::ZERO; variable.len()];
        variable.load()?.read(0, &mut values)?;
        let strides = variable.strides();
        let [(rows, down), (columns, across)] =
            [0, 1].map(|axis| variable.shape.get(axis).map_or((1, 0), |&len| (len, strides[axis])));
        let matrix = Matrix::from_fn(rows, columns, |i, j| widen(values[i * down + j * across]));
        match matrix.as_slice().iter().position(|x| !x.is_finite()) {
            Some(at) => Err(ErrorKind::Mismatch(format!(
                "row {} holds NaN or infinity (counting from 0)",
                at / columns
            ))),
            None => Ok(matrix),
        }
    })
}
