//! Clean channels in files.

use std::{ops::Range, path::Path};

use qchest_core::{
    Progress, SampleSource, SampleView, Samples,
    internal::{Powers, stream},
    text_form,
};
use qchest_io::Selection;

use super::{
    files::{self, Files},
    paths,
};
use crate::{Advice, Error, Result};

/// How channels are scaled.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Normalize {
    /// They keep their units; SNRs refer to the mean power of all.
    #[default]
    Global,
    /// Each is scaled to a power of one, which removes path loss.
    PerSample,
}

text_form!(Normalize, "normalisation", { Global => "global", PerSample => "per-sample" });

/// The channels in some files or folders, as one (T, N) source that is never in memory whole.
/// All-zero rows, such as blocked users, are left out.
///
/// ```
/// use qchest_core::{Complex32, SampleSource, Samples};
/// use qchest_io::{Selection, write_samples};
/// use qchest_model::{ChannelFiles, Normalize};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let folder = folder.path();
/// for name in ["day1.npy", "day2.mat"] {
///     write_samples(folder.join(name), "h", &Samples::new(vec![Complex32::I; 40], 4)?)?;
/// }
/// let channels = ChannelFiles::open(&[folder], &Selection::default(), Normalize::Global, &())?;
/// assert_eq!((channels.count(), channels.width(), channels.power()), (20, 4, 1.0));
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Debug)]
pub struct ChannelFiles {
    files: Files,
    normalize: Normalize,
    /// For each all-zero row that is left out, the number of other rows before it.
    gaps: Vec<usize>,
    power: f64,
    names: String,
    advice: Vec<Advice>,
}

impl ChannelFiles {
    /// Opens the files, and reads them once to check them. A folder stands for its array files, in
    /// natural order.
    pub fn open(
        paths: &[impl AsRef<Path>],
        selection: &Selection,
        normalize: Normalize,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let first = paths.first().ok_or(qchest_core::Error::NoSignal)?.as_ref();
        let mut channels = Self {
            files: Files::new(selection, 1),
            normalize,
            gaps: Vec::new(),
            power: 0.0,
            names: paths::names(paths),
            advice: Vec::new(),
        };
        let mut powers = Powers::default();
        for path in paths {
            for file in paths::expand(path.as_ref(), &mut channels.advice)? {
                let start = channels.files.count();
                channels.files.push(&file, &mut channels.advice)?;
                channels.survey(start, &mut powers, progress)?;
            }
        }
        channels.power = powers.mean().map_err(Error::within(first))?;
        let name = if paths.len() == 1 { first } else { Path::new(&channels.names) };
        channels.advice.extend(Advice::on_powers(&powers).into_iter().map(|a| a.about(name)));
        Ok(channels)
    }

    /// Takes in the rows from `start` on.
    fn survey(&mut self, start: usize, powers: &mut Powers, progress: &dyn Progress) -> Result<()> {
        let block = stream::block_rows(self.width());
        for first in (start..self.files.count()).step_by(block) {
            progress.proceed()?;
            progress.update(first, self.files.count(), "");
            for (row, power) in (first..).zip(self.stored(first..first + block)?.row_powers()) {
                powers.add(power);
                if power == 0.0 {
                    self.gaps.push(row - self.gaps.len());
                }
            }
        }
        Ok(())
    }

    /// These channels with their all-zero rows in their places.
    pub fn with_zero_rows(self) -> Self {
        Self { gaps: Vec::new(), ..self }
    }

    /// The mean power per antenna of the rows that are not all zero.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// What was assumed in reading, and what is doubtful.
    pub fn advice(&self) -> &[Advice] {
        &self.advice
    }

    /// The files that are read.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.paths()
    }

    /// The channels in words, for a model's provenance. It names no folder above them.
    pub fn description(&self) -> String {
        format!("{} channels from {} (normalize {})", self.count(), self.names, self.normalize)
    }

    fn stored(&self, rows: Range<usize>) -> Result<Samples> {
        let samples = self.files.read(rows)?;
        Ok(match self.normalize {
            Normalize::Global => samples,
            Normalize::PerSample => samples.normalized_per_sample(),
        })
    }
}

impl SampleSource for ChannelFiles {
    fn count(&self) -> usize {
        self.files.count() - self.gaps.len()
    }

    fn width(&self) -> usize {
        self.files.width()
    }

    fn read(&self, rows: Range<usize>) -> qchest_core::Result<SampleView<'_>> {
        let rows = rows.start..rows.end.min(self.count());
        let place = |row: usize| row.saturating_add(self.gaps.partition_point(|&gap| gap <= row));
        let stored = place(rows.start)..place(rows.end);
        if stored.len() == rows.len() {
            return Ok(self.stored(stored).map_err(files::unreadable)?.into());
        }
        let mut values = Vec::with_capacity(rows.len() * self.width());
        let block = stream::block_rows(self.width());
        for first in stored.clone().step_by(block) {
            let samples =
                self.stored(first..stored.end.min(first + block)).map_err(files::unreadable)?;
            let live = samples.rows().zip(samples.row_powers()).filter(|(_, power)| *power > 0.0);
            values.extend(live.flat_map(|(row, _)| row));
        }
        Ok(Samples::new(values, self.width())?.into())
    }
}
