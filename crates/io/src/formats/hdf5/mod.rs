//! HDF5, and MATLAB v7.3, which is HDF5 behind a text header.

mod dataset;
mod lzf;
mod repair;
mod storage;
mod walk;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    sync::Arc,
};

use hdf5_reader::{
    FilesystemExternalLinkResolver, FilterRegistry, Hdf5File, OpenOptions, error::Error,
};
use storage::Bytes;

use super::Contents;
use crate::{
    ErrorKind,
    error::{Outcome, damaged},
    source::Source,
};

/// Decoded chunks are kept up to this size.
const CACHE_BYTES: usize = 32 << 20;

/// Where the HDF5 data starts, if there is any.
pub(super) fn find(source: &Source) -> Option<u64> {
    let mut places = std::iter::once(0).chain((9..32).map(|power| 1 << power));
    places.find(|&at| source.has(at, b"\x89HDF\r\n\x1a\n"))
}

pub(super) fn contents(path: &Path, source: &Source, base: u64) -> Outcome<Contents> {
    let matlab = source.has(0, b"MATLAB");
    let bytes = Arc::new(Bytes::new(source, base));
    let mut filters = FilterRegistry::new();
    filters.register(lzf::FILTER, Box::new(|_, data, _| lzf::expand(data)));
    // Links to other files are followed within this one's folder only.
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let options = OpenOptions::default()
        .with_filter_registry(filters)
        .with_chunk_cache_bytes(CACHE_BYTES)
        .with_external_link_resolver(Arc::new(FilesystemExternalLinkResolver::new(folder)));
    let root = parse(|| Hdf5File::from_storage_with_options(bytes.clone(), options)?.root_group())?;
    let variables = walk::variables(&root, &bytes, matlab)?;
    Ok(Contents::new(if matlab { "MATLAB v7.3" } else { "HDF5" }, variables))
}

/// Runs the parser, which is not known to be free of panics on damaged files.
fn parse<T>(job: impl FnOnce() -> hdf5_reader::error::Result<T>) -> Outcome<T> {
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
