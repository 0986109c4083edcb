//! The HDF5 parser's failures as our errors.

use std::panic::{AssertUnwindSafe, catch_unwind};

use hdf5_reader::error::Error;

use crate::{
    ErrorKind,
    error::{Outcome, damaged},
};

/// Runs the parser, which is not known to be free of panics on damaged files.
pub(super) fn parse<T>(job: impl FnOnce() -> hdf5_reader::error::Result<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(job))
        .map_err(|_| damaged("its HDF5 structure is inconsistent"))?
        .map_err(|error| kind_of(&error))
}

fn kind_of(error: &Error) -> ErrorKind {
    let mut cause = error;
    while let Error::Context { source, .. } = cause {
        cause = source;
    }
    match cause {
        Error::UnsupportedFilter(_) => ErrorKind::Unsupported(format!(
            "{error}; save the data with gzip or LZF compression, or none"
        )),
        Error::ResourceLimit(_) => ErrorKind::Unsupported(format!(
            "{error}; free some memory, or save the data in smaller chunks"
        )),
        // The parser has some twenty errors for what it does not read.
        _ if cause.to_string().starts_with("unsupported") => ErrorKind::Unsupported(format!(
            "it uses an HDF5 feature that is not read ({error}); save a plain copy of the array"
        )),
        _ => damaged(format!("HDF5: {error}")),
    }
}
