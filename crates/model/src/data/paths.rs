//! From a file or a folder to the files to read.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use crate::{Advice, Error, Result};

/// In a folder, only files with these endings are read.
const ENDINGS: [&str; 18] = [
    "npy",
    "npz",
    "mat",
    "h5",
    "hdf5",
    "hdf",
    "csv",
    "tsv",
    "txt",
    "gz",
    "sigmf",
    "sigmf-collection",
    "sigmf-meta",
    "dat",
    "bin",
    "iq",
    "raw",
    "cfile",
];

/// The file itself, or a folder's array files in natural order.
pub(super) fn expand(path: &Path, advice: &mut Vec<Advice>) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let unreadable = |reason: String| Error::within(path)(qchest_core::Error::Unreadable(reason));
    let entries = path.read_dir().and_then(|entries| entries.collect::<std::io::Result<Vec<_>>>());
    let entries = entries.map_err(|error| unreadable(format!("cannot read it: {error}")))?;
    let visible =
        entries.iter().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
    // A SigMF recording is read through its description, and that through its collection.
    let described: HashSet<PathBuf> =
        entries.iter().flat_map(|entry| qchest_io::described_files(&entry.path())).collect();
    let visible = visible.filter(|entry| !described.contains(&entry.path()));
    let is_array = |file: &PathBuf| {
        let ending = file.extension().unwrap_or_default();
        !file.is_dir() && ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known))
    };
    let (mut files, others): (Vec<_>, Vec<_>) =
        visible.map(|entry| entry.path()).partition(is_array);
    if files.is_empty() {
        return Err(unreadable(format!(
            "the folder has no file that ends in {}",
            ENDINGS.join(", ")
        )));
    }
    if let Some(example) = others.iter().min() {
        let note = format!("left out {} other item(s), such as {}", others.len(), name(example));
        advice.push(Advice::Note(note).about(path));
    }
    files.sort_by_cached_key(|file| (qchest_io::natural_key(&name(file)), file.clone()));
    Ok(files)
}

/// A model names its data, but not the folders of the machine that it was trained on.
pub(super) fn name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

/// The names of a few paths, and the number of the others.
pub fn names(paths: &[impl AsRef<Path>]) -> String {
    const MOST_NAMED: usize = 4;
    let listed: Vec<_> = paths.iter().take(MOST_NAMED).map(|path| name(path.as_ref())).collect();
    match paths.len().saturating_sub(MOST_NAMED) {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}
