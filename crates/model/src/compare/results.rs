//! What an evaluation compares, and what it finds.

use std::{fmt, str::FromStr};

use qchest_core::internal::parse_name;
use qchest_eval::Score;
use qchest_quant::{Bits, Method};

use crate::{Advice, Baseline, Kind};

/// A baseline, or a kind of model. Its text form is theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Choice {
    /// A baseline.
    Baseline(Baseline),
    /// A kind of model.
    Kind(Kind),
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Baseline(baseline) => baseline.fmt(f),
            Self::Kind(kind) => kind.fmt(f),
        }
    }
}

impl FromStr for Choice {
    type Err = qchest_core::Error;

    fn from_str(text: &str) -> qchest_core::Result<Self> {
        let baselines = Baseline::ALL.iter().copied().map(Self::Baseline);
        let all: Vec<_> = baselines.chain(Kind::ALL.iter().copied().map(Self::Kind)).collect();
        parse_name("estimator", &all, text)
    }
}

/// One estimator in the [`Results`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// What it is.
    pub choice: Choice,
    /// Its method.
    pub method: Method,
    /// Its name in tables and legends.
    pub label: String,
    /// The name of a model that was given; otherwise empty.
    pub name: String,
}

/// The outcome of an [`Evaluation`](crate::Evaluation).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Results {
    /// The estimators.
    pub entries: Vec<Entry>,
    /// By resolution, then by SNR.
    pub points: Vec<Point>,
    /// The number of test channels.
    pub tested: usize,
    /// The number of users, if there is a pilot matrix. Rates are then sum rates.
    pub users: Option<usize>,
    /// What the user should hear.
    pub advice: Vec<Advice>,
}

/// The scores with one receiver.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Point {
    /// Its resolution.
    pub bits: Bits,
    /// Its SNR.
    pub snr_db: f64,
    /// By entry; none where a network does not serve the receiver.
    pub scores: Vec<Option<Score>>,
    /// The rate bound with the true channels, in bit/s/Hz.
    pub perfect_rate: f64,
    /// The same with zero forcing.
    pub perfect_zero_forcing_rate: f64,
}

impl Point {
    pub(super) fn new(bits: Bits, snr_db: f64, scores: Vec<Option<Score>>, perfect: Score) -> Self {
        Self {
            bits,
            snr_db,
            scores,
            perfect_rate: perfect.rate,
            perfect_zero_forcing_rate: perfect.zero_forcing_rate,
        }
    }
}
