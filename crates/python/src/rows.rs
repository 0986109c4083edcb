//! Arrays on their way in and out.

use std::ops::Range;

use numpy::{
    Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray, PyReadonlyArray2,
    PyReadwriteArray2, PyUntypedArrayMethods, ndarray::Dimension,
};
use pyo3::prelude::*;
use qchest::{Advice, Complex32, Complex64, ComputeError, Matrix, Normalize};
use qchest::{SampleSource, SampleView, Samples};

use crate::{
    error::{Messages, Result, invalid, messages},
    job,
    options::Options,
};

pub(crate) type Rows<'py> = PyReadonlyArray2<'py, Complex32>;
pub(crate) type NewRows<'py, T = Complex32> = Bound<'py, PyArray2<T>>;

/// An array's memory, and the length of its rows.
pub(crate) fn borrow<'a, T: Element, D: Dimension>(
    array: &'a PyReadonlyArray<T, D>,
) -> Result<(&'a [T], usize)> {
    // A slice is also handed out for Fortran order.
    match (array.as_slice(), array.shape().last()) {
        (Ok(values), Some(&width)) if array.is_c_contiguous() => Ok((values, width)),
        _ => Err(invalid("the array is not aligned rows in C order")),
    }
}

pub(crate) fn view<'a>(rows: &'a Rows) -> Result<SampleView<'a>> {
    let (values, width) = borrow(rows)?;
    Ok(SampleView::new(values, width)?)
}

/// The rows of a set from the `first` on. An error counts rows as the whole set does.
pub(crate) fn view_from(
    first: usize,
    (values, width): (&[Complex32], usize),
) -> Result<SampleView<'_>> {
    Ok(SampleView::new(values, width).map_err(|error| match error {
        ComputeError::NotFinite { sample, entry } => {
            ComputeError::NotFinite { sample: first + sample, entry }
        }
        other => other,
    })?)
}

/// Raises the error for the first NaN or infinity in a set's rows from the `first` on.
#[pyfunction]
pub(crate) fn check_finite(rows: Rows, first: usize) -> Result<()> {
    view_from(first, borrow(&rows)?).map(drop)
}

pub(crate) fn matrix(array: &PyReadonlyArray2<Complex64>) -> Result<Matrix> {
    Ok(Matrix::new(array.shape()[0], array.shape()[1], borrow(array)?.0.to_vec())?)
}

/// Hands `values` to NumPy without a copy.
pub(crate) fn table<T: Element>(py: Python, values: Vec<T>, width: usize) -> Result<NewRows<T>> {
    let rows = values.len() / width.max(1);
    Ok(PyArray1::from_vec(py, values).reshape([rows, width])?)
}

/// So many rows that NumPy has not filled. Whoever takes them writes every value.
pub(crate) fn empty<T: Element>(py: Python, rows: usize, width: usize) -> PyResult<NewRows<T>> {
    Ok(py.import("numpy")?.call_method1("empty", ((rows, width), T::get_dtype(py)))?.cast_into()?)
}

/// Their memory.
pub(crate) fn lend<'a, T: Element>(rows: &'a mut PyReadwriteArray2<T>) -> Result<&'a mut [T]> {
    rows.as_slice_mut().map_err(invalid)
}

pub(crate) fn new_rows(py: Python, samples: Samples) -> Result<NewRows> {
    let width = samples.width();
    table(py, samples.into_vec(), width)
}

/// Rows in memory, or rows that a Python function fetches.
#[derive(FromPyObject)]
pub(crate) enum Data<'py> {
    Held(Rows<'py>),
    Fetched(Fetched),
}

impl Data<'_> {
    pub(crate) fn source(&self) -> Result<Box<dyn SampleSource + Send + '_>> {
        Ok(match self {
            Self::Held(rows) => Box::new(view(rows)?),
            Self::Fetched(fetched) => Box::new(fetched),
        })
    }
}

#[derive(FromPyObject)]
pub(crate) struct Fetched {
    count: usize,
    width: usize,
    /// Takes the first row and the one after the last.
    fetch: Py<PyAny>,
}

impl SampleSource for &Fetched {
    fn count(&self) -> usize {
        self.count
    }

    fn width(&self) -> usize {
        self.width
    }

    fn read(&self, rows: Range<usize>) -> std::result::Result<SampleView<'_>, ComputeError> {
        let first = rows.start;
        let fetch = |py: Python| -> PyResult<Samples> {
            let rows: Rows = self.fetch.call1(py, (rows.start, rows.end))?.extract(py)?;
            Ok(view_from(first, borrow(&rows)?)?.into_samples())
        };
        Python::attach(fetch).map(Into::into).map_err(|e| ComputeError::Unreadable(e.to_string()))
    }
}

/// Channels as they are fitted, unless they are that already, and the advice on them.
#[pyfunction]
pub(crate) fn tidy<'py>(
    py: Python<'py>,
    rows: Rows,
    options: Options,
) -> Result<(Option<NewRows<'py>>, Messages)> {
    let normalize: Normalize = options.parsed("normalize")?.unwrap_or_default();
    let keep_zero_rows = options.get("keep_zero_rows")?.unwrap_or(false);
    let (values, width) = borrow(&rows)?;
    let (changed, advice) = job::run(py, &None, |progress| {
        let given = SampleView::new(values, width)?;
        let mut changed = None;
        if normalize == Normalize::PerSample {
            changed = Some(given.clone().into_samples().normalized_per_sample());
        }
        if keep_zero_rows {
            return Ok((changed, Vec::new()));
        }
        let rows = changed.as_ref().map_or(given, Samples::view);
        let advice = Advice::on_channels(&rows, progress)?;
        if advice.iter().any(|advice| matches!(advice, Advice::ZeroRows { .. })) {
            let kept = rows.rows().filter(|row| row.iter().any(|h| *h != Complex32::ZERO));
            changed = Some(Samples::new(kept.flatten().copied().collect(), width)?);
        }
        Ok((changed, advice))
    })?;
    Ok((changed.map(|samples| new_rows(py, samples)).transpose()?, messages(&advice)))
}

/// A warning if what should be channels looks like an ADC's labels.
#[pyfunction]
pub(crate) fn on_labels(rows: Rows) -> Result<Messages> {
    Ok(messages(&Advice::on_labels(borrow(&rows)?.0)))
}
