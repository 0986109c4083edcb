//! Samples that are borrowed, or that are read a stretch at a time.

use std::{borrow::Cow, ops::Range, slice::ChunksExact};

use crate::{Complex32, Result, Samples, internal::check};

/// Channels or observations, one per row, that may be borrowed. Every value is finite.
///
/// ```
/// use qchest_core::{Complex32, SampleView};
///
/// let values = [Complex32::ONE; 12];
/// let view = SampleView::new(&values, 4)?;
/// assert_eq!((view.rows().len(), view.as_slice().as_ptr()), (3, values.as_ptr()));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct SampleView<'a> {
    pub(crate) values: Cow<'a, [Complex32]>,
    pub(crate) width: usize,
}

impl<'a> SampleView<'a> {
    /// Borrows `values` as consecutive rows of `width` entries, without a copy.
    pub fn new(values: &'a [Complex32], width: usize) -> Result<Self> {
        check::rows(values, width)?;
        Ok(Self { values: values.into(), width })
    }

    /// The rows, in order.
    pub fn rows(&self) -> ChunksExact<'_, Complex32> {
        self.values.chunks_exact(self.width)
    }

    /// All values, row after row.
    pub fn as_slice(&self) -> &[Complex32] {
        &self.values
    }

    /// So many of each row's first entries, which it must have.
    #[doc(hidden)]
    pub fn first_entries(&self, width: usize) -> Samples {
        Samples { values: Vec::from_iter(self.rows().map(|row| &row[..width])).concat(), width }
    }

    /// The rows as a batch of their own. Borrowed ones are copied.
    pub fn into_samples(self) -> Samples {
        Samples { values: self.values.into_owned(), width: self.width }
    }
}

impl Samples {
    /// The rows, borrowed.
    pub fn view(&self) -> SampleView<'_> {
        SampleView { values: self.as_slice().into(), width: self.width }
    }
}

impl From<Samples> for SampleView<'_> {
    fn from(samples: Samples) -> Self {
        Self { values: samples.values.into(), width: samples.width }
    }
}

/// A (T, width) array of samples that need not be in memory. Trainers read it in stretches, from
/// several threads and more than once.
///
/// ```
/// use std::ops::Range;
///
/// use qchest_core::{Complex32, Result, SampleSource, SampleView, Samples};
///
/// /// A billion plane waves on 8 antennas, made as they are read.
/// struct Waves;
///
/// impl SampleSource for Waves {
///     fn count(&self) -> usize {
///         1_000_000_000
///     }
///
///     fn width(&self) -> usize {
///         8
///     }
///
///     fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
///         let wave = |t: usize| (0..8).map(move |n| Complex32::cis((t % 1000 * n) as f32));
///         let values = (rows.start..rows.end.min(self.count())).flat_map(wave).collect();
///         Ok(Samples::new(values, 8)?.into())
///     }
/// }
///
/// assert_eq!(Waves.read(10..13)?.as_slice().len(), 3 * 8);
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub trait SampleSource: Sync {
    /// The number of rows, T.
    fn count(&self) -> usize;

    /// The number of entries in a row.
    fn width(&self) -> usize;

    /// Those of these rows that exist.
    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>>;
}

fn stretch(values: &[Complex32], width: usize, rows: Range<usize>) -> SampleView<'_> {
    let end = rows.end.min(values.len() / width);
    SampleView { values: values[rows.start.min(end) * width..end * width].into(), width }
}

impl SampleSource for Samples {
    fn count(&self) -> usize {
        self.len()
    }

    fn width(&self) -> usize {
        self.width
    }

    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
        Ok(stretch(&self.values, self.width, rows))
    }
}

impl SampleSource for SampleView<'_> {
    fn count(&self) -> usize {
        self.values.len() / self.width
    }

    fn width(&self) -> usize {
        self.width
    }

    fn read(&self, rows: Range<usize>) -> Result<SampleView<'_>> {
        Ok(stretch(&self.values, self.width, rows))
    }
}
