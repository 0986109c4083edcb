//! The channels against the data, which they were not fitted to.

use qchest_core::internal::simd;

use crate::{
    Cause, Survey, UserSurvey,
    follow::{Course, Level, Track},
    read::Slot,
    stages::Estimate,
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

/// Sets each user's misfit by its data: the worst symbol's share of what fits no constellation, or how far all of it is from the
/// pilots' size.
pub(crate) fn hold_against_data(course: &Course, survey: &mut Survey) {
    for (track, user) in course.tracks.iter().zip(&mut survey.users) {
        let (mut worst, mut least_size_error) = (0.0f32, f32::NAN);
        for (gain, level) in
            track.gains.iter().zip(&track.levels).filter(|(_, level)| level.claimed > 0.0)
        {
            let (size, noise) = (gain.size * gain.size, level.claimed * gain.size * gain.size);
            // What is lost counts against what was expected, so that noise alone hides it.
            let (kept, stray) = (
                gain.mean.norm_sqr() * level.size.powi(2),
                gain.variance + (level.factor - 1.0) * noise + (1.0 - size).max(0.0).powi(4),
            );
            worst = worst.max(stray / (stray + kept + noise));
            least_size_error =
                least_size_error.min(((gain.size - 1.0).abs() - level.claimed).max(0.0));
        }
        user.object(
            Cause::Data,
            worst.max(least_size_error / (least_size_error + BAD_SIZE_ERROR)).into(),
        );
    }
}

/// What the data shows of a user's error beyond its variances. The detector has that as noise already, so it is added last.
#[derive(Clone)]
pub(crate) struct Doubts {
    /// For each symbol: what it shows now, and what earlier rounds leave.
    shown: Vec<f32>,
    left: Vec<f32>,
}

impl Doubts {
    /// Each user's under a course. More noise than was claimed may be the channels' error, and the more so the larger it is. The users
    /// share it as they do the power.
    pub(crate) fn all(
        slot: &Slot,
        survey: &Survey,
        course: &Course,
        earlier: &[Self],
    ) -> Vec<Self> {
        let total = survey.users.iter().map(|user| user.power).sum::<f32>().max(f32::MIN_POSITIVE);
        let of_user = |(index, (track, user)): (usize, (&Track, &UserSurvey))| {
            // An estimate's noise is that of one antenna over the power on all.
            let noise = |claimed: f32| {
                user.power
                    * (claimed * (slot.antennas as f32 * user.power / total).max(1.0)).min(1.0)
            };
            let error = |level: &Level| {
                (noise(level.claimed) * (level.factor - 1.0).powi(3) / level.factor.powi(2))
                    .min(user.power)
            };
            Self {
                shown: track.levels.iter().map(error).collect(),
                left: earlier
                    .get(index)
                    .map_or(vec![0.0; track.levels.len()], |own| own.left.clone()),
            }
        };
        course.tracks.iter().zip(&survey.users).enumerate().map(of_user).collect()
    }

    /// Raises the user's (S, F) `variances`, and by so much `more`.
    pub(crate) fn add_to(&self, variances: &mut [f32], more: f32) {
        let symbols = variances.chunks_exact_mut(variances.len() / self.shown.len());
        for (variances, (shown, left)) in symbols.zip(self.shown.iter().zip(&self.left)) {
            variances.iter_mut().for_each(|variance| *variance += shown.max(*left) + more);
        }
    }

    /// Moves the user's `old` estimate towards the `new` one from its data, which is `unsure` by this share. About the square of that
    /// share of the move is wrong.
    pub(crate) fn weigh_again(&mut self, unsure: f32, new: &Estimate, old: &mut Estimate) {
        let (size, subcarriers) =
            (old.channels.len() / self.shown.len(), old.variances.len() / self.shown.len());
        let news = new.channels.chunks_exact(size).zip(new.variances.chunks_exact(subcarriers));
        let olds =
            old.channels.chunks_exact_mut(size).zip(old.variances.chunks_exact_mut(subcarriers));
        for (s, ((new, new_variances), (old, variances))) in news.zip(olds).enumerate() {
            let (new, old): (&[f32], &mut [f32]) =
                (bytemuck::cast_slice(new), bytemuck::cast_slice_mut(old));
            // Outside the allocation there is no channel.
            let inside = Vec::from_iter(
                old.iter().step_by(old.len() / subcarriers).map(|h| f32::from(*h != 0.0)),
            );
            let (count, doubt) = (simd::sum(&inside).max(1.0), self.shown[s].max(self.left[s]));
            let error = (simd::dot(variances, &inside) / count + doubt).max(f32::MIN_POSITIVE);
            let distance = simd::sum_pairs(new, old, |new, old| (new - old).powi(2))
                / count
                / (size / subcarriers) as f32;
            let wrong = unsure * unsure * distance;
            // A new estimate that claims no less error than the old one has, is no better.
            let behind = simd::dot(new_variances, &inside) / count / error;
            let share = (1.0 - unsure * unsure)
                / (1.0 + WEIGHT_OF_WRONG_MOVES * wrong / error + (behind / MOST_CLAIM).powi(4));
            // A part of the way removes more than that part of the error.
            let kept = (1.0 - share).powi(2) + LEAST_KEPT_SHARE;
            self.left[s] = kept * doubt + share * share * wrong;
            for (variance, new) in variances.iter_mut().zip(new_variances) {
                *variance = kept * *variance
                    + (1.0 - (1.0 - share).powi(2)) * new.min(*variance + doubt + distance);
            }
            old.iter_mut().zip(new).for_each(|(old, new)| *old += share * (new - *old));
        }
    }
}
