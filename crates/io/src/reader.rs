//! Reading rows of samples from an array in any layout.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use qchest_core::{Complex32, Samples, internal::check};

use crate::{
    Result, Variable,
    error::{Outcome, at},
    layout::Layout,
    values::Values,
};

/// Values gathered at a time.
const BLOCK: usize = 1 << 18;

/// An axis: its length, and its stride in storage.
type Axis = (usize, usize);

/// The samples of one variable. Uncompressed NumPy and MATLAB v5 data stays on disk until asked
/// for, so any range of it is read in constant memory.
#[derive(Debug)]
pub struct SampleReader {
    path: PathBuf,
    values: Values,
    sample_axes: Vec<Axis>,
    /// The place of each entry, relative to its sample.
    entries: Vec<usize>,
    /// The distance from a real to an imaginary part, where they are on an axis.
    parts: Option<usize>,
    /// Whether the stored order is already the wanted one.
    in_order: bool,
    assumptions: Vec<String>,
}

impl SampleReader {
    pub(crate) fn new(
        path: &Path,
        variable: &Variable,
        layout: &Layout,
        assumptions: Vec<String>,
    ) -> Outcome<Self> {
        let strides = variable.strides();
        let axes = |list: &[usize]| -> Vec<Axis> {
            list.iter().map(|&a| (variable.shape[a], strides[a])).collect()
        };
        let (sample_axes, row_axes) = (axes(&layout.samples), axes(&layout.row.axes()));
        let long = sample_axes.iter().chain(&row_axes).filter(|axis| axis.0 > 1);
        Ok(Self {
            path: path.into(),
            values: variable.load()?,
            entries: (0..extent(&row_axes)).map(|index| place(&row_axes, index)).collect(),
            parts: layout.parts.map(|axis| strides[axis]),
            in_order: layout.parts.is_none() && long.is_sorted_by(|a, b| a.1 > b.1),
            sample_axes,
            assumptions,
        })
    }

    /// The number of samples.
    pub fn count(&self) -> usize {
        extent(&self.sample_axes)
    }

    /// The number of entries in a sample.
    pub fn width(&self) -> usize {
        self.entries.len()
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
        let (rows, width) = (rows.start..rows.end.min(self.count()), self.width());
        at(&self.path, || {
            check::memory("reading the samples", 8.0 * rows.len() as f64 * width as f64)?;
            let mut values = bytemuck::zeroed_vec(rows.len() * width);
            let block_rows = BLOCK.div_ceil(width);
            for (block, first) in
                values.chunks_mut(block_rows * width).zip(rows.clone().step_by(block_rows))
            {
                match self.in_order {
                    true => self.values.read(first * width, block)?,
                    false => self.gather(first, block)?,
                }
            }
            Samples::new(values, width).map_err(|mut error| {
                if let qchest_core::Error::NotFinite { sample, .. } = &mut error {
                    *sample += rows.start;
                }
                error.into()
            })
        })
    }

    /// Fills `out` with the rows from `first` on, reading each dense stretch of storage once.
    fn gather(&self, first: usize, out: &mut [Complex32]) -> Outcome<()> {
        let width = self.width();
        // Pairs of a place in storage and a place among the real numbers of `out`.
        let real = self.entries.iter().enumerate().map(|(entry, &place)| (place, 2 * entry));
        let imaginary = real.clone().filter_map(|(from, to)| Some((from + self.parts?, to + 1)));
        let mut entries: Vec<_> = real.chain(imaginary).collect();
        let mut rows: Vec<_> = (0..out.len() / width)
            .map(|row| (place(&self.sample_axes, first + row), 2 * row * width))
            .collect();
        entries.sort_unstable();
        rows.sort_unstable();
        let span = |run: &[(usize, usize)]| run[run.len() - 1].0 - run[0].0 + 1;
        let dense = span(&entries) + span(&rows) <= 8 * BLOCK;
        let (out, mut buffer) = (bytemuck::cast_slice_mut::<_, f32>(out), Vec::new());
        for entries in entries.chunk_by(|a, b| dense || b.0 - a.0 <= 2) {
            for rows in rows.chunk_by(|a, b| dense || b.0 - a.0 <= 2 * span(entries)) {
                let start = rows[0].0 + entries[0].0;
                buffer.resize(span(rows) + span(entries) - 1, Complex32::ZERO);
                self.values.read(start, &mut buffer)?;
                for (row, entry) in
                    rows.iter().flat_map(|row| entries.iter().map(move |entry| (row, entry)))
                {
                    let value = buffer[row.0 + entry.0 - start];
                    out[row.1 + entry.1] = value.re;
                    if self.parts.is_none() {
                        out[row.1 + entry.1 + 1] = value.im;
                    }
                }
            }
        }
        Ok(())
    }
}

fn extent(axes: &[Axis]) -> usize {
    axes.iter().map(|axis| axis.0).product()
}

/// The place in storage of the item with this index, counted with the last axis fastest.
fn place(axes: &[Axis], index: usize) -> usize {
    axes.iter()
        .rev()
        .fold((0, index), |(place, rest), &(len, stride)| (place + rest % len * stride, rest / len))
        .0
}
