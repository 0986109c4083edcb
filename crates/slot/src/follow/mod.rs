//! Follow: what changes between the pilots. The data and any tracking pilots show each symbol's gain and clock slope, and the noise of
//! each symbol and subcarrier. A bad symbol or subcarrier then harms only itself.

mod chain;
mod gains;
mod noise;
mod offsets;

pub(crate) use gains::Gain;
pub(crate) use noise::{Level, levels, take_spurs};
use qchest_core::{Complex32, Result, internal::LANES};
use qchest_detect::internal::{Constellation, Pairs};
use qchest_wideband::PilotSymbols;
use rayon::prelude::*;

use crate::{
    detection::{Detector, Known, Reading, linear},
    read::Slot,
    stages::Estimate,
};

/// The chance that a symbol's phase jumps, that its size or its noise changes, and that a subcarrier is louder than the others.
const CHANCE_OF_A_FAULT: f32 = 2e-3;
/// The share of slots in which such things change all the time.
const RESTLESS_SHARE: f32 = 0.03;
/// Noise that is this factor above its claim, which is about a rung of its ladder, tells that something is amiss.
const TELLING_FACTOR: f32 = 1.3;
/// A subcarrier with so many times more noise than the others spoils the pilots' estimate.
const LEAST_SPUR: f32 = 8.0;
/// Loud subcarriers are no spurs unless there are so many with pilots to each.
const LEAST_PILOTS_TO_A_SPUR: usize = 8;
/// A gain counts if it changes a symbol by this share of its noise.
const LEAST_CHANGE_SHARE: f32 = 1e-3;
/// Where distortion is all the noise, Bussgang's gain of one symbol may be wrong by this share.
const ADC_GAIN_ERROR: f32 = 0.2;
/// A gain divides a variance by at most this.
const LEAST_POWER: f32 = 1e-4;

/// What is found of a slot between its pilots.
#[derive(Clone)]
pub(crate) struct Course {
    /// Each user's.
    pub(crate) tracks: Vec<Track>,
    /// The variance of white noise that each symbol has beyond the survey's, over the claimed one; and each subcarrier, unless that is empty.
    pub(crate) symbol_excess: Vec<f32>,
    pub(crate) carrier_excess: Vec<f32>,
}

/// One user's.
#[derive(Clone)]
pub(crate) struct Track {
    /// For each symbol.
    pub(crate) gains: Vec<Gain>,
    pub(crate) levels: Vec<Level>,
}

impl Track {
    fn steady(symbols: usize) -> Self {
        let level = Level { size: 1.0, size_variance: 0.0, factor: 1.0, claimed: 0.0 };
        Self { gains: vec![Gain::ONE; symbols], levels: vec![level; symbols] }
    }

    /// A channel that fades from what the pilots showed may turn at any speed. The symbols behind such a one keep their phase only by
    /// the chance that it has not, on the way from the `anchors` on either side.
    fn allow_for_lost_phase(&mut self, anchors: &[usize]) {
        let chance = |(gain, level): (&Gain, &Level)| {
            let (kept, excess) = (level.size.powi(2), (level.factor - 1.0) * level.claimed);
            // No fade leaves more than the user's own power. That is interference, which hides the phase but does not turn it.
            (1.0 - kept * gain.size.powi(2)).max(0.0) * excess
                / (excess + kept + level.claimed).max(LEAST_POWER)
                / excess.max(1.0).powi(2)
        };
        let chances = Vec::from_iter(self.gains.iter().zip(&self.levels).map(chance));
        let step = |lost: &mut f32, s: usize| {
            *lost = if anchors.binary_search(&s).is_ok() {
                0.0
            } else {
                *lost + (1.0 - *lost) * chances[s]
            };
            Some(*lost)
        };
        let from_later = Vec::from_iter((0..chances.len()).rev().scan(1.0, step));
        let both = (0..chances.len()).scan(1.0, step).zip(from_later.into_iter().rev());
        for (gain, (forwards, backwards)) in self.gains.iter_mut().zip(both) {
            gain.doubt((forwards * backwards).powi(2));
        }
    }

