//! SigMF archives: tar files of recordings, whose samples stay where they are.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
};

use super::{Contents, Spliced, sigmf};
use crate::{
    ErrorKind,
    error::{Outcome, damaged},
    formats::contents::check_walk,
    source::Source,
};

/// What every header of a tar file has, and where.
const MAGIC: (u64, &[u8]) = (257, b"ustar");

pub(crate) fn is_archive(source: &Source) -> bool {
    source.has(MAGIC.0, MAGIC.1)
}

/// Its collections, or without any its recordings.
pub(in crate::formats) fn archive(source: &Source) -> Outcome<Contents> {
    let files = files(source)?;
    // A collection lies at the top, and its recordings may have folders of their own.
    let open = |path: &Path| {
        let by_name = || {
            files
                .iter()
                .find(|(own, _)| own.file_name() == path.file_name())
                .map(|(_, source)| source)
        };
        files
            .get(path)
            .or_else(by_name)
            .cloned()
            .ok_or_else(|| ErrorKind::Read(io::ErrorKind::NotFound.into()))
    };
    let ending_in =
        |ending| Vec::from_iter(files.keys().filter(move |path| sigmf::ends_in(path, ending)));
    let (paths, read): (_, fn(&Path, sigmf::Opener) -> _) =
        match (ending_in(sigmf::COLLECTION), ending_in(sigmf::META)) {
            (collections, _) if !collections.is_empty() => (collections, sigmf::collection),
            (_, recordings) if !recordings.is_empty() => (recordings, sigmf::recording),
            _ => {
                return Err(ErrorKind::Unsupported(
                    "it is a tar archive with no SigMF recording; unpack it first".into(),
                ));
            }
        };
    let named =
        |path: &PathBuf| Ok((path.with_extension("").to_string_lossy().into(), read(path, &open)?));
    super::contents("SigMF archive", paths.into_iter().map(named).collect::<Outcome<_>>()?)
}

/// The ordinary files, but for hidden ones.
fn files(source: &Source) -> Outcome<BTreeMap<PathBuf, Source>> {
    let (mut archive, mut files) = (tar::Archive::new(source.seeker()), BTreeMap::new());
    for (index, entry) in archive.entries_with_seek().map_err(damaged)?.enumerate() {
        check_walk(0, index)?;
        let entry = entry.map_err(damaged)?;
        let (path, start) = (entry.path().map_err(damaged)?, entry.raw_file_position());
        let is_hidden =
            path.file_name().is_none_or(|name| name.as_encoded_bytes().starts_with(b"."));
        if entry.header().entry_type().is_file() && !is_hidden {
            files.insert(
                path.into(),
                Spliced::source(
                    source,
                    std::iter::once(start..start.saturating_add(entry.size())),
                )?,
            );
        }
    }
    Ok(files)
}
