//! Bytes that can be read at any place.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use qchest_core::internal::check;

use crate::{
    ErrorKind,
    error::{Outcome, damaged, within_limit},
    limits::MAX_DECOMPRESSED_BYTES,
};

/// Deflate cannot shrink data by more than this factor.
pub(crate) const MOST_COMPRESSION: u64 = 1040;

/// An open file, or bytes that were decompressed from one. Clones share them.
#[derive(Debug, Clone)]
pub(crate) enum Source {
    File { file: Arc<Mutex<File>>, len: u64 },
    Memory(Arc<Vec<u8>>),
}

impl Source {
    pub(crate) fn open(path: &Path) -> Outcome<Self> {
        let metadata = std::fs::metadata(path).map_err(ErrorKind::Read)?;
        if !metadata.is_file() {
            return Err(ErrorKind::Read(io::Error::other("it is not an ordinary file")));
        }
        let file = File::open(path).map_err(ErrorKind::Read)?;
        Ok(Self::File { file: Arc::new(Mutex::new(file)), len: metadata.len() })
    }

    pub(crate) fn memory(bytes: Vec<u8>) -> Self {
        Self::Memory(Arc::new(bytes))
    }

    /// Appends to `start` all that `decoder` yields, which must make `claimed` bytes in all.
    pub(crate) fn inflate(
        mut start: Vec<u8>,
        decoder: impl Read,
        claimed: u64,
        packed: u64,
    ) -> Outcome<Self> {
        if claimed > packed.saturating_mul(MOST_COMPRESSION) {
            return Err(damaged(format!("{packed} compressed bytes claim to hold {claimed}")));
        }
        reserve(claimed)?;
        start.reserve_exact(claimed as usize);
        // Reading to the end makes the decoder verify its checksum.
        decoder.take(claimed + 8).read_to_end(&mut start).map_err(damaged)?;
        if !(claimed..claimed + 8).contains(&(start.len() as u64)) {
            return Err(damaged("compressed data does not have the size it claims"));
        }
        Ok(Self::memory(start))
    }

    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File { len, .. } => *len,
            Self::Memory(bytes) => bytes.len() as u64,
        }
    }

    /// Checks that `count` bytes from `offset` exist.
    pub(crate) fn require(&self, offset: u64, count: u64) -> Outcome<()> {
        match offset.saturating_add(count) {
            end if end <= self.len() => Ok(()),
            end => Err(damaged(format!(
                "it is cut short: it claims {end} bytes but holds {}",
                self.len()
            ))),
        }
    }

    pub(crate) fn read_into(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        self.require(offset, out.len() as u64)?;
        match self {
            Self::File { file, .. } => {
                let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
                file.seek(SeekFrom::Start(offset))
                    .and_then(|_| file.read_exact(out))
                    .map_err(ErrorKind::Read)
            }
            Self::Memory(bytes) => {
                out.copy_from_slice(&bytes[offset as usize..][..out.len()]);
                Ok(())
            }
        }
    }

    pub(crate) fn read(&self, offset: u64, count: u64) -> Outcome<Vec<u8>> {
        self.require(offset, count)?;
        check::memory("reading the file", count as f64)?;
        let mut bytes = vec![0; count as usize];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn array<const N: usize>(&self, offset: u64) -> Outcome<[u8; N]> {
        let mut bytes = [0; N];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn u32(&self, offset: u64, big_endian: bool) -> Outcome<u32> {
        self.array(offset).map(if big_endian { u32::from_be_bytes } else { u32::from_le_bytes })
    }

    /// Whether these bytes stand at `offset`.
    pub(crate) fn has(&self, offset: u64, bytes: &[u8]) -> bool {
        self.read(offset, bytes.len() as u64).is_ok_and(|found| found == bytes)
    }
}

/// Checks that a variable of this decompressed size may be loaded.
pub(crate) fn reserve(bytes: u64) -> Outcome<()> {
    within_limit("a variable's decompressed size in bytes", bytes, MAX_DECOMPRESSED_BYTES)?;
    Ok(check::memory("decompressing the variable", bytes as f64)?)
}
