//! What a survey is told, and what it finds.

use std::sync::Arc;

use qchest_core::{Complex32, internal::Table};

use super::{
    motion::Motion,
    offsets::Hint,
    span::{Path, Span},
};
use crate::{Noise, PilotSymbols, Region};

/// A misfit above this is bad.
pub const BAD_MISFIT: f32 = 0.5;

/// Bursts show nothing of the motion beyond so many times their own span.
const MOST_REACH_IN_SPANS: f64 = 2.0;
/// A later estimate starts from a user's paths unless more than this share of their power is in doubt.
const MOST_DOUBTED_SHARE: f64 = 1e-4;
/// It shows weaker paths, so its delays go on by this share of their extent.
const LATER_SHARE: f64 = 0.3;

/// The likely cause of a bad misfit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// A user's pilots show no paths: they are not those that were sent, the slot is in another domain or order, or
    /// nobody has sent. Or two users have the same pilots.
    Pilots,
    /// There is far more noise than was told.
    Noise,
    /// A channel changes far faster than was told.
    Motion,
    /// Paths lie outside the delays that were told.
    Delays,
    /// Paths fill the delays that the pilots tell apart, so some are likely to be aliases of later ones.
    Aliases,
    /// The slot uses only two of the ADCs' levels.
    Levels,
    /// The data does not fit its constellation under the channel that the pilots show.
    Data,
    /// The slot could not be read, and was skipped as asked: it holds a NaN, lies off the ADCs' levels, or overflows.
    Skipped,
}

/// How far a user is from what it should be.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Verdict {
    /// From 0 to 1: the largest share of anything that is amiss.
    pub misfit: f32,
    /// What that is, if the misfit is bad.
    pub cause: Option<Cause>,
    /// Whether nothing shows that it has sent.
    pub is_silent: bool,
    /// The chance that all that is found of it is noise.
    pub chance_of_absence: f32,
    /// The power that it may have beyond what is found.
    pub unseen_power: f32,
}

impl Verdict {
    /// Notes that a `share` of something is amiss. Wrong pilots look like all else too, and come first.
    pub fn object(&mut self, cause: Cause, share: f64) {
        let share = share.min(1.0) as f32;
        let comes_first =
            cause == Cause::Pilots || (self.cause != Some(Cause::Pilots) && share > self.misfit);
        if share > BAD_MISFIT && comes_first {
            self.cause = Some(cause);
        }
        self.misfit = self.misfit.max(share);
    }
}

/// What is known before the survey. Frequencies are in turns a symbol, and lists have one entry for each user or none.
#[derive(Debug, Clone, Default)]
pub struct Told {
    /// Each antenna's variance of noise.
    pub noise: Option<Vec<f32>>,
    /// The nominal variance of a part of the noise that is not quite Gaussian or white, and whose size is uncertain.
    pub uncertain_noise: f32,
    /// For each element, whether data is known to lie on it. It may be empty.
    pub has_data: Vec<bool>,
    /// The frequency offsets, as far as they are known.
    pub offsets: Vec<Option<Hint>>,
    /// How much longer than its FFT a symbol lasts, as a share of that.
    pub prefix: f64,
    /// The time up to which a later stage follows the channel from symbol to symbol, if one does.
    pub followed_until: Option<f64>,
    /// The evidence in nats that a first estimate has for the users.
    pub evidence: Vec<f64>,
    /// The largest Doppler shifts.
    pub dopplers: Vec<f64>,
    /// The first and the last delay, as shares of a symbol.
    pub delay_ranges: Vec<[f64; 2]>,
    /// For a slot that is made from a lone user's data: the delays that may hold paths. Such a slot has no leaks.
    pub zone: Option<[f64; 2]>,
}

impl Told {
    /// Whether the slot is followed so far beyond the times of a user's first and last pilots that its motion is left to that stage.
    pub fn outreaches(&self, [first, last]: [f64; 2]) -> bool {
        self.followed_until.is_some_and(|end| end - last > MOST_REACH_IN_SPANS * (last - first))
    }

    /// What is told of one user, and nothing of the noise.
    pub fn of_user(&self, user: usize) -> Self {
        Self {
            offsets: Vec::from_iter(self.offsets.get(user).copied()),
            dopplers: Vec::from_iter(self.dopplers.get(user).copied()),
            delay_ranges: Vec::from_iter(self.delay_ranges.get(user).copied()),
            ..Self::default()
        }
    }
}

/// What a slot shows.
#[derive(Clone)]
pub struct Findings {
    /// Each region's.
    pub parts: Vec<Part>,
    /// Each user's.
    pub motions: Vec<Motion>,
    /// (P·F, N): a DC offset and leakage between subcarriers, if there are any.
    pub leaks: Option<Table>,
    /// The frequency offset that each user's leakage stands for, in spacings; zero where it shows none.
    pub leakages: Vec<f64>,
    /// Each antenna's offset on the DC subcarrier, if there is one.
    pub dc_offset: Option<Vec<Complex32>>,
    /// Each user's.
    pub verdicts: Vec<Verdict>,
}

