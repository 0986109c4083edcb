//! The error type of file handling.

use std::{
    io,
    path::{Path, PathBuf},
};

/// A result with this crate's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// A result inside one file, whose path the caller adds.
pub(crate) type Outcome<T> = std::result::Result<T, ErrorKind>;

/// What went wrong, and with which file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {kind}", path.display())]
pub struct Error {
    path: PathBuf,
    kind: ErrorKind,
}

impl Error {
    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// The cause of an [`Error`]. Messages give a fix as `sample_axis=1`, by the name of a
/// [`Selection`](crate::Selection) method.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The system refused to read the file.
    #[error("cannot read it: {0}")]
    Read(io::Error),
    /// The system refused to write the file. An existing one is unchanged.
    #[error("cannot write it: {0}; check the folder, its permissions and the free space")]
    Write(io::Error),
    /// The file is cut short or altered.
    #[error("the file is damaged: {0}; copy or save it again")]
    Damaged(String),
    /// The file is in a form that is not read or written.
    #[error("{0}")]
    Unsupported(String),
    /// More than one reading is possible.
    #[error("{0}")]
    Ambiguous(String),
    /// The file does not hold what was asked for.
    #[error("{0}")]
    Mismatch(String),
    /// The file exceeds one of the [`limits`](crate::limits).
    #[error("{what} exceeds the limit of {limit}; split the data or save it more plainly")]
    Limit {
        /// The quantity.
        what: &'static str,
        /// Its largest value.
        limit: u64,
    },
    /// A later release wrote the model.
    #[error(
        "the model has format version {0}, which is newer than this release reads ({known}); \
         upgrade qchest",
        known = crate::FORMAT_VERSION
    )]
    NewerVersion(u32),
    /// The values are unusable, or do not fit in memory.
    #[error("{0}")]
    Data(qchest_core::Error),
}

impl From<qchest_core::Error> for ErrorKind {
    fn from(error: qchest_core::Error) -> Self {
        Self::Data(error)
    }
}

pub(crate) fn damaged(reason: impl ToString) -> ErrorKind {
    ErrorKind::Damaged(reason.to_string())
}

pub(crate) fn within_limit(what: &'static str, value: u64, limit: u64) -> Outcome<()> {
    if value <= limit { Ok(()) } else { Err(ErrorKind::Limit { what, limit }) }
}

/// Runs `job`, and puts `path` on its error.
pub(crate) fn at<T>(path: &Path, job: impl FnOnce() -> Outcome<T>) -> Result<T> {
    job().map_err(|kind| Error { path: path.into(), kind })
}
