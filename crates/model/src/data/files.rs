//! The rows of several array files, one file after another.

use std::{
    collections::VecDeque,
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use qchest_core::{Geometry, Samples};
use qchest_io::{ArrayFile, SampleReader, Selection};
use qchest_quant::Levels;

use crate::{Advice, Error, Result};

/// Files stay open until there are this many, a tenth of what a process usually may have.
const MOST_OPEN_FILES: usize = 100;
/// Or until they hold 32 MB of values: a compressed file is in memory while it is open.
const MOST_OPEN_VALUES: usize = 1 << 22;
/// Of the others, the last few that were read stay open.
const RECENT: usize = 2;

#[derive(Debug)]
struct Part {
    path: PathBuf,
    /// Its rows among all.
    rows: Range<usize>,
    /// See [`SampleReader::group`].
    group: Option<usize>,
    selection: Selection,
    kept: Option<Arc<SampleReader>>,
    /// How it stores observations.
    levels: Option<Levels>,
}

#[derive(Debug)]
pub(super) struct Files {
    /// For the next file.
    selection: Selection,
    /// The pilots or subcarriers in a row.
    pilots: usize,
    width: usize,
    parts: Vec<Part>,
    recent: Mutex<VecDeque<(usize, Arc<SampleReader>)>>,
}

impl Files {
    pub(super) fn new(selection: &Selection, pilots: usize) -> Self {
        let selection = selection.clone().pilots(pilots);
        Self { selection, pilots, width: 0, parts: Vec::new(), recent: Mutex::default() }
    }

    /// Appends a file. The first settles the number of antennas.
    pub(super) fn push(
        &mut self,
        path: &Path,
        is_one_of_several: bool,
        advice: &mut Vec<Advice>,
    ) -> Result<Arc<SampleReader>> {
        let mut selection = self.selection.clone();
        let file = ArrayFile::open_with(path, &selection)?;
        let mut reader = Arc::new(file.samples(&selection)?);
        // Among several files, a column of numbers is one sample rather than one antenna.
        if is_one_of_several && reader.width() == 1 && selection.given_array().is_none() {
            selection =
                selection.array(Geometry::linear(reader.count()).map_err(Error::within(path))?);
            reader = Arc::new(file.samples(&selection)?);
        }
        let is_one_antenna = reader.subcarriers() == Some(reader.width());
        if is_one_of_several && is_one_antenna && selection.given_array().is_none() {
            let reason = "it may hold samples of one antenna, or the antennas of one sample; give antennas=N";
            return Err(Error::within(path)(qchest_core::Error::Unreadable(reason.into())));
        }
        // Among many files, the first ones' readings stand for the others'. Lost rows are always told.
        let notes =
            reader.assumptions().iter().filter(|note| self.parts.len() < 3 || note.contains("NaN"));
        advice.extend(notes.map(|note| Advice::Note(note.clone()).about(path)));
        if let Some(subcarriers) = reader.subcarriers() {
            self.pilots = subcarriers;
            selection = selection.wideband(Some(subcarriers));
        }
        let line = Geometry::linear(reader.width() / self.pilots).map_err(|error| {
            let reason = format!("{error}; check sample_axis=I");
            Error::within(path)(qchest_core::Error::Unreadable(reason))
        })?;
        self.selection = selection.clone().array(selection.given_array().unwrap_or(line));
        self.width = reader.width();
        let rows = self.count()..self.count() + reader.count();
        let stays = self.parts.len() < MOST_OPEN_FILES && rows.end * self.width <= MOST_OPEN_VALUES;
        if !stays {
            Self::remember(self.parts.len(), &mut self.recent(), &reader);
        }
        let kept = stays.then(|| reader.clone());
        self.parts.push(Part {
            path: path.into(),
            rows,
            group: reader.group(),
            selection,
            kept,
            levels: None,
        });
        Ok(reader)
    }

    /// Has the last file's values decoded as they are read.
    pub(super) fn decode_last(&mut self, levels: Levels) {
        if let Some(part) = self.parts.last_mut() {
            part.levels = Some(levels);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.parts.last().map_or(0, |part| part.rows.end)
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    pub(super) fn subcarriers(&self) -> Option<usize> {
        self.selection.is_wideband().then_some(self.pilots)
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.parts.iter().map(|part| part.path.as_path())
    }

    /// See [`SampleReader::group`].
    pub(super) fn group(&self) -> Option<usize> {
        self.parts.first()?.group
    }

    /// Checks that where rows lie on several axes, the last has so many of `what`.
    pub(super) fn check_groups(&self, count: usize, what: &str) -> Result<()> {
        let Some((part, found)) = self
            .parts
            .iter()
            .find_map(|part| Some((part, part.group.filter(|&found| found != count)?)))
        else {
            return Ok(());
        };
        let (row, first) = match self.subcarriers() {
            Some(subcarriers) => {
                (format!("{subcarriers}, {}", self.width / subcarriers), "subcarriers")
            }
            None => (self.width.to_string(), "antennas"),
        };
        let reason = format!(
            "it has {found} entries on the axis before the {first}, but there are {count} {what}; save it as (rows, {count}, {row}), or as (channels, {row})"
        );
        Err(Error::within(&part.path)(qchest_core::Error::Unreadable(reason)))
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = (&Path, usize)> {
        self.parts.iter().map(|part| (part.path.as_path(), part.rows.len()))
    }

    /// Those of these rows that exist.
    pub(super) fn read(&self, rows: Range<usize>) -> Result<Samples> {
        let first = self.parts.partition_point(|part| part.rows.end <= rows.start);
        let parts = self.parts.iter().enumerate().skip(first);
        let mut pieces = Vec::new();
        for (index, part) in parts.take_while(|(_, part)| part.rows.start < rows.end) {
            let own = rows.start.saturating_sub(part.rows.start)..rows.end - part.rows.start;
            let samples = self.reader(index)?.read(own)?;
            pieces.push(match &part.levels {
                Some(levels) => levels.decode(samples).map_err(Error::within(&part.path))?,
                None => samples,
            });
        }
        if pieces.len() == 1 {
            return Ok(pieces.remove(0));
        }
        Ok(Samples::new(pieces.into_iter().flat_map(Samples::into_vec).collect(), self.width)?)
    }

    fn recent(&self) -> std::sync::MutexGuard<'_, VecDeque<(usize, Arc<SampleReader>)>> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remember(
        index: usize,
        recent: &mut VecDeque<(usize, Arc<SampleReader>)>,
        reader: &Arc<SampleReader>,
    ) {
        recent.push_front((index, reader.clone()));
        recent.truncate(RECENT);
    }

    fn reader(&self, index: usize) -> Result<Arc<SampleReader>> {
        let part = &self.parts[index];
        if let Some(reader) = &part.kept {
            return Ok(reader.clone());
        }
        // The lock is held while a file opens, so that two threads do not both unpack it.
        let mut recent = self.recent();
        if let Some((_, reader)) = recent.iter().find(|(known, _)| *known == index) {
            return Ok(reader.clone());
        }
        let reader =
            Arc::new(ArrayFile::open_with(&part.path, &part.selection)?.samples(&part.selection)?);
        if (reader.count(), reader.width()) != (part.rows.len(), self.width) {
            let reason = "it changed while it was being read".into();
            return Err(Error::within(&part.path)(qchest_core::Error::Unreadable(reason)));
        }
        Self::remember(index, &mut recent, &reader);
        Ok(reader)
    }
}

/// An error as a [`SampleSource`](qchest_core::SampleSource) reports it.
pub(super) fn unreadable(error: Error) -> qchest_core::Error {
    qchest_core::Error::Unreadable(error.to_string())
}
