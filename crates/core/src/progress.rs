//! Progress reports from long jobs, and the way to stop them.

use crate::{Error, Result};

/// Receives progress from a long job, possibly from several threads, and can cancel it. `&()` does
/// neither.
///
/// ```
/// use std::time::Instant;
///
/// use qchest_core::Progress;
///
/// /// Shows each step, and gives up after a minute.
/// struct Impatient(Instant);
///
/// impl Progress for Impatient {
///     fn update(&self, done: usize, total: usize, status: &str) {
///         eprintln!("{done} of {total}: {status}");
///     }
///
///     fn cancelled(&self) -> bool {
///         self.0.elapsed().as_secs() >= 60
///     }
/// }
///
/// Impatient(Instant::now()).proceed()?;
/// # Ok::<(), qchest_core::Error>(())
/// ```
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