    /// Whether its estimates are about as noisy as they claim.
    pub(crate) fn is_quiet(&self) -> bool {
        self.levels.iter().all(|level| level.factor < TELLING_FACTOR)
    }

    /// Whether any symbol's gain is not one.
    pub(crate) fn moves(&self) -> bool {
        self.gains.iter().any(|gain| *gain != Gain::ONE)
    }

    /// The gain and the level of each symbol that has data.
    pub(crate) fn with_data(&self) -> impl Iterator<Item = (&Gain, &Level)> {
        self.gains.iter().zip(&self.levels).filter(|(_, level)| level.has_data())
    }
}

/// One user as the detector has read it under the pilots' channel.
pub(crate) struct Sent<'a> {
    pub(crate) constellation: &'a Constellation,
    /// For each symbol of the slot.
    pub(crate) readings: Vec<Vec<Reading>>,
    /// The symbols that its channel was estimated in.
    pub(crate) anchors: Vec<usize>,
    pub(crate) antennas: usize,
    /// The share of the noise that is the ADCs' distortion.
    pub(crate) distortion: f32,
}

impl Course {
    /// That of a slot in which nothing changes.
    pub(crate) fn steady(users: usize, symbols: usize) -> Self {
        Self {
            tracks: vec![Track::steady(symbols); users],
            symbol_excess: vec![0.0; symbols],
            carrier_excess: Vec::new(),
        }
    }

    /// That which a slot shows between its pilots, under the channels in `out`.
    pub(crate) fn of(slot: &Slot, known: &Known, out: &Estimate) -> Result<Self> {
        let steady = Self::steady(slot.grid.users(), slot.grid.symbols());
        let detector = Detector::new(known, &steady, out.channels, out.variances)?;
        Ok(detector.follow(&linear(slot, &detector)))
    }

    /// That which the users' readings show, on so many subcarriers.
    pub(crate) fn new(users: Vec<Sent>, subcarriers: usize) -> Self {
        let (tracks, spurs): (Vec<Track>, Vec<_>) = users.into_par_iter().map(follow).unzip();
        // What all users see is noise. What only some see is the error of their own channels.
        let excess = |s: usize| {
            let seen = tracks.iter().map(|track| track.levels[s]).filter(|level| level.has_data());
            seen.map(|level| level.factor - 1.0).reduce(f32::min).unwrap_or(0.0)
        };
        let mut carrier_excess = Vec::new();
        for (f, factor) in spurs.into_iter().flatten() {
            carrier_excess.resize(subcarriers, 0.0f32);
            carrier_excess[f] = carrier_excess[f].max(factor - 1.0);
        }
        Self {
            symbol_excess: (0..tracks[0].gains.len()).map(excess).collect(),
            tracks,
            carrier_excess,
        }
    }

    /// Whether all users' estimates are about as noisy as they claim.
    pub(crate) fn is_quiet(&self) -> bool {
        self.tracks.iter().all(Track::is_quiet)
    }

    /// The gain on each subcarrier that makes the noise even, if a spur lies on any of these `pilots`.
    pub(crate) fn against_spurs(&self, pilots: &PilotSymbols) -> Option<Vec<f32>> {
        let has_pilots = |f: usize| {
            let mut elements = (f..pilots.elements()).step_by(pilots.subcarriers());
            elements.any(|element| (0..pilots.users()).any(|user| pilots.sends(user, element)))
        };
        let is_hit = |(f, excess): (usize, &f32)| *excess > LEAST_SPUR && has_pilots(f);
        let gains = self.carrier_excess.iter().map(|excess| (1.0 + excess).sqrt().recip());
        let hits = self.carrier_excess.iter().enumerate().filter(|own| is_hit(*own)).count();
        let all = || (0..pilots.subcarriers()).filter(|&f| has_pilots(f)).count();
        (hits > 0 && hits * LEAST_PILOTS_TO_A_SPUR <= all()).then(|| gains.collect())
    }

