//! The error type of the numerical crates.

/// A result with qchest's [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Why a computation was refused or failed. Each message names the cause and, where one exists,
/// the fix.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A length does not fit the rest of the problem.
    #[error("wrong shape: {what} should be {expected} but is {found}")]
    Shape {
        /// The quantity that was checked.
        what: &'static str,
        /// The value that would fit.
        expected: usize,
        /// The value given.
        found: usize,
    },
    /// The data holds a NaN or an infinity.
    #[error(
        "sample {sample} holds NaN or infinity at entry {entry} (counting from 0); \
         repair that sample, or have a file's reader leave such rows out with skip_nan=true"
    )]
    NotFinite {
        /// The row of the first such value.
        sample: usize,
        /// Its position in the row.
        entry: usize,
    },
    /// The data is empty or all zero.
    #[error("the data is empty or all zero, so it has no power; check how it was exported")]
    NoSignal,
    /// A setting is outside its valid range.
    #[error("invalid {name}: {reason}")]
    Invalid {
        /// The setting.
        name: &'static str,
        /// What is wrong, and what is allowed.
        reason: String,
    },
    /// The data has too few samples for the job.
    #[error(
        "{found} samples are too few for {purpose}: give at least {needed}, \
         or choose a smaller model"
    )]
    TooFewSamples {
        /// What the samples were for.
        purpose: String,
        /// The least number that works.
        needed: usize,
        /// The number given.
        found: usize,
    },
    /// Observations are not outputs of the declared quantizer.
    #[error("the observations do not lie on the declared quantizer's levels: {0}")]
    OffLevels(String),
    /// A model that is tied to one receiver was used with another.
    #[error(
        "the model was trained for {trained}, but the receiver has {given}; \
         use the first, or train a model for the second"
    )]
    WrongReceiver {
        /// The receiver of the training run.
        trained: String,
        /// The receiver asked for.
        given: String,
    },
    /// The method cannot do this, whatever the settings.
    #[error("{0}")]
    Unsupported(String),
    /// Training ran away, or a computation left the range of floating-point numbers.
    #[error("numerical failure: {0}")]
    Numerical(String),
    /// The job needs more memory than the process can get.
    #[error(
        "{what} needs about {megabytes} MB of memory, more than this process can get; \
         use fewer samples, antennas, pilots or components"
    )]
    OutOfMemory {
        /// The job.
        what: String,
        /// Its estimated need.
        megabytes: u64,
    },
    /// A [`SampleSource`](crate::SampleSource) could not deliver its rows.
    #[error("{0}")]
    Unreadable(String),
    /// The job was stopped, as its [`Progress`](crate::Progress) asked.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(name: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { name, reason: reason.into() }
    }
}
