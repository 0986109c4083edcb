//! Generated channels, array files, and the NMSE.

use std::path::PathBuf;

use pyo3::prelude::*;
use qchest::{
    Advice, ArrayFiles, Complex64, Geometry, Matrix, SampleSource,
    channel::Impairments,
    eval::Nmse,
    io::{Selection, write_samples},
};

use crate::{
    error::{Messages, Result, messages},
    job::{self, Report},
    options::Options,
    rows::{self, NewRows, Rows},
};

#[pyclass(frozen, module = "qchest._native")]
pub(crate) struct Generator(pub(crate) qchest::Generator);

#[pymethods]
impl Generator {
    #[new]
    fn new(options: Options) -> Result<Self> {
        let generator = qchest::Generator::new(
            options.parsed("scenario")?.unwrap_or_default(),
            options.array()?.map_or_else(|| Geometry::linear(64), Ok)?,
            options.get("clusters")?,
            options.get("spread")?,
            options.get("carrier")?,
        )?;
        let (subcarriers, mut band) = (options.get("subcarriers")?, options.band()?);
        let generator = generator.with_vectors(
            options.get("snapshots")?,
            options.get("user_antennas")?,
            &mut band,
        )?;
        let mut impairments = Impairments::default();
        impairments.floor_db = options.get("floor_db")?;
        impairments.ripple_db = options.get("ripple_db")?.unwrap_or(0.0);
        impairments.gain_error_db = options.get("gain_error_db")?.unwrap_or(0.0);
        impairments.phase_error = options.get("phase_error")?.unwrap_or(0.0);
        impairments.timing = options.get("timing")?.unwrap_or(0.0);
        impairments.frequency_offset =
            band.offset_in_turns(options.get("frequency_offset")?, subcarriers)?;
        Ok(Self(
            generator.on_band(subcarriers, band, options.get("symbols")?)?.impaired(impairments)?,
        ))
    }

    /// The same for users who stand still.
    fn standing(&self) -> Result<Self> {
        Ok(Self(self.0.standing()?))
    }

    /// Of training and of test channels.
    #[getter]
    fn usual_counts(&self) -> (usize, usize) {
        self.0.usual_counts().into()
    }

    #[getter]
    fn shape(&self) -> Vec<usize> {
        self.0.shape()
    }

    #[getter]
    fn description(&self) -> String {
        self.0.to_string()
    }

    #[getter]
    fn array(&self) -> (usize, usize) {
        self.0.model().geometry().into()
    }

    /// Their rows, one matrix after another.
    fn covariances<'py>(
        &self,
        py: Python<'py>,
        options: Options,
    ) -> Result<NewRows<'py, Complex64>> {
        let (count, seed) = (options.required("count")?, options.seed()?);
        let matrices = job::run(py, &None, |_| Ok(self.0.covariances(0..count, seed)?))?;
        let values = Vec::from_iter(matrices.iter().map(Matrix::as_slice)).concat();
        rows::table(py, values, self.0.model().geometry().antennas())
    }

    fn generate<'py>(
        &self,
        py: Python<'py>,
        options: Options,
        report: Report,
    ) -> Result<NewRows<'py>> {
        let (count, seed): (usize, _) = (options.required("count")?, options.seed()?);
        let first: usize = options.get("first")?.unwrap_or(0);
        let rows = first..first.saturating_add(count);
        let channels =
            job::run(py, &report, |progress| Ok(self.0.generate_range(rows, seed, progress)?))?;
        rows::new_rows(py, channels)
    }
}

fn selection(options: &Options) -> Result<Selection> {
    let flag = |name| Ok::<_, crate::error::Error>(options.get(name)?.unwrap_or(false));
    let mut selection = Selection::default()
        .pilots(options.get("pilots")?.unwrap_or(1))
        .q_first(flag("q_first")?)
        .column_major(flag("column_major")?)
        .skip_nan(flag("skip_nan")?);
    if let Some(name) = options.get::<String>("variable")? {
        selection = selection.variable(name);
    }
    if let Some(subcarriers) = options.get("subcarriers")? {
        selection = selection.wideband(Some(subcarriers));
    }
    if let Some(array) = options.array()? {
        selection = selection.array(array);
    }
    for axis in options.get::<Vec<usize>>("sample_axis")?.unwrap_or_default() {
        selection = selection.sample_axis(axis);
    }
    if let Some(axis) = options.get("antenna_axis")? {
        selection = selection.antenna_axis(axis);
    }
    if let Some(axis) = options.get("subcarrier_axis")? {
        selection = selection.subcarrier_axis(axis);
    }
    if let Some(axis) = options.get("parts_axis")? {
        selection = selection.parts_axis(axis);
    }
    if let Some(parts) = options.parsed("parts")? {
        selection = selection.parts(parts);
    }
    if let Some(datatype) = options.get::<String>("raw")? {
        selection = selection.raw(datatype);
    }
    Ok(selection)
}

/// The number of subcarriers in wideband files.
#[pyfunction]
pub(crate) fn file_subcarriers(
    py: Python,
    paths: Vec<PathBuf>,
    options: Options,
) -> Result<Option<usize>> {
    let selection = selection(&options)?;
    job::run(
        py,
        &None,
        |progress| Ok(ArrayFiles::open(&paths, &selection, progress)?.subcarriers()),
    )
}

/// Each file with its number of rows, their width, and what was assumed.
#[pyfunction]
#[expect(clippy::type_complexity, reason = "it is a Python tuple")]
pub(crate) fn file_rows(
    py: Python,
    paths: Vec<PathBuf>,
    options: Options,
) -> Result<(Vec<(PathBuf, usize)>, usize, Messages)> {
    let selection = selection(&options)?;
    job::run(py, &None, |progress| {
        let files = ArrayFiles::open(&paths, &selection, progress)?;
        let counts = files.counts().map(|(path, count)| (path.into(), count)).collect();
        Ok((counts, files.width(), messages(files.advice())))
    })
}

/// The argument `rows` of the files, or all.
#[pyfunction]
pub(crate) fn read<'py>(
    py: Python<'py>,
    paths: Vec<PathBuf>,
    options: Options,
    report: Report,
) -> Result<(NewRows<'py>, Messages)> {
    let selection = selection(&options)?;
    let (first, end) = options.get("rows")?.unwrap_or((0, usize::MAX));
    let (samples, advice): (_, Vec<Advice>) = job::run(py, &report, |progress| {
        let files = ArrayFiles::open(&paths, &selection, progress)?;
        Ok((files.load(first..end, progress)?, files.advice().into()))
    })?;
    Ok((rows::new_rows(py, samples)?, messages(&advice)))
}

#[pyfunction]
pub(crate) fn write(py: Python, path: PathBuf, name: &str, values: Rows) -> Result<()> {
    let values = rows::view(&values)?;
    job::run(py, &None, |_| Ok(write_samples(path, name, &values.into_samples())?))
}

#[pyfunction]
pub(crate) fn nmse(py: Python, channels: Rows, estimates: Rows) -> Result<f64> {
    let (channels, estimates) = (rows::view(&channels)?, rows::view(&estimates)?);
    Ok(py.detach(|| Nmse::of_views(&channels, &estimates))?.db)
}