    /// With the symbols' sizes as parts of their gains. They are the part of a wrong channel that is right, and no channel.
    /// The noise is understated by about a rung of its ladder, since the LLRs' own calibration can only raise it.
    pub(crate) fn for_detection(&self) -> Self {
        let mut course = self.clone();
        course.symbol_excess.iter_mut().for_each(|excess| *excess /= TELLING_FACTOR);
        for Track { gains, levels } in &mut course.tracks {
            for (gain, level) in gains.iter_mut().zip(levels) {
                gain.variance =
                    gain.variance * level.size.powi(2) + level.size_variance * gain.size.powi(2);
                gain.mean *= level.size;
                level.factor = 1.0 + (level.factor - 1.0) / TELLING_FACTOR;
                level.claimed /= level.size.powi(2).max(LEAST_POWER);
                (level.size, level.size_variance) = (1.0, 0.0);
            }
        }
        course
    }

    /// The variance that blurs a user's own symbols in symbol `s`, beyond the noise that all users have.
    pub(crate) fn scatter(&self, user: usize, s: usize) -> f32 {
        let (gain, level) = (self.tracks[user].gains[s], self.tracks[user].levels[s]);
        let noise = (level.factor - 1.0 - self.symbol_excess[s]).max(0.0) * level.claimed;
        let of_size = level.size_variance + (1.0 - level.size).powi(2);
        noise + of_size + gain.variance / gain.mean.norm_sqr().max(LEAST_POWER)
    }
}

/// A user's track, and the subcarriers on which it meets more noise.
fn follow(
    Sent { constellation, mut readings, anchors, antennas, distortion }: Sent,
) -> (Track, Vec<(usize, f32)>) {
    let mut track = Track::steady(readings.len());
    let Some(last) = readings.iter().rposition(|own| !own.is_empty()) else {
        return (track, Vec::new());
    };
    let spurs = take_spurs(constellation, &mut readings);
    track.levels = levels(constellation, &readings);
    // Distortion may be alike on all antennas. That is no fault of the channel, and the loop through the cells deals with it.
    let usual = track
        .with_data()
        .map(|(_, level)| level.factor)
        .fold(1.0 + antennas as f32 * distortion, f32::min);
    if usual > 1.0 {
        readings
            .iter_mut()
            .flatten()
            .for_each(|own| own.evidence = own.evidence.times(usual.recip()));
        track.levels = levels(constellation, &readings);
    }
    let reaches_far = last + 1 > 2 * (anchors[anchors.len() - 1] + 1 - anchors[0]);
    let has_tracking_pilots = || {
        let others = readings.iter().enumerate().filter(|(s, _)| anchors.binary_search(s).is_err());
        others.flat_map(|(_, own)| own).any(|own| own.pilot.norm_sqr().is_any_positive())
    };
    if reaches_far || !track.is_quiet() || has_tracking_pilots() {
        track.gains = gains::gains(constellation, &readings, &anchors, reaches_far);
        for (gain, readings) in track.gains.iter_mut().zip(&mut readings) {
            if distortion > 0.0 {
                gain.forget_size_within(ADC_GAIN_ERROR * distortion.sqrt());
            }
            // A phase that is in doubt says nothing of the noise.
            let whole = Gain {
                mean: Complex32::from_polar(gain.size.max(LEAST_POWER.sqrt()), gain.mean.arg()),
                ..*gain
            };
            for own in readings {
                let gains: Pairs = whole.on_tile(own.tile * LANES);
                own.evidence = own.evidence.behind(gains);
            }
        }
        track.levels = levels(constellation, &readings);
        track.allow_for_lost_phase(&anchors);
    }
    for (gain, level) in track.gains.iter_mut().zip(&track.levels) {
        // What changes no result is left out, so that a steady user costs nothing.
        let change = (gain.mean - 1.0).norm_sqr() + gain.variance;
        if gain.slope == 0.0 && change < LEAST_CHANGE_SHARE * level.claimed.clamp(f32::EPSILON, 1.0)
        {
            *gain = Gain::ONE;
        }
    }
    (track, spurs)
}
