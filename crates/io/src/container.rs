//! The model file: a fixed header, a label and a model, the last two in bincode.
//!
//! | Bytes | Content |
//! |---|---|
//! | 8 | `QCHEST\r\n` |
//! | 4 | Format version |
//! | 8 | Length of the body |
//! | 4 | CRC-32 of the body |
//!
//! Numbers are little-endian.

use std::path::{Path, PathBuf};

use bincode::config::{self, Config};
use qchest_core::{Storable, internal::check};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ErrorKind, FORMAT_VERSION, Result,
    error::{Outcome, at, damaged, within_limit},
    limits::MAX_MODEL_BYTES,
    source::Source,
    write_atomically,
};

pub(crate) const MAGIC: &[u8] = b"QCHEST\r\n";
/// Stands for the path of bytes that are in no file.
const IN_MEMORY: &str = "the model's bytes";
const HEADER: u64 = 24;
const MOST_LABEL_BYTES: usize = 1 << 20;

/// The model's family, and its provenance.
type Label = (String, Vec<(String, String)>);

/// Without a limit, a wrong length in a file would abort the process.
fn encoding<const LIMIT: usize>() -> impl Config {
    config::standard().with_fixed_int_encoding().with_limit::<LIMIT>()
}

/// Saves `model` atomically. `provenance` says what it was trained on, as pairs of a topic and a
/// text.
pub fn save_model<M: Storable + Serialize>(
    path: impl AsRef<Path>,
    model: &M,
    provenance: &[(String, String)],
) -> Result<()> {
    write_atomically(path.as_ref(), &at(path.as_ref(), || encode(model, provenance))?)
}

/// What [`save_model`] would write.
pub fn model_bytes<M: Storable + Serialize>(
    model: &M,
    provenance: &[(String, String)],
) -> Result<Vec<u8>> {
    at(Path::new(IN_MEMORY), || encode(model, provenance))
}

fn encode<M: Storable + Serialize>(model: &M, provenance: &[(String, String)]) -> Outcome<Vec<u8>> {
    let failed = |error: bincode::error::EncodeError| ErrorKind::Unsupported(error.to_string());
    let mut body =
        bincode::serde::encode_to_vec((M::FAMILY, provenance), encoding::<MOST_LABEL_BYTES>())
            .map_err(failed)?;
    within_limit("the provenance's size in bytes", body.len() as u64, MOST_LABEL_BYTES as u64)?;
    bincode::serde::encode_into_std_write(model, &mut body, encoding::<MAX_MODEL_BYTES>())
        .map_err(failed)?;
    let len = body.len() as u64;
    within_limit("the model's size in bytes", len, MAX_MODEL_BYTES as u64)?;
    let version = model.format_version().to_le_bytes();
    Ok([MAGIC, &version, &len.to_le_bytes(), &crc32fast::hash(&body).to_le_bytes(), &body].concat())
}

/// A model file whose checksum is right.
#[derive(Debug)]
pub struct ModelFile {
    path: PathBuf,
    version: u32,
    label: Label,
    model: Vec<u8>,
}

impl ModelFile {
    /// Whether the file at `path` starts as a model file does.
    pub fn is_model(path: impl AsRef<Path>) -> bool {
        Source::open(path.as_ref()).is_ok_and(|source| source.has(0, MAGIC))
    }

    /// Reads and checks a file.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(path.as_ref(), Source::open(path.as_ref()))
    }

    /// Checks the content of a file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(Path::new(IN_MEMORY), Ok(Source::memory(bytes.into())))
    }

    fn read(path: &Path, source: Outcome<Source>) -> Result<Self> {
        at(path, || {
            let (version, mut body) = checked_body(&source?)?;
            let (label, len) =
                bincode::serde::decode_from_slice(&body, encoding::<MOST_LABEL_BYTES>())
                    .map_err(damaged)?;
            body.drain(..len);
            Ok(Self { path: path.into(), version, label, model: body })
        })
    }

    /// The file's format version.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The [`Storable::FAMILY`] of the model.
    pub fn family(&self) -> &str {
        &self.label.0
    }

    /// What the model was trained on.
    pub fn provenance(&self) -> &[(String, String)] {
        &self.label.1
    }

    /// The model, which must be of the file's family.
    pub fn model<M: Storable + DeserializeOwned>(&self) -> Result<M> {
        at(&self.path, || {
            if self.family() != M::FAMILY {
                let family = self.family().escape_debug();
                return Err(ErrorKind::Mismatch(format!(
                    "it holds a {family}, where a {} is needed",
                    M::FAMILY
                )));
            }
            check::memory("loading the model", 4.0 * self.model.len() as f64)?;
            match bincode::serde::decode_from_slice(&self.model, encoding::<MAX_MODEL_BYTES>()) {
                Ok((model, len)) if len == self.model.len() => Ok(model),
                Ok(_) => Err(damaged("bytes follow the model")),
                Err(bincode::error::DecodeError::OtherString(reason)) => Err(damaged(reason)),
                Err(other) => Err(damaged(other)),
            }
        })
    }
}

fn checked_body(source: &Source) -> Outcome<(u32, Vec<u8>)> {
    if !source.has(0, &MAGIC[..MAGIC.len().min(source.len() as usize)]) {
        return Err(ErrorKind::Unsupported(
            "it is not a qchest model, or its first bytes are altered; train one and save it"
                .into(),
        ));
    }
    source.require(0, HEADER)?;
    let (version, len) = (source.u32(8, false)?, u64::from_le_bytes(source.array(12)?));
    match version {
        0 => return Err(damaged("its format version is 0")),
        1..=FORMAT_VERSION => source.require(HEADER, len)?,
        newer => return Err(ErrorKind::NewerVersion(newer)),
    }
    within_limit("the model's size in bytes", source.len() - HEADER, MAX_MODEL_BYTES as u64)?;
    let body = source.read(HEADER, source.len() - HEADER)?;
    match body.len() as u64 == len && crc32fast::hash(&body) == source.u32(20, false)? {
        true => Ok((version, body)),
        false => Err(damaged("its checksum does not match, so it was altered")),
    }
}
