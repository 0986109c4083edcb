//! A course as a part of the channels, and what it says of the users' frequency offsets.

use std::f32::consts::TAU;

use qchest_core::{Complex32, internal::row_power};
use qchest_wideband::{Hint, MOST_OFFSET, Told};

use super::{Course, Track};
use crate::{Survey, detection::Known, read::Slot, stages::Estimate};

/// A channel turns steadily if one offset explains this share of it.
const LEAST_STEADY_SHARE: f32 = 0.9;

impl Track {
    /// The offset in turns a symbol by which a `channel` with these gains turns, if that is steady.
    fn offset(&self, channel: &[Complex32], anchor: usize) -> Option<f32> {
        let size = channel.len() / self.gains.len();
        let (symbols, stride) = (Vec::from_iter(channel.chunks_exact(size)), (size / 256) | 1);
        let turn = |(own, gain): (&&[Complex32], &super::Gain)| {
            let pairs = own.iter().zip(symbols[anchor]).step_by(stride);
            pairs.map(|(a, b)| a * b.conj()).sum::<Complex32>() * gain.at(0.0)
        };
        let turns = Vec::from_iter(symbols.iter().zip(&self.gains).map(turn));
        let step: Complex32 = turns.windows(2).map(|pair| pair[1] * pair[0].conj()).sum();
        let offset = step.arg() / TAU;
        let steady: Complex32 = turns
            .iter()
            .enumerate()
            .map(|(s, own)| own * Complex32::cis(-TAU * offset * s as f32))
            .sum();
        let is_steady =
            steady.norm() > LEAST_STEADY_SHARE * turns.iter().map(|own| own.norm()).sum::<f32>();
        (is_steady && offset.abs() <= MOST_OFFSET as f32).then_some(offset)
    }
}

impl Course {
    /// All users' offsets as far as they are known, if that of any is far from its survey's.
    pub(crate) fn other_offsets(
        &self,
        known: &Known,
        told: &Told,
        out: &mut Estimate,
    ) -> Option<Vec<Option<Hint>>> {
        let (mut hints, mut is_new) = (told.offsets.clone(), false);
        hints.resize(self.tracks.len(), None);
        for (user, (channel, _)) in
            out.users(self.tracks.len()).enumerate().filter(|(user, _)| self.tracks[*user].moves())
        {
            let anchors = known.anchors.pilot_symbols().symbols_of(user);
            let span = (anchors[anchors.len() - 1] - anchors[0]) as f32;
            // An alias is a whole turn between two bursts away, and a mean of two aliases a part of that.
            let is_far = |offset: &f32| {
                (offset - known.survey.users[user].frequency_offset).abs() * span
                    > MOST_OFFSET as f32 / 2.0
            };
            if let Some(offset) = self.tracks[user]
                .offset(channel, anchors[0])
                .filter(is_far)
                .filter(|_| hints[user].is_none())
            {
                (hints[user], is_new) = (
                    Some(Hint {
                        offset: offset.into(),
                        deviation: MOST_OFFSET / f64::from(4.0 * span),
                    }),
                    true,
                );
            }
        }
        is_new.then_some(hints)
    }

    /// Makes the gains a part of the channels and their variances, and of the offsets in the `survey`.
    pub(crate) fn apply(&self, slot: &Slot, told: &Told, survey: &mut Survey, out: &mut Estimate) {
        let users =
            out.users(self.tracks.len()).zip(&self.tracks).zip(survey.users.iter_mut().enumerate());
        for (((channel, variances), track), (user, seen)) in
            users.filter(|((_, track), _)| track.moves())
        {
            let turned =
                track.gains.windows(2).map(|pair| pair[1].at(0.0) * pair[0].at(0.0).conj());
            if told.offsets.get(user).copied().flatten().is_none_or(|hint| hint.deviation > 0.0) {
                seen.frequency_offset += turned.sum::<Complex32>().arg() / TAU;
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
