//! Measured channels in an evaluation: whatever their null carriers hold is neither sent through nor scored.

use std::ops::Range;

use qchest_core::{Complex32, SampleSource, SampleView, Samples, internal::stream};

/// (T, F·N) channels with zeros on the subcarriers that are not used.
pub(super) struct Nulled<'a> {
    pub(super) source: &'a dyn SampleSource,
    pub(super) are_used: &'a [bool],
}

impl SampleSource for Nulled<'_> {
    fn count(&self) -> usize {
        self.source.count()
    }

    fn width(&self) -> usize {
        self.source.width()
    }

    fn read(&self, rows: Range<usize>) -> qchest_core::Result<SampleView<'_>> {
        let rows = rows.start.min(self.count())..rows.end.min(self.count());
        let mut values = stream::read(self.source, rows)?.into_samples().into_vec();
        let carriers = values.chunks_mut(self.width().div_ceil(self.are_used.len()));
        for (own, _) in carriers.zip(self.are_used.iter().cycle()).filter(|(_, is_used)| !**is_used)
        {
            own.fill(Complex32::ZERO);
        }
        Ok(Samples::new(values, self.width())?.into())
    }
}
