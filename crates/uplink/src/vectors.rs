//! What one user has in a row.

use qchest_core::{Result, internal::check};

/// With more, the filter over them would outweigh all other work.
const MOST_VECTORS: usize = 256;

/// A user's channel vectors in one row, each with an entry for every antenna of the station. Not part of the public interface.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Vectors {
    /// A single one.
    #[default]
    One,
    /// The pilots are sent again and again while the user fades.
    Snapshots {
        /// So many are observed.
        seen: usize,
        /// So many more are predicted.
        ahead: usize,
        /// The largest Doppler shift in turns a snapshot, if it is told.
        doppler: Option<f64>,
    },
    /// The user has so many antennas, each with a column of the pilots.
    Antennas(usize),
}

impl Vectors {
    /// Checks their numbers.
    pub fn check(self) -> Result<()> {
        match self {
            Self::One => Ok(()),
            Self::Snapshots { seen, ahead, doppler } => {
                check::count("number of snapshots", seen, MOST_VECTORS)?;
                check::within("number of snapshots ahead", ahead as f64, 0.0, MOST_VECTORS as f64)?;
                check::within("Doppler shift in turns a snapshot", doppler.unwrap_or(0.0), 0.0, 0.5)
            }
            Self::Antennas(count) => {
                check::count("number of a user's antennas", count, MOST_VECTORS)
            }
        }
    }

    /// The snapshots that are observed, and all that are estimated.
    pub fn snapshots(self) -> [usize; 2] {
        if let Self::Snapshots { seen, ahead, .. } = self { [seen, seen + ahead] } else { [1, 1] }
    }

    /// With no snapshot ahead.
    pub fn seen(self) -> Self {
        match self {
            Self::Snapshots { seen, doppler, .. } => Self::Snapshots { seen, ahead: 0, doppler },
            other => other,
        }
    }

    /// A user's columns of the pilots.
    pub fn columns(self) -> usize {
        if let Self::Antennas(count) = self { count } else { 1 }
    }

    /// The vectors that are observed, and all.
    pub fn counts(self) -> [usize; 2] {
        self.snapshots().map(|count| count * self.columns())
    }
}
