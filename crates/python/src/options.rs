//! Keyword arguments. An error names the argument.

use std::str::FromStr;

use pyo3::{
    exceptions::{PyOverflowError, PyTypeError},
    prelude::*,
    types::PyDict,
};
use qchest::{Band, ComputeError, EstimatorConfig, Geometry, Seed};

use crate::error::{Result, invalid};

#[derive(FromPyObject)]
pub(crate) struct Options<'py>(Bound<'py, PyDict>);

impl<'py> Options<'py> {
    /// An argument that is neither missing nor `None`.
    pub(crate) fn get<T: FromPyObjectOwned<'py>>(&self, name: &str) -> Result<Option<T>> {
        let Some(value) = self.0.get_item(name)?.filter(|value| !value.is_none()) else {
            return Ok(None);
        };
        value.extract::<T>().map(Some).map_err(|error| {
            let (error, py): (PyErr, _) = (error.into(), self.0.py());
            match error.is_instance_of::<PyOverflowError>(py) {
                true => invalid(format!("{name}={value} is out of range")),
                false => PyTypeError::new_err(format!("{name}: {}", error.value(py))).into(),
            }
        })
    }

    pub(crate) fn required<T: FromPyObjectOwned<'py>>(&self, name: &str) -> Result<T> {
        self.get(name)?.ok_or_else(|| PyTypeError::new_err(format!("give {name}")).into())
    }

    /// An argument in its text form, which for a number is its digits.
    pub(crate) fn parsed<T: FromStr<Err = ComputeError>>(&self, name: &str) -> Result<Option<T>> {
        self.get::<Bound<PyAny>>(name)?.as_ref().map(parse).transpose()
    }

    /// A list of such arguments.
    pub(crate) fn all_parsed<T: FromStr<Err = ComputeError>>(&self, name: &str) -> Result<Vec<T>> {
        self.get::<Vec<Bound<PyAny>>>(name)?.unwrap_or_default().iter().map(parse).collect()
    }

    pub(crate) fn seed(&self) -> Result<Seed> {
        Ok(Seed::new(self.get("seed")?.unwrap_or(0)))
    }

    pub(crate) fn array(&self) -> Result<Option<Geometry>> {
        match self.get::<Vec<usize>>("array") {
            Ok(Some(sizes)) => match sizes[..] {
                [rows, columns] => Ok(Some(Geometry::planar(rows, columns)?)),
                _ => Err(invalid("array is a number of antennas, or (rows, columns)")),
            },
            _ => self.parsed("array"),
        }
    }

    pub(crate) fn band(&self) -> Result<Band> {
        let mut band = Band::default();
        band.spacing = self.get("spacing")?;
        band.doppler = self.get("doppler")?;
        band.prefix = self.get("prefix")?;
        Ok(band)
    }

    pub(crate) fn config(&self) -> Result<EstimatorConfig> {
        let mut config = EstimatorConfig::default();
        config.method = self.parsed("method")?.unwrap_or(config.method);
        config.moments = self.parsed("moments")?.unwrap_or(config.moments);
        config.skip_below = self.get("skip_below")?.unwrap_or(config.skip_below);
        config.guard_ep = self.get("guard")?.unwrap_or(config.guard_ep);
        Ok(config)
    }
}

fn parse<T: FromStr<Err = ComputeError>>(value: &Bound<PyAny>) -> Result<T> {
    Ok(value.to_string().trim_end_matches(".0").parse()?)
}

/// The rows and columns of the argument `array`.
#[pyfunction]
pub(crate) fn geometry(options: Options) -> Result<Option<(usize, usize)>> {
    Ok(options.array()?.map(Into::into))
}

/// An independent seed for one purpose, from the argument `seed`.
#[pyfunction]
pub(crate) fn named_seed(options: Options, purpose: &str) -> Result<u64> {
    Ok(options.seed()?.named(purpose).value())
}
