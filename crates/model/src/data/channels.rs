//! Clean channels in files.

use std::{ops::Range, path::Path};

use qchest_core::{
    Complex32, Progress, SampleSource, SampleView, Samples,
    internal::{Gaps, stream},
    text_form,
};
use qchest_io::Selection;

use super::{
    Glance,
    files::{self, Files},
    paths,
};
use crate::{Advice, Error, Result, StationDesign};

/// A set of up to this many values, which is 64 MB, is read only once.
const HELD: usize = 1 << 23;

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

/// The channels in some files or folders, as one (T, N) source. A large set is never in
/// memory whole. All-zero rows, such as blocked users, are left out.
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
    /// The all-zero rows.
    gaps: Gaps,
    /// All rows of a small set, the all-zero ones too.
    held: Vec<Complex32>,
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
            gaps: Gaps::default(),
            held: Vec::new(),
            power: 0.0,
            names: paths::names(paths),
            advice: Vec::new(),
        };
        let mut glance = Glance::default();
        for path in paths {
            let files = paths::expand(path.as_ref(), &mut channels.advice)?;
            for file in &files {
                let start = channels.files.count();
                channels.files.push(file, files.len() > 1, &mut channels.advice)?;
                channels.survey(start, &mut glance, progress)?;
            }
        }
        channels.power = glance.powers.mean().map_err(Error::within(first))?;
        let name = if paths.len() == 1 { first } else { Path::new(&channels.names) };
        channels.advice.extend(glance.advice().into_iter().map(|advice| advice.about(name)));
        Ok(channels)
    }

    /// Takes in the rows from `start` on.
    fn survey(&mut self, start: usize, glance: &mut Glance, progress: &dyn Progress) -> Result<()> {
        let block = stream::block_rows(self.width());

        let is_small = self.files.count() * self.width() <= HELD;
        if !is_small {
            self.held = Vec::new();
        }
        for first in (start..self.files.count()).step_by(block) {
            progress.proceed()?;
            progress.update(first, self.files.count(), "");
            let samples = self.stored(first..first + block)?;
            glance.add(&samples.view());
            if is_small {
                self.held.extend(samples.as_slice());
            }
            for (row, power) in (first..).zip(samples.row_powers()) {
                if power == 0.0 {
                    self.gaps.push(row);
                }
            }
        }
        Ok(())
    }

    /// These channels with their all-zero rows in their places.
    pub fn with_zero_rows(self) -> Self {
        Self { gaps: Gaps::default(), ..self }
    }

    /// Checks that files with an axis for the users have so many.
    pub fn check_users(&self, users: usize) -> Result<()> {
        self.files.check_groups(users, "users")
    }

    /// Checks that files with an axis for a station's users, or for their snapshots, antennas or symbols, have so many.
    pub fn check_station(&self, design: &StationDesign) -> Result<()> {
        match &design.grid {
            Some(grid) if grid.snapshots() > 1 => {
                self.files.check_groups(grid.snapshots(), "symbols in the pilot grid")
            }
            _ if design.snapshots.is_some() => {
                self.files.check_groups(design.vectors().counts()[1], "snapshots with those ahead")
            }
            _ if let Some(count) = design.user_antennas => {
                self.files.check_groups(count, "user antennas")
            }
            _ if design.user_count() > 1 => self.check_users(design.user_count()),
            _ => Ok(()),
        }
    }

    /// The number of subcarriers, F, if the selection is wideband. A row is then (F, N).
    pub fn subcarriers(&self) -> Option<usize> {
        self.files.subcarriers()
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
        self.files.count() - self.gaps.count()
    }

    fn width(&self) -> usize {
        self.files.width()
    }

    fn read(&self, rows: Range<usize>) -> qchest_core::Result<SampleView<'_>> {
        let rows = rows.start..rows.end.min(self.count());
        if self.gaps.count() == 0 && !self.held.is_empty() {
            let values = rows.start.min(rows.end) * self.width()..rows.end * self.width();
            return SampleView::new(&self.held[values], self.width());
        }
        if self.gaps.count() == 0 {
            return Ok(self.stored(rows).map_err(files::unreadable)?.into());
        }
        let values =
            self.gaps.read(rows, self.width(), |places| self.stored(places).map(Samples::into_vec));
        Ok(Samples::new(values.map_err(files::unreadable)?, self.width())?.into())
    }
}
