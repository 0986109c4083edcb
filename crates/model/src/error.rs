//! The one error type.

use std::path::{Path, PathBuf};

/// A result with qchest's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a job was refused or failed. Each message names the cause and, where one exists, the fix.
/// The errors of all qchest's crates convert to it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or the data is unusable, or a computation failed.
    #[error(transparent)]
    Compute(qchest_core::Error),
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] qchest_io::Error),
    /// A file or folder was read, but what it holds is unusable.
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    Content {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong.
        cause: qchest_core::Error,
    },
    /// One slot of several is unusable.
    #[error("slot {slot} (counting from 0): {cause}")]
    #[non_exhaustive]
    Slot {
        /// Its index.
        slot: usize,
        /// What is wrong.
        cause: qchest_core::Error,
    },
    /// The job was stopped, as its [`Progress`](qchest_core::Progress) asked.
    #[error("interrupted")]
    Interrupted,
}

impl From<qchest_core::Error> for Error {
    fn from(error: qchest_core::Error) -> Self {
        match error {
            qchest_core::Error::Interrupted => Self::Interrupted,
            other => Self::Compute(other),
        }
    }
}

impl Error {
    /// Whether it is that a file holds a NaN or an infinity.
    #[doc(hidden)]
    pub fn is_of_nan(&self) -> bool {
        matches!(self, Self::File(error) if matches!(error.kind(), qchest_io::ErrorKind::Data(qchest_core::Error::NotFinite { .. })))
    }

    pub(crate) fn invalid(name: &'static str, reason: impl Into<String>) -> Self {
        qchest_core::Error::invalid(name, reason).into()
    }

    pub(crate) fn unsupported(reason: impl Into<String>) -> Self {
        qchest_core::Error::Unsupported(reason.into()).into()
    }

    /// As the numerical crates pass it on.
    pub(crate) fn into_compute(self) -> qchest_core::Error {
        match self {
            Self::Compute(cause) => cause,
            Self::Interrupted => qchest_core::Error::Interrupted,
            other => qchest_core::Error::Unsupported(other.to_string()),
        }
    }

    /// With the slot that a computation failed in.
    #[doc(hidden)]
    pub fn in_slot(self, slot: usize) -> Self {
        if let Self::Compute(cause) = self { Self::Slot { slot, cause } } else { self }
    }

    /// Puts `path` on an error.
    pub(crate) fn within(path: &Path) -> impl Fn(qchest_core::Error) -> Self {
        move |cause| match cause {
            qchest_core::Error::Interrupted => Self::Interrupted,
            cause => Self::Content { path: path.into(), cause },
        }
    }
}
