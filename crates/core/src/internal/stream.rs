//! Walking through a [`SampleSource`] in bounded memory.

use std::ops::Range;

use super::check;
use crate::{Progress, Result, SampleSource, SampleView, Samples};

/// Values held at a time: 4 MB.
const BLOCK: usize = 1 << 19;

/// The rows of this width to hold at a time.
pub fn block_rows(width: usize) -> usize {
    BLOCK.div_ceil(width.max(1))
}

/// Reads exactly these rows. Sources are other people's code, so the shape is checked.
pub fn read(source: &dyn SampleSource, rows: Range<usize>) -> Result<SampleView<'_>> {
    let block = source.read(rows.clone())?;
    check::length("the length of a source's row", source.width(), block.width())?;
    check::length("the number of rows that a source gives", rows.len(), block.count())?;
    Ok(block)
}

/// Each block in order, with the index of its first row. It fails once the job is cancelled.
pub fn blocks<'a>(
    source: &'a dyn SampleSource,
    progress: &'a dyn Progress,
) -> impl Iterator<Item = Result<(usize, SampleView<'a>)>> {
    let (count, size) = (source.count(), block_rows(source.width()));
    (0..count).step_by(size).map(move |first| {
        progress.proceed()?;
        Ok((first, read(source, first..count.min(first + size))?))
    })
}

/// Makes these rows of `width` entries a block at a time, so that the job named `what` can be watched
/// and cancelled.
pub fn gather<E: From<crate::Error>>(
    what: &str,
    rows: Range<usize>,
    width: usize,
    progress: &dyn Progress,
    mut make: impl FnMut(Range<usize>) -> std::result::Result<Samples, E>,
) -> std::result::Result<Samples, E> {
    check::memory(what, 8.0 * rows.len() as f64 * width as f64)?;
    let size = block_rows(width);
    if rows.len() <= size {
        return make(rows);
    }
    let mut values = Vec::with_capacity(rows.len() * width);
    for first in rows.clone().step_by(size) {
        progress.proceed()?;
        progress.update(first - rows.start, rows.len(), "");
        values.extend(make(first..rows.end.min(first.saturating_add(size)))?.as_slice());
    }
    Ok(Samples { values, width })
}

/// The mean power of an entry. Fails on empty or all-zero data.
pub fn power(source: &dyn SampleSource, progress: &dyn Progress) -> Result<f64> {
    let mut total = 0.0;
    for block in blocks(source, progress) {
        total += block?.1.rows().map(super::row_power).sum::<f64>();
    }
    if total > 0.0 { Ok(total / source.count() as f64) } else { Err(crate::Error::NoSignal) }
}

/// A stretch of another source.
pub struct Stretch<'a> {
    /// The whole.
    pub source: &'a dyn SampleSource,
    /// Its rows that count, which must exist.
    pub rows: Range<usize>,
}

impl SampleSource for Stretch<'_> {
    fn count(&self) -> usize {
        self.rows.len()
    }

    fn width(&self) -> usize {
        self.source.width()
    }

    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
        let place = |row: usize| self.rows.start + row.min(self.rows.len());
        self.source.read(place(rows.start)..place(rows.end))
    }
}

/// Another source, with so many consecutive rows joined into one. Rows that are left over are dropped.
pub struct Joined<'a> {
    /// The single rows.
    pub source: &'a dyn SampleSource,
    /// Their number in each joined row: one or more.
    pub each: usize,
}

impl SampleSource for Joined<'_> {
    fn count(&self) -> usize {
        self.source.count() / self.each
    }

    fn width(&self) -> usize {
        self.source.width() * self.each
    }

    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
        let place = |row: usize| row.min(self.count()) * self.each;
        let single = read(self.source, place(rows.start)..place(rows.end))?;
        Ok(SampleView { width: self.width(), ..single })
    }
}

/// The first entries of another source's rows.
pub struct Leading<'a> {
    /// The whole rows.
    pub source: &'a dyn SampleSource,
    /// The number of entries, which they must have.
    pub width: usize,
}

impl SampleSource for Leading<'_> {
    fn count(&self) -> usize {
        self.source.count()
    }

    fn width(&self) -> usize {
        self.width
    }

    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
        Ok(self.source.read(rows)?.first_entries(self.width).into())
    }
}
