//! The channels against the data, which they were not fitted to.

use qchest_core::internal::{Reused, refill, simd};

use crate::{
    Cause, Outputs, Survey,
    follow::{Course, Gain, Level, Track},
    read::Slot,
};

/// Data as pilots leaves at least this share of a channel's error. Chosen for true variances on simulated slots.
const LEAST_KEPT_SHARE: f32 = 0.015;
/// Unsure symbols make a part of the move that they cause wrong. It counts so many times against the old error, which was chosen for
/// few losses on random slots.
const WEIGHT_OF_WRONG_MOVES: f32 = 3.0;
/// The new estimate counts half where it claims so many times the old one's error. Its claim runs high on few pilots.
const MOST_CLAIM: f32 = 3.0;
/// All data is this far in size from what the pilots imply when the misfit is one half.
const BAD_SIZE_ERROR: f32 = 0.15;

/// Sets each user's misfit by its data: what fits no constellation on the courses under the `first` and the `last` channels, or how
/// far all of it is from the size that the pilots imply.
pub(crate) fn hold_against_data(first: &Course, last: &Course, survey: &mut Survey) {
    for ((first, last), user) in first.tracks.iter().zip(last.tracks.iter()).zip(&mut survey.users)
    {
        let size_error =
            |(gain, level): (&Gain, &Level)| ((gain.size - 1.0).abs() - level.claimed).max(0.0);
        let least = first.with_data().map(size_error).reduce(f32::min).unwrap_or(0.0);
        let stray = stray_share(first).midpoint(stray_share(last));
        user.object(Cause::Data, stray.max(least / (least + BAD_SIZE_ERROR)).into());
    }
}

/// The worst symbol's share of what fits no constellation.
fn stray_share(track: &Track) -> f32 {
    let of_symbol = |(gain, level): (&Gain, &Level)| {
        let (power, kept) = (gain.size.powi(2), gain.mean.norm_sqr() * level.size.powi(2));
        // What is lost counts against what was expected, so that noise alone hides it.
        let (noise, lost) = (level.claimed * power, (1.0 - power).max(0.0).powi(4));
        let stray = gain.variance + (level.factor - 1.0) * noise + lost;
        stray / (stray + kept + noise)
    };
    track.with_data().map(of_symbol).fold(0.0, f32::max)
}

/// What the data shows of a user's error beyond its variances. The detector has that as noise already, so it is added last.
#[derive(Default)]
pub(crate) struct Doubts(Vec<Doubt>);

/// One symbol's.
#[derive(Clone, Copy)]
struct Doubt {
    /// What its noise shows now, and what earlier rounds leave.
    shown: f32,
    left: f32,
    /// The least that any number of rounds leave, and the most that the last one can have missed.
    least: f32,
    most: f32,
}

impl Doubt {
    const NONE: Self = Self { shown: 0.0, left: 0.0, least: 0.0, most: f32::MAX };

    fn variance(&self) -> f32 {
        self.shown.max(self.left).min(self.most)
    }
}

impl Doubts {
    /// Makes `all` users' those under a slot's first course.
    pub(crate) fn restart(all: &mut Reused<Self>, slot: &Slot, survey: &Survey, course: &Course) {
        for own in all.resize(slot.grid.users()) {
            refill(&mut own.0, std::iter::repeat_n(Doubt::NONE, slot.grid.symbols()));
        }
        Self::renew(all, slot, survey, course);
    }

    /// Takes in what a course shows. More noise than was claimed may be the channels' error, and the more so the larger it is. The
    /// users share it as they do the power.
    pub(crate) fn renew(all: &mut [Self], slot: &Slot, survey: &Survey, course: &Course) {
        let total = survey.users.iter().map(|user| user.power).sum::<f32>().max(f32::MIN_POSITIVE);
        for ((own, track), user) in all.iter_mut().zip(course.tracks.iter()).zip(&survey.users) {
            // An estimate's noise is that of one antenna over the power on all.
            let noise = |claimed: f32| {
                user.power
                    * (claimed * (slot.antennas as f32 * user.power / total).max(1.0)).min(1.0)
            };
            let error = |level: &Level| {
                (noise(level.claimed) * (level.factor - 1.0).powi(3) / level.factor.powi(2))
                    .min(user.power)
            };
            own.0
                .iter_mut()
                .zip(&track.levels)
                .for_each(|(doubt, level)| doubt.shown = error(level));
        }
    }

