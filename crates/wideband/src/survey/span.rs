//! From a user's paths to the delays that its estimate covers.

use qchest_core::internal::LANES;

use super::atoms::EARLY_SHARE;

// These were chosen for the least error on simulated slots. A tap is the time that a band resolves.
/// The delays start so many taps before the first path that was found.
const EARLY_TAPS: f64 = 1.5;
/// They end so many after the last.
const LATE_TAPS: f64 = 2.0;
/// Weak paths that were not found lie mostly after the others, so the delays go on by this share of their extent.
const LATE_SHARE: f64 = 0.3;
/// They start earlier by this share.
const EARLIER_SHARE: f64 = 0.05;
/// A usual cyclic prefix, as a share of the symbol.
pub const USUAL_PREFIX: f64 = 1.0 / 14.0;
/// With no path found, the delays are those of such a prefix. But they are at most so many taps, since little is to be gained.
const MOST_BLIND_TAPS: f64 = 32.0;

/// A path that stands out of the noise.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Path {
    /// As a share of the symbol.
    pub delay: f64,
    /// What it adds to those that were found before it, per antenna.
    pub power: f64,
    /// For it, in nats.
    pub evidence: f64,
}

/// A user's delays, all as shares of the symbol.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span {
    /// That of the strongest path.
    pub strongest: f64,
    /// The first and the last that hold paths.
    pub range: [f64; 2],
    /// Those between which the pilots have no aliases.
    pub zone: [f64; 2],
}

impl Span {
    /// From paths, the strongest first, that were sought on so many subcarriers.
    pub(super) fn new(paths: &[Path], zone: [f64; 2], width: usize) -> Self {
        let Some(first) = paths.first() else {
            let length = zone[1] - zone[0];
            let last = USUAL_PREFIX.min(MOST_BLIND_TAPS / width as f64).min(0.5 * length);
            return Self {
                strongest: 0.0,
                range: [0.0, last],
                zone: [-EARLY_SHARE, 1.0 - EARLY_SHARE].map(|share| share * length),
            };
        };
        let delays = || paths.iter().map(|path| path.delay);
        let (earliest, latest) =
            (delays().fold(f64::MAX, f64::min), delays().fold(f64::MIN, f64::max));
        let extent = latest - earliest;
        Self {
            strongest: first.delay,
            range: [earliest - EARLIER_SHARE * extent, latest + LATE_SHARE * extent],
            zone,
        }
    }

    /// With a range that is told.
    pub(super) fn told(self, range: [f64; 2]) -> Self {
        let spare = (self.zone[1] - self.zone[0] - (range[1] - range[0])).max(0.0);
        let zone = [range[0] - 0.5 * spare, range[1] + 0.5 * spare];
        Self { strongest: self.strongest.clamp(range[0], range[1]), range, zone }
    }

    /// Its length in the taps of a band of this width.
    pub fn taps(&self, width: usize) -> f64 {
        (self.range[1].min(self.zone[1]) - self.range[0].max(self.zone[0])) * width as f64
    }

    /// The first delay and the number of half-tap steps that cover it on a band of this width. One falls on the strongest
    /// path.
    pub fn grid(&self, width: usize) -> (f64, usize) {
        let in_steps = |delay: f64| (delay - self.strongest) * (2 * width) as f64;
        let room = (in_steps(self.zone[1]) - in_steps(self.zone[0])).round().max(2.0);
        let lowest = in_steps(self.zone[0]).round();
        let first = (in_steps(self.range[0]) - 2.0 * EARLY_TAPS).floor().max(lowest);
        let wanted = (in_steps(self.range[1]) + 2.0 * LATE_TAPS - first).max(1.0) as usize + 1;
        // Networks work on whole vectors, so those come free.
        let count = wanted.next_multiple_of(LANES).min(room as usize);
        let first = (first - (count.saturating_sub(wanted) / 3) as f64)
            .min(lowest + room - count as f64)
            .max(lowest);
        (self.strongest + first / (2 * width) as f64, count)
    }
}
