//! A course as a part of the channels, and what it says of the users' frequency offsets.

use std::f32::consts::TAU;

use qchest_core::{Complex32, internal::row_power};
use qchest_wideband::{Frame, Hint, MOST_OFFSET, Told};

use super::{Course, Track};
use crate::{
    Outputs, Survey,
    detection::{Channels, Known},
    read::Slot,
};

/// A channel turns steadily if one offset explains this share of it.
const LEAST_STEADY_SHARE: f32 = 0.9;

/// The turn between the neighbours among some symbols' `values`, in turns.
fn usual_step(frame: &Frame, values: impl Iterator<Item = Complex32> + Clone) -> f32 {
    let pairs = values
        .clone()
        .zip(values.skip(1))
        .enumerate()
        .filter(|(s, _)| frame.is_unbroken(*s, s + 1));
    pairs.map(|(_, (own, next))| next * own.conj()).sum::<Complex32>().arg() / TAU
}

impl Track {
    /// The offset in turns a symbol by which a channel with these gains turns, if that is steady. Without them it has this `turn` in each symbol.
    fn offset(&self, frame: &Frame, turn: impl Fn(usize) -> Complex32) -> Option<f32> {
        let turns = || self.gains.iter().enumerate().map(|(s, gain)| turn(s) * gain.at(0.0));
        let offset = usual_step(frame, turns());
        let steady: Complex32 = turns()
            .enumerate()
            .map(|(s, own)| own * Complex32::cis(-TAU * offset * frame.lag(0, s)))
            .sum();
        let is_steady =
            steady.norm() > LEAST_STEADY_SHARE * turns().map(|own| own.norm()).sum::<f32>();
        (is_steady && offset.abs() <= MOST_OFFSET as f32).then_some(offset)
    }
}

impl Course {
    /// Tells the offset of each user for whom it is far from its survey's, and says whether there is any.
    pub(crate) fn other_offsets(
        &self,
        (known, frame): (&Known, &Frame),
        channels: Channels,
        told: &mut Told,
    ) -> bool {
        let mut is_new = false;
        for (user, track) in self.tracks.iter().enumerate().filter(|(_, track)| track.moves()) {
            let (anchors, shape) = (&known.anchors[user], [self.tracks.len(), track.gains.len()]);
            let span = frame.lag(anchors[0], anchors[anchors.len() - 1]);
            // An alias is a whole turn between two bursts away, and a mean of two aliases a part of that.
            let is_far = |offset: &f32| {
                (offset - known.survey.users[user].frequency_offset).abs() * span
                    > MOST_OFFSET as f32 / 2.0
            };
            let offset =
                track.offset(frame, |s| channels.turn(shape, user, [s, anchors[0]])).filter(is_far);
            if let Some(offset) =
                offset.filter(|_| told.offsets.get(user).is_none_or(Option::is_none))
            {
                told.offsets.resize(self.tracks.len(), None);
                told.offsets[user] = Some(Hint {
                    offset: offset.into(),
                    deviation: MOST_OFFSET / f64::from(4.0 * span),
                });
                is_new = true;
            }
        }
        is_new
    }

    /// Makes the gains a part of the channels and their variances, and of the offsets in the `survey`.
    pub(crate) fn apply(&self, slot: &Slot, told: &Told, survey: &mut Survey, out: &mut Outputs) {
        let mut rooms = out.users(self.tracks.len());
        for (track, (user, seen)) in self.tracks.iter().zip(survey.users.iter_mut().enumerate()) {
            let (channel, variances) = rooms.next().unwrap_or_default();
            if !track.moves() {
                continue;
            }
            if told.offsets.get(user).copied().flatten().is_none_or(|hint| hint.deviation > 0.0) {
                seen.frequency_offset +=
                    usual_step(slot.grid.frame(), track.gains.iter().map(|gain| gain.at(0.0)));
            }
            let symbols = channel
                .chunks_exact_mut(slot.symbol_size())
                .zip(variances.chunks_exact_mut(slot.grid.subcarriers()));
            for ((channel, variances), gain) in symbols.zip(&track.gains) {
                for (f, (channel, variance)) in
                    channel.chunks_exact_mut(slot.antennas).zip(variances).enumerate()
                {
                    *variance = *variance * gain.size.powi(2).max(1.0)
                        + gain.variance * row_power(channel) as f32;
                    let gain = gain.at(f as f32);
                    channel.iter_mut().for_each(|h| *h *= gain);
                }
            }
        }
    }
}
