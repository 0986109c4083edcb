//! Slots from standard input or from named pipes.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use qchest_core::Complex32;
use qchest_io::{Selection, SlotStream};

use crate::cli::{console, interrupt};

/// A signal is looked for so often while no slot comes.
const PATIENCE: Duration = Duration::from_millis(100);

/// Whether a path stands for standard input or output.
pub(super) fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether it is that, or anything else that is no file or folder.
pub(super) fn is_pipe(path: &Path) -> bool {
    is_standard(path) || path.metadata().is_ok_and(|own| !own.is_file() && !own.is_dir())
}

/// A thread reads the next slot while the last one is received.
pub(super) struct Pipes(Receiver<Result<Vec<Complex32>>>);

impl Pipes {
    pub(super) fn start(paths: Vec<PathBuf>, selection: Selection, symbols: usize) -> Self {
        let (sender, receiver) = mpsc::sync_channel(1);
        thread::spawn(move || {
            let read = || -> Result<()> {
                let name =
                    if is_standard(&paths[0]) { Path::new("standard input") } else { &paths[0] };
                let mut stream = SlotStream::new(name, open(&paths)?, &selection, symbols)?;
                while let Some(slot) = stream.next_slot()? {
                    if sender.send(Ok(slot)).is_err() {
                        return Ok(());
                    }
                }
                stream.note_on_end()?.into_iter().for_each(console::note);
                Ok(())
            };
            // If nobody listens, the command has ended.
            let _ = read().map_err(|error| sender.send(Err(error)));
        });
        Self(receiver)
    }

    /// Waits for a slot, or for the end.
    pub(super) fn next(&self) -> Result<Option<Vec<Complex32>>> {
        loop {
            let next = self.0.recv_timeout(PATIENCE);
            match next {
                _ if interrupt::requested() => return Err(qchest_core::Error::Interrupted.into()),
                Ok(slot) => return slot.map(Some),
                Err(RecvTimeoutError::Disconnected) => return Ok(None),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }
}

/// All at once: a named pipe opens only with its writer, who may take them in any order.
fn open(paths: &[PathBuf]) -> Result<Vec<Box<dyn Read + Send>>> {
    let one = |path: &PathBuf| -> Result<Box<dyn Read + Send>> {
        match is_standard(path) {
            true => Ok(Box::new(io::stdin())),
            false => Ok(Box::new(
                File::open(path).with_context(|| format!("{}: cannot read it", path.display()))?,
            )),
        }
    };
    let opening =
        Vec::from_iter(paths.iter().cloned().map(|path| thread::spawn(move || one(&path))));
    opening.into_iter().map(|own| own.join().map_err(|_| anyhow!("cannot open a pipe"))?).collect()
}
