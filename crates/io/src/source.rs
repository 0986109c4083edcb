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

/// Bytes that are decoded when they are asked for.
pub(crate) trait Decoded: std::fmt::Debug + Send + Sync {
    fn len(&self) -> u64;

    /// The bytes must exist.
    fn read_into(&self, offset: u64, out: &mut [u8]) -> Outcome<()>;
}

/// An open file, or bytes that are decoded from one. Clones share them.
#[derive(Debug, Clone)]
pub(crate) enum Source {
    File { file: Arc<Mutex<File>>, len: u64 },
    Memory(Arc<Vec<u8>>),
    Decoded(Arc<dyn Decoded>),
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

    /// All that `decoder` yields, which must make `claimed` bytes.
    pub(crate) fn inflate(decoder: impl Read, claimed: u64, packed: u64) -> Outcome<Self> {
        if claimed > packed.saturating_mul(MOST_COMPRESSION) {
            return Err(damaged(format!("{packed} compressed bytes claim to hold {claimed}")));
        }
        reserve(claimed)?;
        let mut bytes = Vec::with_capacity(claimed as usize);
        // Reading to the end makes the decoder verify its checksum.
        decoder.take(claimed + 8).read_to_end(&mut bytes).map_err(damaged)?;
        if !(claimed..claimed + 8).contains(&(bytes.len() as u64)) {
            return Err(damaged("compressed data does not have the size it claims"));
        }
        Ok(Self::memory(bytes))
    }

    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File { len, .. } => *len,
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Decoded(bytes) => bytes.len(),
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
            Self::Decoded(bytes) => bytes.read_into(offset, out),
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

    /// These bytes, from first to last.
    pub(crate) fn reader(&self, range: std::ops::Range<u64>) -> impl Read + Send + use<> {
        io::BufReader::with_capacity(1 << 15, Sequential { source: self.clone(), range })
    }

    /// All bytes, for a reader that skips some.
    pub(crate) fn seeker(&self) -> impl Read + Seek + use<> {
        Sequential { source: self.clone(), range: 0..self.len() }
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

struct Sequential {
    source: Source,
    range: std::ops::Range<u64>,
}

impl Read for Sequential {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = (self.range.end - self.range.start).min(out.len() as u64) as usize;
        self.source.read_into(self.range.start, &mut out[..len]).map_err(io::Error::other)?;
        self.range.start += len as u64;
        Ok(len)
    }
}

impl Seek for Sequential {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let place = match to {
            SeekFrom::Start(place) => Some(place),
            SeekFrom::Current(step) => self.range.start.checked_add_signed(step),
            SeekFrom::End(step) => self.range.end.checked_add_signed(step),
        };
        self.range.start = place
            .filter(|place| *place <= self.range.end)
            .ok_or_else(|| io::Error::other("it is cut short"))?;
        Ok(self.range.start)
    }
}

/// Checks that a variable of this decompressed size may be loaded.
pub(crate) fn reserve(bytes: u64) -> Outcome<()> {
    within_limit("a variable's decompressed size in bytes", bytes, MAX_DECOMPRESSED_BYTES)?;
    Ok(check::memory("decompressing the variable", bytes as f64)?)
}
