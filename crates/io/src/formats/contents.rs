//! What every format gives, and what they share in listing it.

use crate::{
    Variable,
    error::{Outcome, within_limit},
    limits::{MAX_NESTING, MAX_VARIABLES},
};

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
    pub(super) fn new(format: &'static str, variables: Vec<Variable>) -> Self {
        Self { format, variables, notes: Vec::new(), is_stream: false }
    }
}

/// Checks the limits on a walk through a file.
pub(super) fn check_walk(depth: usize, variables: usize) -> Outcome<()> {
    within_limit("the nesting depth", depth as u64, MAX_NESTING as u64)?;
    within_limit("the number of variables", variables as u64, MAX_VARIABLES as u64)
}

/// Text up to its first zero byte.
pub(super) fn c_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)).into()
}
