//! The training rows, a bounded buffer at a time.

use std::ops::Range;

use qchest_core::{Complex32, Result, SampleSource, internal::stream};
use qchest_quant::internal::Link;

/// The buffer holds this many values: 64 MB.
const BUFFER: usize = 1 << 23;
/// It is filled from this many places in the data, so that sorted data is mixed.
const PLACES: usize = 512;

/// Clean channels, or sets of observations with their links. Rows are numbered through all sets.
pub(super) struct Source<'a> {
    pub(super) sets: Vec<(&'a dyn SampleSource, Option<Link>)>,
}

/// Rows in memory.
#[derive(Default)]
pub(super) struct Buffer<'a> {
    pub(super) values: Vec<Complex32>,
    /// Each row's number, and the link of an observation.
    pub(super) origins: Vec<(usize, Option<&'a Link>)>,
}

impl Source<'_> {
    pub(super) fn len(&self) -> usize {
        self.sets.iter().map(|(set, _)| set.count()).sum()
    }

    pub(super) fn width(&self) -> usize {
        self.sets[0].0.width()
    }

    /// All rows in stretches, and how many of those fill the buffer.
    pub(super) fn stretches(&self) -> (Vec<Range<usize>>, usize) {
        let len = self.len();
        let size = (BUFFER / PLACES).div_ceil(self.width());
        // Very long rows are taken from fewer places.
        let places = PLACES.min((2 * BUFFER).div_ceil(self.width()));
        ((0..len).step_by(size).map(|first| first..len.min(first + size)).collect(), places)
    }

    /// Replaces the buffer's rows by those in `stretches` that `keep` accepts.
    pub(super) fn load<'s>(
        &'s self,
        stretches: &[Range<usize>],
        keep: impl Fn(usize) -> bool,
        buffer: &mut Buffer<'s>,
    ) -> Result<()> {
        buffer.values.clear();
        buffer.origins.clear();
        buffer.values.reserve_exact(stretches.iter().map(Range::len).sum::<usize>() * self.width());
        let mut stretches = stretches.to_vec();
        stretches.sort_by_key(|rows| rows.start);
        let mut first = 0;
        for (set, link) in &self.sets {
            for rows in &stretches {
                let rows = rows.start.max(first)..rows.end.min(first + set.count());
                if rows.is_empty() {
                    continue;
                }
                let values = stream::read(*set, rows.start - first..rows.end - first)?;
                for (index, row) in rows.zip(values.rows()).filter(|(index, _)| keep(*index)) {
                    buffer.values.extend(row);
                    buffer.origins.push((index, link.as_ref()));
                }
            }
            first += set.count();
        }
        Ok(())
    }
}
