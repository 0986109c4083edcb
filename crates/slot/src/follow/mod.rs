//! Follow: what changes between the pilots. The data and any tracking pilots show each symbol's gain and clock slope, and the noise of
//! each symbol and subcarrier. A bad symbol or subcarrier then harms only itself.

mod chain;
mod gains;
mod noise;
mod offsets;

pub(crate) use gains::Gain;
pub(crate) use noise::{Gauge, Level, find_levels, take_spurs};
use qchest_core::{
    Complex32,
    internal::{LANES, Reused, refill, restart},
};
use qchest_detect::internal::{Pairs, User};
use qchest_wideband::{Frame, PilotSymbols};
use rayon::prelude::*;

use crate::{
    detection::{Desk, Detector, Reading, linear},
    read::Slot,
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
#[derive(Clone, Default)]
pub(crate) struct Course {
    /// Each user's.
    pub(crate) tracks: Reused<Track>,
    /// The variance of white noise that each symbol has beyond the survey's, over the claimed one; and each subcarrier, unless that is empty.
    pub(crate) symbol_excess: Vec<f32>,
    pub(crate) carrier_excess: Vec<f32>,
}

/// One user's.
#[derive(Clone, Default)]
pub(crate) struct Track {
    /// For each symbol.
    pub(crate) gains: Vec<Gain>,
    pub(crate) levels: Vec<Level>,
    /// The factor on the noise of all its symbols that is no fault, and that the levels leave out.
    usual: f32,
    /// The subcarriers on which it meets more noise, each with the factor.
    spurs: Vec<(usize, f32)>,
}

/// The memory for following one user.
#[derive(Default)]
pub(crate) struct Follower {
    pub(crate) gauge: Gauge,
    search: gains::Search,
    lost: Vec<f32>,
}

impl Follower {
    /// Makes room for so many symbols of so many tiles.
    pub(crate) fn reserve(&mut self, symbols: usize, tiles: usize) {
        self.gauge.reserve(symbols, tiles);
        self.search.reserve(symbols, tiles);
        restart(&mut self.lost, symbols);
    }
}

impl Track {
    /// A channel that fades from what the pilots showed may turn at any speed. The symbols behind such a one keep their phase only by
    /// the chance that it has not, on the way from the `anchors` on either side.
    fn allow_for_lost_phase(&mut self, anchors: &[usize], from_later: &mut Vec<f32>) {
        let chance = |(gain, level): (Gain, Level)| {
            let (kept, excess) = (level.size.powi(2), (level.factor - 1.0) * level.claimed);
            // No fade leaves more than the user's own power. That is interference, which hides the phase but does not turn it.
            (1.0 - kept * gain.size.powi(2)).max(0.0) * excess
                / (excess + kept + level.claimed).max(LEAST_POWER)
                / excess.max(1.0).powi(2)
        };
        let step = |lost: f32, s: usize, own| {
            if anchors.binary_search(&s).is_ok() { 0.0 } else { lost + (1.0 - lost) * chance(own) }
        };
        let (mut forwards, mut backwards) = (1.0, 1.0);
        from_later.clear();
        for (s, own) in
            self.gains.iter().copied().zip(self.levels.iter().copied()).enumerate().rev()
        {
            backwards = *from_later.push_mut(step(backwards, s, own));
        }
        for (s, ((gain, level), backwards)) in
            self.gains.iter_mut().zip(&self.levels).zip(from_later.iter().rev()).enumerate()
        {
            forwards = step(forwards, s, (*gain, *level));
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
struct Sent<'a> {
    user: &'a User,
    frame: &'a Frame,
    /// For each symbol of the slot.
    readings: &'a mut [Vec<Reading>],
    /// The symbols that its channel was estimated in.
    anchors: &'a [usize],
    antennas: usize,
    /// The share of the noise that is the ADCs' distortion.
    distortion: f32,
}

impl Course {
    /// Makes it that which a slot's linear estimates show between its pilots. The detector must have no course of its own.
    pub(crate) fn follow(&mut self, detector: &Detector, desk: &mut Desk) {
        let (slot, known, observed) = (detector.slot, detector.known, linear(detector));
        let (symbols, subcarriers) = (slot.grid.symbols(), slot.grid.subcarriers());
        detector.read_some(&observed, desk);
        let distortion =
            (1.0 - detector.white_noise() / observed.noise(0, known.symbols[0])).max(0.0);
        let of_user =
            |follower: &mut Follower,
             (user, (track, readings)): (usize, (&mut Track, &mut [Vec<Reading>]))| {
                // A user who is not found has no channel to hold its data against.
                readings
                    .iter_mut()
                    .filter(|_| !known.survey.users[user].active)
                    .for_each(Vec::clear);
                let (user, anchors, frame) =
                    (&known.users[user], &known.anchors[user], slot.grid.frame());
                restart(&mut track.spurs, subcarriers);
                track.follow(
                    Sent { user, frame, readings, anchors, antennas: slot.antennas, distortion },
                    follower,
                );
            };
        let tracks = self.tracks.resize(slot.grid.users());
        if slot.is_parallel() {
            tracks
                .par_iter_mut()
                .zip(desk.readings.par_chunks_mut(symbols))
                .enumerate()
                .for_each_init(Follower::default, of_user);
        } else {
            tracks
                .iter_mut()
                .zip(desk.readings.chunks_mut(symbols))
                .enumerate()
                .for_each(|own| of_user(&mut desk.follower, own));
        }

        // What all users see is noise. What only some see is the error of their own channels.
        let excess = |s: usize| {
            let seen = tracks.iter().map(|track| track.levels[s]).filter(|level| level.has_data());
            seen.map(|level| level.factor - 1.0).reduce(f32::min).unwrap_or(0.0)
        };
        refill(&mut self.symbol_excess, (0..symbols).map(excess));
        restart(&mut self.carrier_excess, subcarriers);
        for &(f, factor) in tracks.iter().flat_map(|track| &track.spurs) {
            self.carrier_excess.resize(subcarriers, 0.0f32);
            self.carrier_excess[f] = self.carrier_excess[f].max(factor - 1.0);
        }
    }

    /// Whether all users' estimates are about as noisy as they claim.
    pub(crate) fn is_quiet(&self) -> bool {
        self.tracks.iter().all(Track::is_quiet)
    }

    /// Writes the gain on each subcarrier that makes the noise even, if a spur lies on any of these `pilots`. Labels take no gains.
    pub(crate) fn against_spurs(&self, slot: &Slot, pilots: &PilotSymbols, quiet: &mut Vec<f32>) {
        let has_pilots = |f: usize| {
            let mut elements = (f..pilots.elements()).step_by(pilots.subcarriers());
            elements.any(|element| (0..pilots.users()).any(|user| pilots.sends(user, element)))
        };
        let is_hit = |(f, excess): (usize, &f32)| *excess > LEAST_SPUR && has_pilots(f);
        let gains = self.carrier_excess.iter().map(|excess| (1.0 + excess).sqrt().recip());
        let hits = self.carrier_excess.iter().enumerate().filter(|own| is_hit(*own)).count();
        let all = || (0..pilots.subcarriers()).filter(|&f| has_pilots(f)).count();
        restart(quiet, pilots.subcarriers());
        if hits > 0 && hits * LEAST_PILOTS_TO_A_SPUR <= all() && slot.quantizer().is_unquantized() {
            quiet.extend(gains);
        }
    }

    /// Makes it `other` with the symbols' sizes as parts of their gains. They are the part of a wrong channel that is right, and no
    /// channel. If the LLRs are calibrated, which can only raise the noise, that is understated by about a rung of its ladder.
    pub(crate) fn for_detection(&mut self, other: &Self, is_calibrated: bool) -> &Self {
        let share = if is_calibrated { TELLING_FACTOR.recip() } else { 1.0 };
        refill(&mut self.symbol_excess, other.symbol_excess.iter().map(|excess| excess * share));
        restart(&mut self.carrier_excess, other.carrier_excess.capacity());
        self.carrier_excess.extend(&other.carrier_excess);
        for (Track { gains, levels, .. }, other) in
            self.tracks.resize(other.tracks.len()).iter_mut().zip(other.tracks.iter())
        {
            gains.clone_from(&other.gains);
            levels.clone_from(&other.levels);
            for (gain, level) in gains.iter_mut().zip(levels) {
                gain.variance =
                    gain.variance * level.size.powi(2) + level.size_variance * gain.size.powi(2);
                gain.mean *= level.size;
                level.factor = 1.0 + (level.factor - 1.0) * share;
                if !is_calibrated {
                    (level.factor, level.claimed) =
                        (level.factor * other.usual, level.claimed / other.usual);
                }
                level.claimed /= level.size.powi(2).max(LEAST_POWER);
                (level.size, level.size_variance) = (1.0, 0.0);
            }
        }
        self
    }

    /// The variance that blurs a user's own symbols in symbol `s`, beyond the noise that all users have.
    #[inline(always)]
    pub(crate) fn scatter(&self, user: usize, s: usize) -> f32 {
        let (gain, level) = (self.tracks[user].gains[s], self.tracks[user].levels[s]);
        if gain.variance == 0.0 && level.factor == 1.0 && level.size == 1.0 {
            return level.size_variance;
        }
        let noise = (level.factor - 1.0 - self.symbol_excess[s]).max(0.0) * level.claimed;
        let of_size = level.size_variance + (1.0 - level.size).powi(2);
        noise + of_size + gain.variance / gain.mean.norm_sqr().max(LEAST_POWER)
    }
}

impl Track {
    fn follow(&mut self, sent: Sent, Follower { gauge, search, lost }: &mut Follower) {
        let Sent { user, frame, readings, anchors, antennas, distortion } = sent;
        let constellation = &user.constellation;
        refill(&mut self.gains, std::iter::repeat_n(Gain::ONE, readings.len()));
        self.usual = 1.0;
        take_spurs(user, readings, gauge, |f, factor| self.spurs.push((f, factor)));
        find_levels(constellation, readings, gauge, &mut self.levels);
        let Some(last) = readings.iter().rposition(|own| !own.is_empty()) else { return };
        // Distortion may be alike on all antennas. That is no fault of the channel, and is left to the detector.
        let usual = self
            .with_data()
            .map(|(_, level)| level.factor)
            .fold(1.0 + antennas as f32 * distortion, f32::min);
        self.usual = usual;
        if usual > 1.0 {
            readings
                .iter_mut()
                .flatten()
                .for_each(|own| own.evidence = own.evidence.times(usual.recip()));
            find_levels(constellation, readings, gauge, &mut self.levels);
        }
        let reaches_far = frame.lag(0, last) + 1.0
            > 2.0 * (frame.lag(anchors[0], anchors[anchors.len() - 1]) + 1.0);
        let has_tracking_pilots = || {
            let others =
                readings.iter().enumerate().filter(|(s, _)| anchors.binary_search(s).is_err());
            others.flat_map(|(_, own)| own).any(|own| own.pilot.norm_sqr().is_any_positive())
        };
        if reaches_far || !self.is_quiet() || has_tracking_pilots() {
            gains::find(&Sent { readings, ..sent }, reaches_far, search, &mut self.gains);
            for (gain, readings) in self.gains.iter_mut().zip(readings.iter_mut()) {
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
            find_levels(constellation, readings, gauge, &mut self.levels);
            self.allow_for_lost_phase(anchors, lost);
        }
        for (gain, level) in self.gains.iter_mut().zip(&self.levels) {
            // What changes no result is left out, so that a steady user costs nothing.
            let change = (gain.mean - 1.0).norm_sqr() + gain.variance;
            if gain.slope == 0.0
                && change < LEAST_CHANGE_SHARE * level.claimed.clamp(f32::EPSILON, 1.0)
            {
                *gain = Gain::ONE;
            }
        }
    }
}
