//! Where a slot's symbols lie in time, and where its channels may jump along the band.

use std::ops::Range;

use crate::USUAL_DOPPLER;

/// Times are whole multiples of one over this, so that equal lags are found to be so.
pub(crate) const TICKS_PER_SYMBOL: f64 = 1024.0;
/// Over more symbols than this, a channel whose motion is not seen is not taken to stand still.
const MOST_STILL_SYMBOLS: f64 = 28.0;
/// It is then taken to have this share of the usual Doppler shift.
const UNSEEN_SHARE: f64 = 0.3;

/// By default the symbols follow each other, and the band has no borders. Times count in symbols from the first.
#[derive(Debug, Default, PartialEq)]
pub struct Frame {
    times: Vec<f64>,
    /// So many subcarriers share a precoder, counted from the `origin`.
    pub group: Option<usize>,
    /// The caller's first subcarrier, if guard carriers lie before it.
    pub origin: usize,
}

impl Clone for Frame {
    fn clone(&self) -> Self {
        Self { times: self.times.clone(), ..*self }
    }

    fn clone_from(&mut self, other: &Self) {
        self.times.clone_from(&other.times);
        (self.group, self.origin) = (other.group, other.origin);
    }
}

impl Frame {
    /// Takes those of all symbols, or none.
    pub fn set_times(&mut self, times: impl Iterator<Item = f64>) {
        self.times.clear();
        self.times.extend(times.map(|time| (time * TICKS_PER_SYMBOL).round() / TICKS_PER_SYMBOL));
    }

    /// That of symbol `s`.
    #[inline]
    pub fn time(&self, s: usize) -> f64 {
        self.times.get(s).copied().unwrap_or(s as f64)
    }

    /// The time from one symbol to another.
    #[inline]
    pub fn lag(&self, from: usize, to: usize) -> f32 {
        (self.time(to) - self.time(from)) as f32
    }

    /// Whether no pause lies between a symbol and a later one.
    pub fn is_unbroken(&self, from: usize, to: usize) -> bool {
        self.lag(from, to) < (to - from) as f32 + 0.5
    }

    /// Whether there are any.
    pub fn has_pauses(&self) -> bool {
        !self.is_unbroken(0, self.times.len().saturating_sub(1))
    }

    /// The Doppler shift to allow for where one burst shows none.
    pub fn unseen_doppler(&self) -> f64 {
        if self.has_pauses() && self.times.last() > Some(&MOST_STILL_SYMBOLS) {
            UNSEEN_SHARE * USUAL_DOPPLER
        } else {
            0.0
        }
    }

    /// The subcarriers that share a precoder with this one. They may go on past the grid.
    pub fn group_of(&self, f: usize) -> Range<usize> {
        let Some(width) = self.group else { return 0..usize::MAX };
        let before = (f + width - self.origin % width) % width;
        f.saturating_sub(before)..f + width - before
    }
}
