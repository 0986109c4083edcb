//! The samples of a file: one array, or pieces one after another.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use qchest_core::{
    Complex32, Samples,
    internal::{Gaps, check, stream},
};

use crate::{
    ErrorKind, Result,
    error::{Outcome, at},
    framing::Frames,
    lost::Lost,
    piece::Piece,
};

/// A waveform that has lost more than so many times its samples is not framed.
const MOST_LOST: usize = 1000;

/// The samples of one variable, or of several that stack. Uncompressed NumPy, MATLAB and raw data,
/// and all HDF5 data, stays on disk until asked for, so any range is read in constant memory.
#[derive(Debug)]
pub struct SampleReader {
    path: PathBuf,
    /// Each with its rows among all.
    pieces: Vec<(Range<usize>, Piece)>,
    width: usize,
    skipped: Gaps,
    /// If the pieces are a waveform, whose OFDM symbols are the rows.
    framed: Option<(Frames, Lost)>,
    pub(crate) subcarriers: Option<usize>,
    pub(crate) assumptions: Vec<String>,
}

impl SampleReader {
    /// The pieces must have one width.
    pub(crate) fn new(path: &Path, pieces: Vec<Piece>, assumptions: Vec<String>) -> Self {
        let width = pieces.first().map_or(1, Piece::width);
        let mut end = 0usize;
        let placed = |piece: Piece| {
            let start = end;
            end = start.saturating_add(piece.count());
            (start..end, piece)
        };
        let pieces = pieces.into_iter().map(placed).collect();
        Self {
            path: path.into(),
            pieces,
            width,
            skipped: Gaps::default(),
            framed: None,
            subcarriers: None,
            assumptions,
        }
    }

    /// Makes OFDM symbols of its rows.
    pub(crate) fn frame(&mut self, frames: Frames, lost: Lost) -> Outcome<()> {
        if lost.count() / MOST_LOST > self.rows() {
            let reason = format!(
                "it has lost {} samples and kept {}; split it at its captures",
                lost.count(),
                self.rows()
            );
            return Err(ErrorKind::Mismatch(reason));
        }
        self.assumptions.extend(
            lost.note("the slots that held them are damaged, and later ones keep their places"),
        );
        self.assumptions.extend(frames.note_on_end(self.rows() + lost.count())?);
        (self.width, self.subcarriers) = (frames.size * self.width, Some(frames.size));
        self.framed = Some((frames, lost));
        Ok(())
    }

    /// Those of the pieces.
    fn rows(&self) -> usize {
        self.pieces.last().map_or(0, |(rows, _)| rows.end)
    }

    /// Finds the rows with NaN or infinity, and leaves them out from now on, each with its `group` of so many.
    pub(crate) fn skip_nan(&mut self, group: usize) -> Outcome<()> {
        let (count, block) = (self.count(), stream::block_rows(self.width));
        let mut bad = Vec::new();
        for first in (0..count).step_by(block) {
            let values = self.stored(first..count.min(first + block))?;
            let rows = (first..).zip(values.chunks_exact(self.width));
            bad.extend(
                rows.filter(|(_, row)| !row.iter().all(|x| x.is_finite())).map(|(row, _)| row),
            );
        }
        bad.dedup_by_key(|row| *row / group);
        let first = bad.first().copied();
        let bad = Vec::from_iter(bad.iter().flat_map(|row| (row - row % group..count).take(group)));
        if bad.len() == count {
            return Err(ErrorKind::Mismatch(
                "every row holds NaN or infinity; leave out the antenna that does".into(),
            ));
        }
        if let Some(first) = first {
            let note = format!(
                "skipped {} of {count} rows that hold NaN or infinity, the first at row {first}",
                bad.len()
            );
            self.assumptions.push(note);
        }
        bad.into_iter().for_each(|row| self.skipped.push(row));
        Ok(())
    }

    /// The number of samples.
    pub fn count(&self) -> usize {
        let symbols = |(frames, lost): &(Frames, Lost)| {
            frames.symbols * frames.count(self.rows() + lost.count())
        };
        self.framed.as_ref().map_or(self.rows(), symbols) - self.skipped.count()
    }

    /// The number of entries in a sample.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of subcarriers in a wideband sample.
    pub fn subcarriers(&self) -> Option<usize> {
        self.subcarriers
    }

    /// If samples lie on several axes, the length of the last: so many consecutive rows belong together.
    pub fn group(&self) -> Option<usize> {
        self.pieces.first()?.1.group()
    }

    /// What was inferred, for the user to read. Empty for a plain matrix with a sample per row.
    pub fn assumptions(&self) -> &[String] {
        &self.assumptions
    }

    /// Reads every sample. Several sample axes are flattened with the last one fastest.
    pub fn read_all(&self) -> Result<Samples> {
        self.read(0..self.count())
    }

    /// Reads those of the samples with these indices that exist.
    pub fn read(&self, rows: Range<usize>) -> Result<Samples> {
        let rows = rows.start..rows.end.min(self.count());
        at(&self.path, || {
            let values = self.skipped.read(rows.clone(), self.width, |rows| self.stored(rows))?;
            Samples::new(values, self.width).map_err(|mut error| {
                if let qchest_core::Error::NotFinite { sample, .. } = &mut error {
                    *sample += rows.start;
                }
                error.into()
            })
        })
    }

    /// Rows that exist, whatever they hold.
    pub(crate) fn stored(&self, rows: Range<usize>) -> Outcome<Vec<Complex32>> {
        check::memory("reading the samples", 8.0 * rows.len() as f64 * self.width as f64)?;
        let Some((frames, lost)) = &self.framed else {
            return self.of_pieces(rows);
        };
        let (mut values, end) = (Vec::new(), self.rows() + lost.count());
        for slot in rows.start / frames.symbols..rows.end.div_ceil(frames.symbols) {
            let own = frames.cut(slot, |times| {
                lost.read(times.start..times.end.min(end), |rows| self.of_pieces(rows))
            })?;
            let place = |row: usize| {
                row.saturating_sub(slot * frames.symbols).min(frames.symbols) * self.width
            };
            values.extend_from_slice(&own[place(rows.start)..place(rows.end)]);
        }
        Ok(values)
    }

    fn of_pieces(&self, rows: Range<usize>) -> Outcome<Vec<Complex32>> {
        let width = self.pieces.first().map_or(1, |(_, piece)| piece.width());
        check::memory("reading the samples", 8.0 * rows.len() as f64 * width as f64)?;
        let mut values = bytemuck::zeroed_vec(rows.len() * width);
        let first = self.pieces.partition_point(|(own, _)| own.end <= rows.start);
        for (own, piece) in self.pieces[first..].iter().take_while(|(own, _)| own.start < rows.end)
        {
            let (start, end) = (own.start.max(rows.start), own.end.min(rows.end));
            let out = &mut values[(start - rows.start) * width..(end - rows.start) * width];
            piece.read(start - own.start, out)?;
        }
        Ok(values)
    }
}
