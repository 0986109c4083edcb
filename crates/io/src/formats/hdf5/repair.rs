//! Sound object headers that the parser refuses or misreads, rewritten as ones that it takes. The
//! file is not touched. Layouts follow the HDF5 file format specification, version 4.

use hdf5_reader::checksum::jenkins_lookup3;

use crate::source::Source;

// Types of message.
const DATASPACE: u16 = 1;
const DATATYPE: u16 = 3;
const LAYOUT: u16 = 8;
/// A first chunk of a header is never longer than this.
const MOST_BYTES: u64 = 1 << 20;

/// What a rewritten header no longer says.
#[derive(Debug, Clone, Default)]
pub(super) struct Repair {
    /// For the native complex type, which now reads as opaque: whether it is big-endian.
    pub(super) complex: Option<bool>,
    /// The true shape, and the largest one that now stands in its place.
    pub(super) shapes: Option<(Vec<u64>, Vec<u64>)>,
    /// A virtual data set, which now reads as empty.
    pub(super) is_virtual: bool,
}

/// The first chunk of the header at `at` as the parser should see it, if it needs a change.
pub(super) fn header(source: &Source, at: u64) -> Option<(Vec<u8>, Repair)> {
    let chunk = Chunk::read(source, at)?;
    let mut bytes = chunk.bytes.clone();
    let mut repair = Repair::default();
    let mut has_fixed_index = false;
    if let Some(layout) = chunk.message(LAYOUT, &mut bytes) {
        match layout {
            // Files from before 2008. Version 1 has the same form, and is read rightly.
            [version @ 2, ..] => *version = 1,
            [4 | 5, class @ 3, size @ ..] if size.len() >= 2 => {
                *class = 0;
                size[..2].fill(0);
                repair.is_virtual = true;
            }
            [4 | 5, 2, _, axes, size, rest @ ..] => {
                let index = rest.get(usize::from(*axes) * usize::from(*size));
                has_fixed_index = matches!(index, Some(2 | 3));
            }
            _ => {}
        }
    }
    if let Some([class, flags @ .., _, _, _, _, base, order]) =
        chunk.message(DATATYPE, &mut bytes).and_then(|m| m.get_mut(..10))
        && *class & 15 == 11
        && flags[0] == 1
        && *base & 15 == 1
    {
        *class = 0x15;
        flags.fill(0);
        repair.complex = Some(*order & 1 == 1);
    }
    // Chunks of a fixed index are numbered by the largest shape, but the parser uses the present one.
    if let Some([2, axes, 1, _, lengths @ ..]) =
        chunk.message(DATASPACE, &mut bytes).filter(|_| has_fixed_index)
    {
        let size = 8 * usize::from(*axes);
        let (now, most) = lengths.get_mut(..2 * size)?.split_at_mut(size);
        let shape =
            |bytes: &[u8]| bytes.as_chunks().0.iter().map(|&len| u64::from_le_bytes(len)).collect();
        if now.get(8..) != most.get(8..) {
            repair.shapes = Some((shape(now), shape(most)));
            now.copy_from_slice(most);
        }
    }
    if bytes == chunk.bytes {
        return None;
    }
    if chunk.has_checksum {
        let (body, checksum) = bytes.split_at_mut(chunk.end);
        if jenkins_lookup3(&chunk.bytes[..chunk.end]).to_le_bytes() != *checksum {
            return None;
        }
        checksum.copy_from_slice(&jenkins_lookup3(body).to_le_bytes());
    }
    Some((bytes, repair))
}

/// The first chunk of an object header.
struct Chunk {
    bytes: Vec<u8>,
    /// Where its messages start and end.
    start: usize,
    end: usize,
    /// The bytes before each message's own.
    prefix: usize,
    has_checksum: bool,
}

impl Chunk {
    fn read(source: &Source, at: u64) -> Option<Self> {
        let has_checksum = source.has(at, b"OHDR\x02");
        let (start, len, prefix) = if has_checksum {
            let [flags] = source.array(at + 5).ok()?;
            let before = 6 + 16 * u64::from(flags >> 5 & 1) + 4 * u64::from(flags >> 4 & 1);
            let size = source.read(at + before, 1 << (flags & 3)).ok()?;
            let len = size.iter().rev().fold(0, |len, &byte| len << 8 | u64::from(byte));
            (before + size.len() as u64, len, if flags & 4 == 0 { 4 } else { 6 })
        } else if source.has(at, &[1, 0]) {
            (16, source.u32(at + 8, false).ok()?.into(), 8)
        } else {
            return None;
        };
        let end = start + Some(len).filter(|&len| len <= MOST_BYTES)?;
        let bytes = source.read(at, end + if has_checksum { 4 } else { 0 }).ok()?;
        Some(Self { bytes, start: start as usize, end: end as usize, prefix, has_checksum })
    }

    /// The first message of this type that is not shared, within `copy`.
    fn message<'a>(&self, wanted: u16, copy: &'a mut [u8]) -> Option<&'a mut [u8]> {
        let mut at = self.start;
        loop {
            let (kind, len, flags) =
                match (self.has_checksum, self.bytes[..self.end].get(at..at + self.prefix)?) {
                    (true, &[kind, low, high, flags, ..]) => (kind.into(), [low, high], flags),
                    (false, &[kind, more, low, high, flags, ..]) => {
                        (u16::from_le_bytes([kind, more]), [low, high], flags)
                    }
                    _ => return None,
                };
            let start = at + self.prefix;
            at = start + usize::from(u16::from_le_bytes(len));
            if kind == wanted && flags & 2 == 0 {
                return copy[..self.end].get_mut(start..at);
            }
        }
    }
}
