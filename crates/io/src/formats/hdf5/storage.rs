//! The bytes of an HDF5 file as the parser sees them.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use hdf5_reader::{
    Storage, StorageBuffer,
    error::{Error, Result},
};

use super::repair::{self, Repair};
use crate::{ErrorKind, source::Source};

/// Rewritten headers, by their place in the file.
type Headers = BTreeMap<u64, (Vec<u8>, Repair)>;

/// Serves a [`Source`] to the parser, within a budget so that links in a circle end in an error.
pub(super) struct Bytes {
    source: Source,
    /// Addresses count from this place.
    base: u64,
    headers: Mutex<Headers>,
    /// Whether the objects are still being listed, rather than read.
    is_listing: AtomicBool,
    reads_left: AtomicU64,
}

impl Bytes {
    pub(super) fn new(source: &Source, base: u64) -> Self {
        Self {
            source: source.clone(),
            base,
            headers: Mutex::default(),
            is_listing: AtomicBool::new(true),
            reads_left: AtomicU64::new(100_000 + 4 * source.len()),
        }
    }

    pub(super) fn end_listing(&self) {
        self.is_listing.store(false, Relaxed);
    }

    /// What was changed in the header of the object at this address.
    pub(super) fn repair(&self, address: u64) -> Repair {
        let headers = self.headers();
        headers
            .get(&self.base.saturating_add(address))
            .map(|(_, repair)| repair.clone())
            .unwrap_or_default()
    }

    fn headers(&self) -> MutexGuard<'_, Headers> {
        self.headers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Storage for Bytes {
    fn len(&self) -> u64 {
        self.source.len()
    }

    fn read_range(&self, offset: u64, len: usize) -> Result<StorageBuffer> {
        let spent = self.reads_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        spent.map_err(|_| Error::InvalidData("its structure has no end".into()))?;
        let mut bytes = self.source.read(offset, len as u64).map_err(|error| match error {
            ErrorKind::Data(lack) => Error::ResourceLimit(lack.to_string()),
            _ => Error::InvalidData("it points past its end".into()),
        })?;
        let mut headers = self.headers();
        // The parser begins each header by reading its first four bytes.
        if len == 4 && self.is_listing.load(Relaxed) {
            headers.extend(repair::header(&self.source, offset).map(|header| (offset, header)));
        }
        // It then reads the header from its start.
        if let Some((header, _)) = headers.get(&offset) {
            let common = len.min(header.len());
            bytes[..common].copy_from_slice(&header[..common]);
        }
        Ok(StorageBuffer::from_vec(bytes))
    }
}
