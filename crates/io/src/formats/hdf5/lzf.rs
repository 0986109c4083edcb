//! LZF, which h5py offers as a fast compression. Its one Rust crate is no longer kept up.

use hdf5_reader::{
    DEFAULT_MAX_CHUNK_BYTES,
    error::{Error, Result},
};

/// The filter's registered number.
pub(super) const FILTER: u16 = 32000;

/// A control byte below 32 starts a run of literal bytes. Any other holds the length of a copy in
/// its top three bits, and the high bits of how far back it starts in the rest.
pub(super) fn expand(mut data: &[u8]) -> Result<Vec<u8>> {
    let broken = || Error::DecompressionError("an LZF chunk is inconsistent".into());
    let mut out = Vec::new();
    while let Some(&control) = data.split_off_first() {
        if control < 32 {
            out.extend(data.split_off(..=usize::from(control)).ok_or_else(broken)?);
            continue;
        }
        let mut next = || data.split_off_first().map(|&byte| usize::from(byte)).ok_or_else(broken);
        let short = usize::from(control >> 5);
        let len = 2 + short + if short == 7 { next()? } else { 0 };
        let back = (usize::from(control & 31) << 8) + next()? + 1;
        let start = out.len().checked_sub(back).ok_or_else(broken)?;
        // A copy may overlap what it writes.
        for at in start..start + len {
            out.push(out[at]);
        }
        if out.len() > DEFAULT_MAX_CHUNK_BYTES {
            return Err(Error::ResourceLimit("an LZF chunk is over 256 MB".into()));
        }
    }
    Ok(out)
}
