//! HDF5, and MATLAB v7.3, which is HDF5 behind a text header.

mod dataset;
mod errors;
mod lzf;
mod repair;
mod storage;
mod walk;

use std::{path::Path, sync::Arc};

use errors::parse;
use hdf5_reader::{FilesystemExternalLinkResolver, FilterRegistry, Hdf5File, OpenOptions};
use storage::Bytes;

use super::Contents;
use crate::{error::Outcome, source::Source};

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
