//! Samples in files, as they are.

use std::{ops::Range, path::Path};

use qchest_core::{Progress, SampleSource, SampleView, Samples, internal::stream};
use qchest_io::Selection;

use super::{
    files::{self, Files},
    paths,
};
use crate::{Advice, Result};

/// The rows of some files or folders as one source. Unlike [`ChannelFiles`](crate::ChannelFiles), it
/// reads no more than is asked for, and leaves the values as they are.
///
/// ```
/// use qchest_core::{Complex32, Samples};
/// use qchest_io::{Selection, write_samples};
/// use qchest_model::ArrayFiles;
///
/// # let folder = tempfile::tempdir()?;
/// let paths = ["a.npy", "b.mat"].map(|name| folder.path().join(name));
/// for path in &paths {
///     write_samples(path, "h", &Samples::new(vec![Complex32::I; 10 * 4], 4)?)?;
/// }
/// // Rows 5 to 14 of the (20, 4) whole.
/// let files = ArrayFiles::open(&paths, &Selection::default(), &())?;
/// assert_eq!(files.load(5..15, &())?.len(), 10);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ArrayFiles {
    files: Files,
    advice: Vec<Advice>,
}

impl ArrayFiles {
    /// Opens the files. A folder stands for its array files, in natural order.
    pub fn open(
        paths: &[impl AsRef<Path>],
        selection: &Selection,
        progress: &dyn Progress,
    ) -> Result<Self> {
        paths.first().ok_or(qchest_core::Error::NoSignal)?;
        let mut files = Files::new(selection, selection.given_pilots());
        let mut advice = Vec::new();
        for path in paths {
            let found = paths::expand(path.as_ref(), &mut advice)?;
            for file in &found {
                progress.proceed()?;
                files.push(file, found.len() > 1, &mut advice)?;
            }
        }
        Ok(Self { files, advice })
    }

    /// Each file, with its number of rows.
    pub fn counts(&self) -> impl Iterator<Item = (&Path, usize)> {
        self.files.counts()
    }

    /// The number of subcarriers, F, if the selection is wideband. A row is then (F, N).
    pub fn subcarriers(&self) -> Option<usize> {
        self.files.subcarriers()
    }

    /// Checks that the rows make whole slots of so many symbols.
    pub fn check_symbols(&self, symbols: usize) -> Result<()> {
        self.files.check_groups(symbols, "symbols in the pilot grid")?;
        let what = "the number of OFDM symbols in the observations, which make whole slots,";
        Ok(qchest_core::internal::check::length(
            what,
            self.count().next_multiple_of(symbols),
            self.count(),
        )?)
    }

    /// Checks that where rows lie on several axes, the last has so many of `what`.
    #[doc(hidden)]
    pub fn check_groups(&self, count: usize, what: &str) -> Result<()> {
        self.files.check_groups(count, what)
    }

    /// The length of that axis in the first file.
    #[doc(hidden)]
    pub fn group(&self) -> Option<usize> {
        self.files.group()
    }

    /// What was assumed in reading.
    pub fn advice(&self) -> &[Advice] {
        &self.advice
    }

    /// Those of these rows that exist, in memory. `progress` counts rows, and can cancel.
    pub fn load(&self, rows: Range<usize>, progress: &dyn Progress) -> Result<Samples> {
        let rows = rows.start..rows.end.min(self.count());
        stream::gather("reading the samples", rows, self.width(), progress, |rows| {
            self.files.read(rows)
        })
    }
}

impl SampleSource for ArrayFiles {
    fn count(&self) -> usize {
        self.files.count()
    }

    fn width(&self) -> usize {
        self.files.width()
    }

    fn read(&self, rows: Range<usize>) -> qchest_core::Result<SampleView<'_>> {
        Ok(self.files.read(rows).map_err(files::unreadable)?.into())
    }
}
