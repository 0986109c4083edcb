//! Progress reports from long jobs, and the way to stop them.

use crate::{Error, Result};

/// Receives progress from a long job, possibly from several threads, and can cancel it. `&()` does
/// neither.
pub trait Progress: Sync {
    /// `done` of at most `total` steps are finished; `status` is a short text to show beside them.
    fn update(&self, done: usize, total: usize, status: &str);

    /// Asked several times a second. Once it says yes, the job ends with [`Error::Interrupted`].
    fn cancelled(&self) -> bool {
        false
    }

    /// Fails if the job is cancelled.
    fn proceed(&self) -> Result<()> {
        if self.cancelled() { Err(Error::Interrupted) } else { Ok(()) }
    }
}

impl Progress for () {
    fn update(&self, _done: usize, _total: usize, _status: &str) {}
}

/// Lets the steps inside a job be cancelled, but not reported.
pub struct Quiet<'a>(pub &'a dyn Progress);

impl Progress for Quiet<'_> {
    fn update(&self, _done: usize, _total: usize, _status: &str) {}

    fn cancelled(&self) -> bool {
        self.0.cancelled()
    }
}
