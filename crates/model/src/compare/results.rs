//! What an evaluation compares, and what it finds.

use std::{fmt, str::FromStr};

use qchest_core::internal::parse_name;
use qchest_eval::Score;
use qchest_quant::{Bits, Method};

use crate::{Advice, Baseline, Kind, scoring::Scores};

/// A baseline, a kind of model, or another estimator. Its text form is theirs, `built-in` or `own`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Choice {
    /// A baseline.
    Baseline(Baseline),
    /// A kind of model.
    Kind(Kind),
    /// The built-in model.
    BuiltIn,
    /// One of a caller's [own](crate::Evaluation::own).
    Own,
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Baseline(baseline) => baseline.fmt(f),
            Self::Kind(kind) => kind.fmt(f),
            Self::BuiltIn => f.pad("built-in"),
            Self::Own => f.pad("own"),
        }
    }
}

impl FromStr for Choice {
    type Err = qchest_core::Error;

    fn from_str(text: &str) -> qchest_core::Result<Self> {
        let baselines = Baseline::ALL.iter().copied().map(Self::Baseline);
        let all: Vec<_> = baselines
            .chain(Kind::ALL.iter().copied().map(Self::Kind))
            .chain([Self::BuiltIn])
            .collect();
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
    /// The name of a model or an estimator that was given; otherwise empty.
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
    /// The number of narrowband pilots.
    pub pilots: usize,
    /// The number of users, if there is a pilot matrix or a grid.
    pub users: Option<usize>,
    /// Whether [`Score::rate`] is the paper's bound, as it is for one narrowband stream. Otherwise it is a sum rate.
    pub has_rate_bound: bool,
    /// What the user should hear.
    pub advice: Vec<Advice>,
}

/// The scores with one receiver.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Point {
    /// Its resolution, or that of its coarsest ADC.
    pub bits: Bits,
    /// Its SNR.
    pub snr_db: f64,
    /// By entry; none where a network does not serve the receiver.
    pub scores: Vec<Option<Score>>,
    /// By entry, each user's own; none for a user whose channels are all zero.
    pub user_scores: Vec<Vec<Option<Score>>>,
    /// The rate with the true channels, in bit/s/Hz.
    pub perfect_rate: f64,
    /// The same with zero forcing.
    pub perfect_zero_forcing_rate: f64,
    /// The whole score of the true channels. Their bit errors are those of the linear equaliser.
    pub perfect: Score,
}

impl Point {
    pub(super) fn new(bits: Bits, snr_db: f64, scores: &[Option<&Scores>], perfect: Score) -> Self {
        Self {
            bits,
            snr_db,
            scores: scores.iter().map(|own| Some(own.as_ref()?.all)).collect(),
            user_scores: scores
                .iter()
                .map(|own| own.map_or(Vec::new(), |own| own.users.clone()))
                .collect(),
            perfect_rate: perfect.rate,
            perfect_zero_forcing_rate: perfect.zero_forcing_rate,
            perfect,
        }
    }
}
