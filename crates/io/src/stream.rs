//! Slots from pipes, as they come.

use std::{
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};

use qchest_core::{Complex32, internal::check};

use crate::{
    ArrayFile, ErrorKind, Framing, Result, Selection,
    error::{Outcome, at},
    formats::iq,
    framing::Frames,
    source::Source,
};

/// Pipes are read in turns of so many bytes, which each can hold, so that whoever feeds them all never waits for another.
const TURN: usize = 4096;

/// Raw samples in one pipe, or in one for each antenna. It holds one slot of them at a time.
#[doc(hidden)]
pub struct SlotStream {
    name: PathBuf,
    frames: Frames,
    samples: Samples,
    /// The number of slots so far.
    count: usize,
}

struct Samples {
    /// Each with the bytes that it has given from the `first` sample on.
    pipes: Vec<(Box<dyn Read + Send>, Vec<u8>)>,
    first: usize,
    /// The bytes of one sample in one pipe.
    step: usize,
    datatype: String,
    selection: Selection,
}

impl SlotStream {
    /// For slots of so many `symbols`. The `selection` is that for a raw file of them.
    pub fn new(
        name: &Path,
        pipes: Vec<Box<dyn Read + Send>>,
        selection: &Selection,
        symbols: usize,
    ) -> Result<Self> {
        at(name, || {
            let ask = |reason: &str| ErrorKind::Ambiguous(format!("a pipe does not say {reason}"));
            let datatype = selection.raw.clone().ok_or_else(|| {
                ask("what its samples are; give raw=TYPE, such as ci16_le or cf32_le")
            })?;
            let array = selection
                .array
                .ok_or_else(|| ask("how many antennas take turns in it; give antennas=N"))?;
            if pipes.len() != 1 {
                check::length(
                    "the number of pipes (one, or one for each antenna)",
                    array.antennas(),
                    pipes.len(),
                )?;
            }
            let framing = selection.framing.clone().unwrap_or(Framing::new(symbols));
            let (frames, step) = (
                Frames::new(&framing, selection, array.antennas())?,
                iq::value_size(&datatype)? * array.antennas() / pipes.len(),
            );
            check::memory(
                "a slot of the stream",
                16.0 * frames.span(0).len() as f64 * array.antennas() as f64,
            )?;
            let pipes = pipes.into_iter().map(|pipe| (pipe, Vec::new())).collect();
            let selection = selection.clone().of_waveform().skip_nan(false);
            Ok(Self {
                name: name.into(),
                frames,
                samples: Samples { pipes, first: 0, step, datatype, selection },
                count: 0,
            })
        })
    }

    /// Waits for the next slot's (S, F, N) values, which may not be finite. There is none once a pipe has ended.
    pub fn next_slot(&mut self) -> Result<Option<Vec<Complex32>>> {
        let Self { name, frames, samples, count } = self;
        at(name, || {
            let span = frames.span(*count);
            if !frames.is_whole(*count, samples.keep(span)?) {
                return Ok(None);
            }
            *count += 1;
            frames.cut(*count - 1, |range| samples.read(range)).map(Some)
        })
    }

    /// What is to be said after the last slot. It is an error if there was none.
    pub fn note_on_end(&self) -> Result<Option<String>> {
        at(&self.name, || self.frames.note_on_end(self.samples.end()))
    }
}

impl Samples {
    /// That of the samples which all pipes have given.
    fn end(&self) -> usize {
        self.first + self.pipes.iter().map(|(_, bytes)| bytes.len() / self.step).min().unwrap_or(0)
    }

    /// Waits for the samples up to a range's end, forgets those before it, and gives the end of those that came.
    fn keep(&mut self, range: Range<usize>) -> Outcome<usize> {
        loop {
            let (known, old) = (self.end(), self.end().min(range.start).saturating_sub(self.first));
            self.pipes.iter_mut().for_each(|(_, bytes)| _ = bytes.drain(..old * self.step));
            self.first += old;
            let wanted = range.end.min(known + TURN.div_ceil(self.step)).saturating_sub(self.first)
                * self.step;
            for (pipe, bytes) in &mut self.pipes {
                pipe.take(wanted.saturating_sub(bytes.len()) as u64)
                    .read_to_end(bytes)
                    .map_err(ErrorKind::Read)?;
            }
            if self.end() == known {
                return Ok(known);
            }
        }
    }

    /// Those of these samples that come.
    fn read(&mut self, range: Range<usize>) -> Outcome<Vec<Complex32>> {
        let end = self.keep(self.first..range.end)?.min(range.end);
        if end <= range.start {
            return Ok(Vec::new());
        }
        let own = (range.start - self.first) * self.step..(end - self.first) * self.step;
        let sources =
            self.pipes.iter().map(|(_, bytes)| Source::memory(bytes[own.clone()].into())).collect();
        let file = ArrayFile { path: PathBuf::new(), contents: iq::raw(sources, &self.datatype)? };
        file.reader(&self.selection)?.stored(0..end - range.start)
    }
}
