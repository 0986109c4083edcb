//! Files of observations, in the units and the labels of a station.

use anyhow::Result;
use qchest_core::{
    SampleSource, Samples,
    internal::stream::{self, Joined},
};
use qchest_quant::Levels;

use super::console;
use crate::{ArrayFiles, Station};

/// Stored observations as labels, with `each` rows of the files in one.
pub(crate) struct Decoded {
    files: ArrayFiles,
    each: usize,
    levels: Option<Levels>,
    /// To the station's units.
    factor: Option<f64>,
}

impl Decoded {
    /// The first rows tell how all are stored, which may correct the station's step.
    pub(crate) fn new(files: ArrayFiles, each: usize, station: &mut Station) -> Result<Self> {
        let rows = Self { files, each, levels: None, factor: None };
        station.conditions().check(rows.count(), station.users())?;
        let sample = rows.sample()?;
        let (levels, note) = station.detect(&sample)?;
        let (factor, on_unit) = station.detect_unit(&sample)?.unzip();
        console::advise(note.iter().chain(&on_unit));
        Ok(Self { levels, factor, ..rows })
    }

    /// The first rows.
    pub(crate) fn sample(&self) -> Result<Samples> {
        Ok(self.read(0..stream::block_rows(4 * self.width()))?.into_samples())
    }
}

impl SampleSource for Decoded {
    fn count(&self) -> usize {
        self.files.count() / self.each
    }

    fn width(&self) -> usize {
        self.files.width() * self.each
    }

    fn read(
        &self,
        rows: std::ops::Range<usize>,
    ) -> qchest_core::Result<qchest_core::SampleView<'_>> {
        let stored = Joined { source: &self.files, each: self.each }.read(rows)?.into_samples();
        Ok(match (self.factor, &self.levels) {
            (Some(factor), _) => stored.scaled(factor)?.into(),
            (_, Some(levels)) => levels.decode(stored)?.into(),
            _ => stored.into(),
        })
    }
}
