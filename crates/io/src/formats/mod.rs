//! Telling formats apart. Each has a module that lists a file's variables.

mod hdf5;
mod hdf5_storage;
mod mat4;
pub(crate) mod mat5;
pub(crate) mod npy;
mod npz;
mod text;

use std::path::Path;

use crate::{
    ErrorKind, Variable, container,
    error::{Outcome, damaged, within_limit},
    limits::{MAX_NESTING, MAX_VARIABLES},
    source::Source,
};

#[derive(Debug)]
pub(crate) struct Contents {
    pub(crate) format: &'static str,
    pub(crate) variables: Vec<Variable>,
    /// What was skipped or inferred.
    pub(crate) notes: Vec<String>,
}

pub(crate) fn list(path: &Path, source: &Source) -> Outcome<Contents> {
    let unsupported = |reason: &str| Err(ErrorKind::Unsupported(reason.into()));
    let (format, variables) = if source.len() == 0 {
        return Err(damaged("it is empty"));
    } else if source.has(0, npy::MAGIC) {
        ("NumPy .npy", vec![npy::variable("", source)?])
    } else if source.has(0, b"PK\x03\x04") || source.has(0, b"PK\x05\x06") {
        ("NumPy .npz", npz::list(path)?)
    } else if let Some(base) = hdf5::find(source) {
        let matlab = source.has(0, b"MATLAB");
        (if matlab { "MATLAB v7.3" } else { "HDF5" }, hdf5::list(source, base, matlab)?)
    } else if let Some(big_endian) = mat5::byte_order(source) {
        ("MATLAB v5 to v7", mat5::list(source, big_endian)?)
    } else if mat4::is_plausible(source) {
        ("MATLAB v4", mat4::list(source)?)
    } else if source.has(0, container::MAGIC) {
        return unsupported("it is a model, where an array is needed");
    } else if source.has(0, b"# Created by Octave") {
        return unsupported("it is in Octave's own text format; save it with `save -v7`");
    } else if source.has(0, b"\x1f\x8b") {
        return unsupported("it is gzip-compressed; unpack it first");
    } else if source.has(0, b"MATLAB 5.0 MAT") || source.has(0, b"MATLAB 7.3 MAT") {
        return Err(damaged("its MATLAB header is cut short or altered"));
    } else {
        return text::contents(source);
    };
    Ok(Contents { format, variables, notes: Vec::new() })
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

/// Whether two field names stand for a real and an imaginary part, in that order.
fn are_parts(first: &str, second: &str) -> bool {
    let pairs = [("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q")];
    pairs.iter().any(|(a, b)| first.eq_ignore_ascii_case(a) && second.eq_ignore_ascii_case(b))
}
