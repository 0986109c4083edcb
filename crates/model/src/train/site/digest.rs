//! All that training keeps of a site's data. Each row is read once, and chunks can be digested apart and merged.

use std::hash::{DefaultHasher, Hash, Hasher};

use qchest_core::{
    Complex32, Progress, SampleSource, SampleView,
    internal::{Quiet, stream},
};
use qchest_uplink::{Cause, Survey};
use qchest_wideband::{Carriers, Moments, View};
use serde::{Deserialize, Serialize};

use crate::{Result, SlotReceiver, SlotSet};

/// The network learns from at most so many views. The covariances take all.
pub(super) const MOST_KEPT: usize = 18_000;
/// Wide ones are fewer, so that they take 128 MB.
const MOST_KEPT_VALUES: usize = 1 << 24;
/// At most so many views are held out, and a tenth of that memory.
const MOST_HELD_OUT: usize = 200;
/// They are at most one in so many.
const HELD_OUT_ONE_IN: usize = 5;
/// However wide, so many rows are kept and held out.
const LEAST_ROWS: usize = 20;

/// The digest of some rows of a set. The default is that of none. Not part of the public interface.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Digest {
    /// Of the rows that are learnt from, and of those that are held out.
    pub(super) moments: [Moments; 2],
    pub(super) views: [Vec<View>; 2],
    pub(super) rows: usize,
    /// The slots that were left out, as their pilots show no channel.
    pub(super) bad_slots: usize,
    /// It depends on every value and its place, and not on the chunks.
    pub(super) fingerprint: u64,
    /// Those of clean channels.
    pub(super) carriers: Option<Carriers>,
}

impl Digest {
    /// That of all (T, F·N) channels.
    pub(super) fn of_channels(
        channels: &dyn SampleSource,
        subcarriers: usize,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let (carriers, count) = (Carriers::of_source(channels, subcarriers)?, channels.count());
        let mut digest = Self { carriers: Some(carriers.clone()), ..Self::default() };
        for block in stream::blocks(channels, progress) {
            let (first, block) = block?;
            progress.update(first, count, "reading channels");
            let views =
                block.rows().map(|row| Vec::from_iter(View::clean(row, &carriers))).collect();
            digest.merge(Self::of_views([first, count], &block, views, [1, block.width()]))?;
        }
        Ok(digest)
    }

    /// That of a chunk of slots, which are those from the `first` on of so many in `all`.
    pub fn of_slots(
        set: &SlotSet,
        [first, all]: [usize; 2],
        progress: &dyn Progress,
    ) -> Result<Self> {
        let mut digest = Self::default();
        for block in stream::blocks(set.slots, progress) {
            let (start, block) = block?;
            progress.update(start, set.slots.count(), "receiving slots");
            let rows = start..start + block.count();
            let pilots = set.pilots_of(rows.clone())?;
            let width = block.width() / pilots[0].symbols();
            let config = set.config_of(rows, width / pilots[0].subcarriers());
            let values = (block.as_slice(), block.width());
            let surveys = SlotReceiver::for_learning(config)?
                .receive_from(first + start, values, (&pilots, &[]), true, &Quiet(progress))?
                .surveys;
            let is_bad =
                |survey: &Survey| matches!(survey.cause, Some(Cause::Pilots | Cause::Levels));
            digest.bad_slots += surveys.iter().filter(|survey| is_bad(survey)).count();
            let views = |survey: Survey| {
                if is_bad(&survey) {
                    Vec::new()
                } else {
                    survey.views.into_iter().flatten().collect()
                }
            };
            let size = [pilots[0].users(), width];
            digest.merge(Self::of_views(
                [first + start, all],
                &block,
                surveys.into_iter().map(views).collect(),
                size,
            ))?;
        }
        Ok(digest)
    }

    /// From the `views` of each of some `rows`. A row has at most so many, each of so many values.
    fn of_views(
        [first, all]: [usize; 2],
        rows: &SampleView,
        views: Vec<Vec<View>>,
        [each, width]: [usize; 2],
    ) -> Self {
        let kept = (MOST_KEPT.min(MOST_KEPT_VALUES / width) / each).max(LEAST_ROWS);
        let held = (MOST_HELD_OUT.min(MOST_KEPT_VALUES / 10 / width) / each)
            .max(LEAST_ROWS)
            .min(all / HELD_OUT_ONE_IN);
        // So many rows are spread evenly over the set.
        let is_among =
            |t: usize, count: usize| (t + 1) * count.min(all) / all > t * count.min(all) / all;
        let of_side = |is_held: bool| {
            (first..).zip(&views).filter(move |&(t, _)| is_among(t, held) == is_held)
        };
        let hash = |(t, row): (usize, &[Complex32])| {
            let mut hasher = DefaultHasher::new();
            (t, bytemuck::cast_slice::<_, u32>(row)).hash(&mut hasher);
            hasher.finish()
        };
        Self {
            moments: [false, true].map(|is_held| {
                Moments::of(&Vec::from_iter(of_side(is_held).flat_map(|(_, own)| own)))
            }),
            views: [false, true].map(|is_held| {
                of_side(is_held)
                    .filter(|&(t, _)| is_held || is_among(t, kept))
                    .flat_map(|(_, own)| own.clone())
                    .collect()
            }),
            rows: rows.count(),
            fingerprint: (first..).zip(rows.rows()).map(hash).fold(0, u64::wrapping_add),
            ..Self::default()
        }
    }

    /// Adds that of the next rows.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        for (own, more) in self.moments.iter_mut().zip(&other.moments) {
            own.merge(more)?;
        }
        self.views.iter_mut().zip(other.views).for_each(|(own, more)| own.extend(more));
        self.rows += other.rows;
        self.bad_slots += other.bad_slots;
        self.fingerprint = self.fingerprint.wrapping_add(other.fingerprint);
        Ok(())
    }
}
