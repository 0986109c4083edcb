//! The bytes of an HDF5 file as the parser sees them.

use std::sync::atomic::{AtomicU64, Ordering};

use hdf5_reader::{Storage, StorageBuffer, error};

use crate::source::Source;

/// Serves a [`Source`] to the parser, within a budget so that links in a circle end in an error.
pub(super) struct Bytes {
    source: Source,
    /// Places whose byte reads as 1; see [`old_layout`].
    patches: Vec<u64>,
    reads_left: AtomicU64,
}

impl Bytes {
    pub(super) fn new(source: &Source, patches: Vec<u64>) -> Self {
        Self {
            source: source.clone(),
            patches,
            reads_left: AtomicU64::new(100_000 + 4 * source.len()),
        }
    }
}

impl Storage for Bytes {
    fn len(&self) -> u64 {
        self.source.len()
    }

    fn read_range(&self, offset: u64, len: usize) -> error::Result<StorageBuffer> {
        let invalid = |reason: String| error::Error::InvalidData(reason);
        (self
            .reads_left
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1)))
        .map_err(|_| invalid("its structure has no end".into()))?;
        let mut bytes = self
            .source
            .read(offset, len as u64)
            .map_err(|_| invalid("it points past its end".into()))?;
        for at in self.patches.iter().filter_map(|at| at.checked_sub(offset)) {
            if let Some(byte) = bytes.get_mut(at as usize) {
                *byte = 1;
            }
        }
        Ok(StorageBuffer::from_vec(bytes))
    }
}

/// The place of the version byte, if the object header at `header` has a layout message of
/// version 2, as files from before 2008 do. The parser misreads that version but not version 1,
/// whose form is the same.
pub(super) fn old_layout(source: &Source, header: u64) -> Option<u64> {
    const LAYOUT: u16 = 8;
    let short = |at: u64| source.array(at).ok().map(u16::from_le_bytes);
    if !source.has(header, &[1, 0]) {
        return None;
    }
    let end = header + 16 + u64::from(source.u32(header + 8, false).ok()?);
    let mut messages =
        std::iter::successors(Some(header + 16), |at| Some(at + 8 + u64::from(short(at + 2)?)))
            .take_while(|&at| at < end);
    messages
        .find(|&at| short(at) == Some(LAYOUT))
        .map(|at| at + 8)
        .filter(|&at| source.has(at, &[2]))
}