    /// Raises the user's (S, F) `variances`, and by so much `more`.
    pub(crate) fn add_to(&self, variances: &mut [f32], more: f32) {
        let symbols = variances.chunks_exact_mut(variances.len() / self.0.len());
        for (variances, doubt) in symbols.zip(&self.0) {
            let added = doubt.variance() + doubt.least + more;
            if added > 0.0 {
                variances.iter_mut().for_each(|variance| *variance += added);
            }
        }
    }

    /// Moves the user's `old` estimate towards the `new` one from its data, which is `unsure` by this share. Gives the mean
    /// square of that move.
    pub(crate) fn weigh_again(&mut self, unsure: f32, new: &Outputs, old: &mut Outputs) -> f32 {
        let mut moved = 0.0;
        let (size, subcarriers) =
            (old.channels.len() / self.0.len(), old.variances.len() / self.0.len());
        let news = new.channels.chunks_exact(size).zip(new.variances.chunks_exact(subcarriers));
        let olds =
            old.channels.chunks_exact_mut(size).zip(old.variances.chunks_exact_mut(subcarriers));
        for (((new, new_variances), (old, variances)), own) in news.zip(olds).zip(&mut self.0) {
            let (new, old): (&[f32], &mut [f32]) =
                (bytemuck::cast_slice(new), bytemuck::cast_slice_mut(old));
            // Outside the allocation there is no channel.
            let inside = Vec::from_iter(
                old.iter().step_by(old.len() / subcarriers).map(|h| f32::from(*h != 0.0)),
            );
            let count = simd::sum(&inside).max(1.0);
            let values = count * (size / subcarriers) as f32;
            let step = Move {
                claims: [&*variances, new_variances].map(|own| simd::dot(own, &inside) / count),
                distance: simd::sum_pairs(new, old, |new, old| (new - old).powi(2)) / values,
                power: simd::dot(old, old) / values,
                doubt: own.shown.max(own.left),
                unsure,
            };
            let (share, doubt) = (step.share(), step.doubt.max(step.surprise()));
            // A part of the way removes more than that part of the error.
            let kept = (1.0 - share).powi(2);
            own.left = (kept + LEAST_KEPT_SHARE) * doubt + share * share * step.wrong();
            own.least = own.least.max(LEAST_KEPT_SHARE * step.claims[0]);
            // Unsure symbols show only a part of the error.
            own.most = (step.distance + step.claims[1]) * (2.0 / (1.0 - unsure).powi(2)).powi(2);
            for (variance, new) in variances.iter_mut().zip(new_variances) {
                *variance =
                    kept * *variance + (1.0 - kept) * new.min(*variance + doubt + step.distance);
            }
            old.iter_mut().zip(new).for_each(|(old, new)| *old += share * (new - *old));
            moved += share * share * step.distance;
        }
        moved / self.0.len() as f32
    }
}

/// From a user's old estimate of one symbol to the one that its data gives. Squares are per antenna and subcarrier.
struct Move {
    /// The variances of the old and of the new one.
    claims: [f32; 2],
    distance: f32,
    /// The old one's.
    power: f32,
    /// What the data's noise may show of its error. That may as well be another user's.
    doubt: f32,
    unsure: f32,
}

impl Move {
    /// The distance that the claims do not cover.
    fn excess(&self) -> f32 {
        (self.distance - 2.0 * (self.claims[0] + self.claims[1])).max(0.0)
    }

    /// The part of that which can be the old estimate's error.
    fn surprise(&self) -> f32 {
        self.excess().min(self.power)
    }

    /// The part of the move that is wrong: about the square of the share that is unsure.
    fn wrong(&self) -> f32 {
        self.unsure.powi(2) * self.distance + self.excess() - self.surprise()
    }

    /// The share of it that is made. The surprise is the old estimate's error as far as the symbols are sure, or their noise bears it out.
    fn share(&self) -> f32 {
        let shown =
            self.doubt.min(self.surprise()).max((1.0 - self.unsure).powi(2) * self.surprise());
        let error = (self.claims[0] + shown).max(f32::MIN_POSITIVE);
        // A new estimate that claims no less error than the old one has, is no better.
        let behind = (self.claims[1] / error / MOST_CLAIM).powi(4);
        (1.0 - self.unsure.powi(2)) / (1.0 + WEIGHT_OF_WRONG_MOVES * self.wrong() / error + behind)
    }
}
