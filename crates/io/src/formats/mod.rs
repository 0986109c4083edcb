//! Telling formats apart. Each has a module that lists a file's variables.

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

use crate::{
    ErrorKind, Variable, container,
    error::{Outcome, damaged, within_limit},
    limits::{MAX_NESTING, MAX_VARIABLES},
    source::{self, Source},
};

const GZIP: &[u8] = b"\x1f\x8b";

#[derive(Debug)]
pub(crate) struct Contents {
    pub(crate) format: &'static str,
    pub(crate) variables: Vec<Variable>,
    /// What was skipped or inferred.
    pub(crate) notes: Vec<String>,
    /// Whether its one variable is a run of samples in time, which is still to be cut into rows.
    pub(crate) is_stream: bool,
}

impl Contents {
    fn new(format: &'static str, variables: Vec<Variable>) -> Self {
        Self { format, variables, notes: Vec::new(), is_stream: false }
    }
}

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

/// Checks the limits on a walk through a file.
fn check_walk(depth: usize, variables: usize) -> Outcome<()> {
    within_limit("the nesting depth", depth as u64, MAX_NESTING as u64)?;
    within_limit("the number of variables", variables as u64, MAX_VARIABLES as u64)
}

/// Text up to its first zero byte.
fn c_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)).into()
}
