//! A zlib stream as a [`Source`], without holding what it expands to.

use std::{
    fmt,
    io::{self, Read},
    ops::Range,
    sync::{Mutex, OnceLock, PoisonError},
};

use flate2::read::ZlibDecoder;

use crate::{
    error::{Outcome, damaged},
    source::{Decoded, MOST_COMPRESSION, Source},
};

/// So many bytes behind the place that was last read can be read again without starting over.
const LOOK_BACK: usize = 1 << 14;

pub(super) struct Inflated {
    packed: Source,
    range: Range<u64>,
    len: u64,
    cursor: Mutex<Option<Cursor>>,
    /// Whether the size and the checksum are right.
    sound: OnceLock<bool>,
}

struct Cursor {
    decoder: Box<dyn Read + Send>,
    /// The bytes decoded so far, and the last of them.
    end: u64,
    recent: Vec<u8>,
}

impl Inflated {
    /// The bytes of `packed` in `range` expand to `len`.
    pub(super) fn new(packed: &Source, range: Range<u64>, len: u64) -> Outcome<Self> {
        let size = range.end - range.start;
        if len > size.saturating_mul(MOST_COMPRESSION) {
            return Err(damaged(format!("{size} compressed bytes claim to hold {len}")));
        }
        Ok(Self {
            packed: packed.clone(),
            range,
            len,
            cursor: Mutex::new(None),
            sound: OnceLock::new(),
        })
    }

    fn decoder(&self) -> impl Read + Send + use<> {
        ZlibDecoder::new(self.packed.reader(self.range.clone()))
    }

    /// Reading to the end makes the decoder verify its checksum.
    pub(super) fn verify(&self) -> Outcome<()> {
        let is_sound = || {
            let found = io::copy(&mut self.decoder().take(self.len + 8), &mut io::sink());
            found.is_ok_and(|found| (self.len..self.len + 8).contains(&found))
        };
        if *self.sound.get_or_init(is_sound) {
            return Ok(());
        }
        Err(damaged("compressed data does not have the size or the checksum that it claims"))
    }

    /// Frees the decoder until the next read.
    pub(super) fn rest(&self) {
        *self.cursor.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }
}

impl Decoded for Inflated {
    fn len(&self) -> u64 {
        self.len
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let mut kept = self.cursor.lock().unwrap_or_else(PoisonError::into_inner);
        let usable = kept.take().filter(|cursor| cursor.end - cursor.recent.len() as u64 <= offset);
        let mut cursor = usable.unwrap_or_else(|| Cursor {
            decoder: Box::new(self.decoder()),
            end: 0,
            recent: Vec::new(),
        });
        if offset > cursor.end + LOOK_BACK as u64 {
            io::copy(&mut cursor.decoder.by_ref().take(offset - cursor.end), &mut io::sink())
                .map_err(damaged)?;
            cursor.end = offset;
            cursor.recent.clear();
        }
        let mut done = 0;
        while done < out.len() {
            let at = offset + done as u64;
            if at >= cursor.end {
                cursor.recent.drain(..cursor.recent.len().saturating_sub(LOOK_BACK));
                let wanted = (self.len - cursor.end).min(LOOK_BACK as u64);
                match cursor
                    .decoder
                    .by_ref()
                    .take(wanted)
                    .read_to_end(&mut cursor.recent)
                    .map_err(damaged)?
                {
                    0 => return Err(damaged("compressed data is cut short")),
                    more => cursor.end += more as u64,
                }
                continue;
            }
            let ready = &cursor.recent[cursor.recent.len() - (cursor.end - at) as usize..];
            let len = ready.len().min(out.len() - done);
            out[done..][..len].copy_from_slice(&ready[..len]);
            done += len;
        }
        *kept = Some(cursor);
        Ok(())
    }
}

impl fmt::Debug for Inflated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} compressed bytes", self.len)
    }
}
