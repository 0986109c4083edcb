//! The delays that a wideband prior covers.

use std::{f64::consts::TAU, ops::Range};

use qchest_core::{Error, Result, internal::check, limits::MAX_SUBCARRIERS};

/// Most delays on a grid.
const MOST_DELAYS: usize = 1024;
/// A window resolves at most so many delays. The cost of an estimate grows with their cube.
pub const MOST_TAPS: usize = 120;

/// A grid of delays, with their mean powers.
///
/// A band that would resolve too many delays is cut into windows, each of which is estimated alone. The
/// grid's step is half of a window's resolution.
#[derive(Debug, Clone, PartialEq)]
pub struct Delays {
    subcarriers: usize,
    windows: usize,
    first: i32,
    profile: Vec<f64>,
}

impl Delays {
    /// The grid that starts `first` steps from zero. `profile` has each delay's share of the power.
    pub fn new(subcarriers: usize, windows: usize, first: i32, profile: Vec<f64>) -> Result<Self> {
        check::count("number of subcarriers", subcarriers, MAX_SUBCARRIERS)?;
        check::count("number of windows", windows, subcarriers)?;
        check::count("number of delays", profile.len(), MOST_DELAYS)?;
        if !profile.iter().all(|share| (1e-30..=1.001).contains(share)) {
            return Err(Error::invalid("delay profile", "its shares are not all between 0 and 1"));
        }
        Ok(Self { subcarriers, windows, first, profile })
    }

    /// The whole band's number of subcarriers, F.
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// Each window's subcarriers.
    pub fn windows(&self) -> impl ExactSizeIterator<Item = Range<usize>> + use<> {
        let Self { subcarriers, windows, .. } = *self;
        (0..windows).map(move |i| i * subcarriers / windows..(i + 1) * subcarriers / windows)
    }

    /// The most subcarriers in a window.
    pub fn width(&self) -> usize {
        self.subcarriers.div_ceil(self.windows)
    }

    /// The number of delays, D.
    pub fn count(&self) -> usize {
        self.profile.len()
    }

    /// The first delay, in steps.
    pub fn first(&self) -> i32 {
        self.first
    }

    /// Each delay's share of the mean power.
    pub fn profile(&self) -> &[f64] {
        &self.profile
    }

    /// A delay as a share of the symbol's duration.
    pub fn delay(&self, index: usize) -> f64 {
        (f64::from(self.first) + index as f64) / (2 * self.width()) as f64
    }

    /// The first and the last delay, in samples of the whole band.
    pub fn range(&self) -> [f64; 2] {
        [0, self.count() - 1].map(|index| self.delay(index) * self.subcarriers as f64)
    }

    /// The squared correlation, over `extent` subcarriers, of two delays that are so many steps apart on the grid
    /// of a window of this `width`.
    pub fn likeness(steps: usize, extent: usize, width: usize) -> f64 {
        let angle = TAU * steps as f64 / (4 * width) as f64;
        if steps == 0 {
            1.0
        } else {
            ((extent as f64 * angle).sin() / (extent as f64 * angle.sin())).powi(2)
        }
    }
}