/// A user's paths and motion.
#[derive(Clone)]
pub struct Start {
    profile: Profile,
    motion: Motion,
}

/// What a region shows.
#[derive(Clone)]
pub struct Part {
    /// Where.
    pub region: Region,
    /// As it is told, or else as it is found.
    pub noise: Arc<Noise>,
    /// As it weighs the antennas in an estimate. That differs only where some are faint.
    pub weighing: Arc<Noise>,
    /// The noise that there may be, over that.
    pub excess: f32,
    /// For each of its users.
    pub profiles: Vec<Profile>,
}

/// One user's channel in a region. Powers are per antenna.
#[derive(Debug, Clone)]
pub struct Profile {
    /// The strongest first.
    pub paths: Vec<Path>,
    /// The delays to estimate.
    pub span: Span,
    /// The power that lies at every delay.
    pub floor: f32,
    /// The power that may be wrong because the slot does not fit.
    pub doubt: f32,
}

impl Profile {
    /// That of the paths and the floor.
    pub fn power(&self) -> f64 {
        self.paths.iter().map(|path| path.power).sum::<f64>() + f64::from(self.floor)
    }
}

impl Findings {
    /// With no look at the slot: users with this Doppler shift on the whole band, in white noise of each region's `level`.
    pub fn assumed(pilots: &PilotSymbols, doppler: f64, level: impl Fn(&Region) -> f32) -> Self {
        let span = Span::new(&[], [0.0, 1.0], pilots.subcarriers());
        let part = |region: Region| Part {
            noise: Arc::new(Noise::white(level(&region))),
            weighing: Arc::new(Noise::white(level(&region))),
            excess: 1.0,
            profiles: vec![
                Profile { paths: Vec::new(), span, floor: 0.0, doubt: 0.0 };
                region.users.len()
            ],
            region,
        };
        Self {
            parts: Region::of_whole_band(pilots).into_iter().map(part).collect(),
            motions: vec![Motion::clarke(0.0, doppler); pilots.users()],
            leaks: None,
            leakages: vec![0.0; pilots.users()],
            dc_offset: None,
            verdicts: vec![Verdict::default(); pilots.users()],
        }
    }

    /// With no look at the slot: a lone user who is known from other pilots, in white noise of this `level`.
    pub fn known(pilots: &PilotSymbols, Start { profile, motion }: &Start, level: f32) -> Self {
        let noise = Arc::new(Noise::white(level));
        let part = |region: &Region| Part {
            region: region.clone(),
            noise: noise.clone(),
            weighing: noise.clone(),
            excess: 1.0,
            profiles: vec![profile.clone()],
        };
        Self {
            parts: pilots.allocations().iter().map(part).collect(),
            motions: vec![motion.clone()],
            leaks: None,
            leakages: vec![0.0],
            dc_offset: None,
            verdicts: vec![Verdict::default()],
        }
    }

    /// What a later estimate of a user can start from, if its paths are all that there is to its channel. It has so many times more pilots.
    pub fn start(&self, user: usize, gain: f64) -> Option<Start> {
        let mut all = self.of_user(user);
        let (Some((part, profile)), None) = (all.next(), all.next()) else { return None };
        let is_sound = profile.floor == 0.0
            && f64::from(profile.doubt) < MOST_DOUBTED_SHARE * profile.power()
            && part.excess == 1.0
            && !profile.paths.is_empty();
        let (mut profile, [first, last]) = (profile.clone(), profile.span.range);
        profile.span.range = [first, last + LATER_SHARE * (last - first)];
        is_sound.then(|| Start { profile, motion: self.motions[user].seen_better(gain) })
    }

    /// A user's profile in each part that has one.
    pub fn of_user(&self, user: usize) -> impl Iterator<Item = (&Part, &Profile)> {
        self.parts.iter().filter_map(move |part| {
            Some((part, &part.profiles[part.region.users.binary_search(&user).ok()?]))
        })
    }

    /// A user's mean power.
    pub fn power(&self, user: usize) -> f64 {
        let widths =
            || self.of_user(user).map(|(part, profile)| (part.region.band.len() as f64, profile));
        widths().map(|(width, profile)| width * profile.power()).sum::<f64>()
            / widths().map(|(width, _)| width).sum::<f64>()
    }

    /// For all the paths, in nats.
    pub fn evidence(&self) -> f64 {
        let profiles = self.parts.iter().flat_map(|part| &part.profiles);
        profiles.flat_map(|profile| &profile.paths).map(|path| path.evidence).sum()
    }
}
