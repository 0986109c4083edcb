//! Telling formats apart. Each has a module that lists a file's variables.

mod contents;
mod hdf5;
mod inflated;
pub(crate) mod iq;
mod mat4;
pub(crate) mod mat5;
pub(crate) mod npy;
mod npz;
mod octave;
mod text;

use std::{io::Read, path::Path};

pub(crate) use contents::Contents;

use crate::{
    ErrorKind, container,
    error::{Outcome, damaged},
    source::{self, Source},
};

const GZIP: &[u8] = b"\x1f\x8b";

pub(crate) fn list(path: &Path, source: &Source) -> Outcome<Contents> {
    list_with(path, source, text::contents)
}

/// Like [`list`], but text is a plain table: no column is taken for side data.
pub(crate) fn list_plain(path: &Path, source: &Source) -> Outcome<Contents> {
    list_with(path, source, text::plain::contents)
}

fn list_with(
    path: &Path,
    source: &Source,
    read_text: fn(&Source) -> Outcome<Contents>,
) -> Outcome<Contents> {
    let unsupported = |reason: &str| Err(ErrorKind::Unsupported(reason.into()));
    let (format, variables) = if source.len() == 0 {
        return Err(damaged("it is empty"));
    } else if iq::is_archive(source) {
        return iq::archive(source);
    } else if source.has(0, npy::MAGIC) {
        ("NumPy .npy", vec![npy::variable("", source)?])
    } else if source.has(0, b"PK\x03\x04") || source.has(0, b"PK\x05\x06") {
        ("NumPy .npz", npz::list(path)?)
    } else if let Some(base) = hdf5::find(source) {
        return hdf5::contents(path, source, base);
    } else if let Some(big_endian) = mat5::byte_order(source) {
        ("MATLAB v5 to v7", mat5::list(source, big_endian)?)
    } else if mat4::is_plausible(source) {
        ("MATLAB v4", mat4::list(source)?)
    } else if source.has(0, container::MAGIC) {
        return unsupported("it is a model, where an array is needed");
    } else if source.has(0, b"# Created by Octave") {
        ("Octave text", octave::list(source)?)
    } else if source.has(0, b"Octave-1-") {
        return unsupported("it is in Octave's own binary format; save it with `save -v7`");
    } else if source.has(0, b"version https://git-lfs.github.com/") {
        return unsupported(
            "it is a Git LFS pointer, not the data; run `git lfs pull` in its repository",
        );
    } else if source.has(0, b"\xfd7zXZ\0") {
        return unsupported("it is compressed with xz; unpack it with `xz -d` first");
    } else if source.has(0, GZIP) {
        let unpacked = gunzip(source)?;
        if unpacked.has(0, GZIP) || unpacked.has(0, b"PK") {
            return unsupported("it is an archive inside gzip; unpack it first");
        }
        return list_with(path, &unpacked, read_text);
    } else if source.has(0, b"MATLAB 5.0 MAT") || source.has(0, b"MATLAB 7.3 MAT") {
        return Err(damaged("its MATLAB header is cut short or altered"));
    } else {
        return read_text(source);
    };
    Ok(Contents::new(format, variables))
}

fn gunzip(source: &Source) -> Outcome<Source> {
    let mut decoder = flate2::read::MultiGzDecoder::new(source.reader(0..source.len()));
    let mut bytes = Vec::new();
    loop {
        // The format does not state the size, so room is asked for as it doubles.
        let more = bytes.len().max(1 << 16);
        source::reserve((bytes.len() + more) as u64)?;
        bytes.reserve_exact(more);
        if decoder.by_ref().take(more as u64).read_to_end(&mut bytes).map_err(damaged)? < more {
            return Ok(Source::memory(bytes));
        }
    }
}
