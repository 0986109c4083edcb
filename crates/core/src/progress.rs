//! Progress reports from long jobs.

/// Receives progress from a long job, possibly from several threads. `&()` ignores it.
pub trait Progress: Sync {
    /// `done` of at most `total` steps are finished; `status` is a short text to show beside them.
    fn update(&self, done: usize, total: usize, status: &str);
}

impl Progress for () {
    fn update(&self, _done: usize, _total: usize, _status: &str) {}
}
