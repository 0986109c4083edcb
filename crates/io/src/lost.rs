//! Samples that a recording has lost.

use std::ops::Range;

use qchest_core::Complex32;

use crate::error::Outcome;

/// Their places in time, in order. The recording has a sample before each stretch.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Lost(pub(crate) Vec<Range<usize>>);

impl Lost {
    pub(crate) fn count(&self) -> usize {
        self.0.iter().map(Range::len).sum()
    }

    pub(crate) fn note(&self, sequel: &str) -> Option<String> {
        let first = self.0.first()?.start;
        Some(format!(
            "it has lost {} sample(s) in {} place(s), first at sample {first}; {sequel}",
            self.count(),
            self.0.len()
        ))
    }

    /// The samples at some `times`, from those that are `stored`. A lost one repeats the last, which keeps it on an ADC's levels.
    pub(crate) fn read(
        &self,
        times: Range<usize>,
        stored: impl Fn(Range<usize>) -> Outcome<Vec<Complex32>>,
    ) -> Outcome<Vec<Complex32>> {
        let (mut values, mut time, mut missing) = (Vec::new(), times.start, 0);
        for gap in self.0.iter().take_while(|gap| gap.start < times.end) {
            if time < gap.start {
                values.extend(stored(time - missing..gap.start - missing)?);
                time = gap.start;
            }
            if time < gap.end {
                let (last, end) = (gap.start - missing - 1, gap.end.min(times.end));
                values.extend(stored(last..last + 1)?.repeat(end - time));
                time = end;
            }
            missing += gap.len();
        }
        if time < times.end {
            values.extend(stored(time - missing..times.end - missing)?);
        }
        Ok(values)
    }
}
