//! Files that appear whole or not at all.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

use crate::{ErrorKind, Result, error::at};

/// A new file larger than this is not forced to disk: there is nothing older to lose.
const MOST_SYNCED_BYTES: u64 = 1 << 24;

/// A hidden file beside the target, which takes the target's name on `commit` and is removed
/// otherwise.
#[derive(Debug)]
pub(crate) struct Pending {
    target: PathBuf,
    file: NamedTempFile,
}

impl Pending {
    pub(crate) fn new(path: &Path) -> io::Result<Self> {
        // Write through a symbolic link, rather than replace it.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let existing = match fs::metadata(&target) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        let names_folder = path.as_os_str().to_string_lossy().ends_with(std::path::is_separator);
        if names_folder
            || target.file_name().is_none()
            || existing.as_ref().is_some_and(|m| !m.is_file())
        {
            return Err(io::Error::other("it is not an ordinary file"));
        }
        if existing.as_ref().is_some_and(|m| m.permissions().readonly()) {
            return Err(io::Error::other("it is read-only"));
        }
        let folder = target.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let create = |path: &Path| File::options().write(true).create_new(true).open(path);
        let file =
            tempfile::Builder::new().prefix(".qchest-").suffix(".tmp").make_in(folder, create)?;
        if let Some(existing) = existing {
            file.as_file().set_permissions(existing.permissions())?;
        }
        Ok(Self { target, file })
    }

    pub(crate) fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    /// Fails now, rather than at the end of a long job, if the disk cannot take `bytes` more.
    pub(crate) fn require_room(&self, bytes: f64) -> io::Result<()> {
        match free_bytes(self.file.as_file()) {
            Some(free) if free < bytes => Err(io::Error::new(
                io::ErrorKind::StorageFull,
                format!(
                    "it needs {:.0} MB, and the disk has {:.0} MB free",
                    bytes / 1e6,
                    free / 1e6
                ),
            )),
            _ => Ok(()),
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        if self.target.exists() || self.file().metadata()?.len() <= MOST_SYNCED_BYTES {
            self.file().sync_all()?;
        }
        Ok(())
    }

    fn rename(self) -> io::Result<()> {
        Ok(self.file.persist(self.target).map(drop)?)
    }

    pub(crate) fn commit(mut self) -> io::Result<()> {
        self.sync()?;
        self.rename()
    }
}

/// One of several outputs, which take their places together.
#[doc(hidden)]
#[derive(Debug)]
pub struct PendingFile {
    pub(crate) path: PathBuf,
    pub(crate) pending: Pending,
}

impl PendingFile {
    /// Starts an empty one.
    pub fn new(path: &Path) -> Result<Self> {
        at(path, || {
            Ok(Self { path: path.into(), pending: Pending::new(path).map_err(ErrorKind::Write)? })
        })
    }

    /// Adds to it.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        at(&self.path, || self.pending.file().write_all(bytes).map_err(ErrorKind::Write))
    }

    /// Puts all in place. The first is renamed only once the last is on the disk.
    pub fn commit_all(mut files: Vec<Self>) -> Result<()> {
        files
            .iter_mut()
            .try_for_each(|own| at(&own.path, || own.pending.sync().map_err(ErrorKind::Write)))?;
        // While a replaced file is open its blocks are not freed, which would take time between two renames.
        let _replaced = Vec::from_iter(
            files.iter().filter(|_| cfg!(unix)).map(|own| File::open(&own.pending.target)),
        );
        files
            .into_iter()
            .try_for_each(|own| at(&own.path, || own.pending.rename().map_err(ErrorKind::Write)))
    }
}

/// Without the blocks that are reserved for root. Some file systems report no size at all.
#[cfg(unix)]
fn free_bytes(file: &File) -> Option<f64> {
    let disk = rustix::fs::fstatvfs(file).ok().filter(|disk| disk.f_blocks > 0)?;
    Some(disk.f_bavail as f64 * disk.f_frsize as f64)
}

#[cfg(not(unix))]
fn free_bytes(_: &File) -> Option<f64> {
    None
}

/// Checks that `path` could be written now, and leaves nothing behind. Call it before a long job.
pub fn check_writable(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    at(path, || {
        Pending::new(path).and_then(|mut p| p.file().write_all(&[0])).map_err(ErrorKind::Write)
    })
}

/// Writes `bytes` to `path`. If that fails or is interrupted, an existing file is unchanged.
pub fn write_atomically(path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
    let path = path.as_ref();
    let write = || {
        let mut pending = Pending::new(path)?;
        pending.file().write_all(bytes)?;
        pending.commit()
    };
    at(path, || write().map_err(ErrorKind::Write))
}
