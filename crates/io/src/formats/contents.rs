//! What every format gives, and what they share in listing it.

use super::iq::Recording;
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
    /// By their names, the variables that are runs of samples in time, which are still to be cut into rows.
    pub(crate) recordings: Vec<(String, Recording)>,
}

impl Contents {
    pub(super) fn new(format: &'static str, variables: Vec<Variable>) -> Self {
        Self { format, variables, notes: Vec::new(), recordings: Vec::new() }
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
