//! The library's errors and advice, for Python.

use pyo3::{
    PyErr,
    exceptions::{PyKeyboardInterrupt, PyOSError, PyValueError},
};
use qchest::{Advice, ComputeError, io::ErrorKind};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A Python exception, which `?` makes from any of the library's errors.
pub(crate) struct Error(PyErr);

pub(crate) fn invalid(message: impl ToString) -> Error {
    Error(PyValueError::new_err(message.to_string()))
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<PyErr> for Error {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<qchest::Error> for Error {
    fn from(error: qchest::Error) -> Self {
        match error {
            qchest::Error::Interrupted => Self(PyKeyboardInterrupt::new_err(())),
            qchest::Error::File(error) => error.into(),
            qchest::Error::Compute(error @ ComputeError::OffLevels(_)) => invalid(format!(
                "{error}. Check the receiver's bits, SNR and power; raw ADC codes go through receiver.decode first"
            )),
            other => invalid(other),
        }
    }
}

impl From<ComputeError> for Error {
    fn from(error: ComputeError) -> Self {
        qchest::Error::from(error).into()
    }
}

impl From<qchest::io::Error> for Error {
    fn from(error: qchest::io::Error) -> Self {
        let (ErrorKind::Read(cause) | ErrorKind::Write(cause)) = error.kind() else {
            return invalid(error);
        };
        // Python picks the subclass, such as `FileNotFoundError`, by the number.
        Self(match cause.raw_os_error() {
            Some(number) if cfg!(unix) => PyOSError::new_err((number, error.to_string())),
            _ => PyOSError::new_err(error.to_string()),
        })
    }
}

/// Pieces of advice: whether each is a warning, and its text.
pub(crate) type Messages = Vec<(bool, String)>;

pub(crate) fn messages<'a>(advice: impl IntoIterator<Item = &'a Advice>) -> Messages {
    advice.into_iter().map(|advice| (advice.is_warning(), advice.to_string())).collect()
}
