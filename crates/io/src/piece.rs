//! Reading rows of samples from one array in any layout.

use qchest_core::Complex32;

use crate::{
    ErrorKind, Parts, Selection, Variable,
    error::Outcome,
    layout::{self, Layout},
    values::{self, Values},
};

/// Values gathered at a time.
const BLOCK: usize = 1 << 18;

/// An axis: its length, and its stride in storage.
type Axis = (usize, usize);

#[derive(Debug)]
pub(crate) struct Piece {
    values: Values,
    sample_axes: Vec<Axis>,
    /// The place of each entry, relative to its sample.
    entries: Vec<usize>,
    /// The distance from a real to an imaginary part, where the array is real.
    parts: Option<usize>,
    /// Whether the stored order is already the wanted one.
    in_order: bool,
    polar: bool,
    q_first: bool,
}

impl Piece {
    pub(crate) fn new(
        variable: &Variable,
        layout: &Layout,
        selection: &Selection,
    ) -> Outcome<Self> {
        let strides = variable.strides();
        let axes = |list: &[usize]| -> Vec<Axis> {
            list.iter().map(|&a| (variable.shape[a], strides[a])).collect()
        };
        let (sample_axes, mut row_axes) = (axes(&layout.samples), axes(&layout.row.axes()));
        let mut parts = layout.parts.map(|axis| strides[axis]);
        if let Some((len, stride)) = row_axes.last_mut().filter(|_| layout::shares_axis(selection))
        {
            *len /= 2;
            if selection.parts == Some(Parts::Halves) {
                parts = Some(*len * *stride);
            } else {
                parts = Some(*stride);
                *stride *= 2;
            }
        }
        if selection.column_major && !layout.row.is_grid() {
            let array = selection.array.filter(|array| !array.is_linear()).ok_or_else(|| {
                ErrorKind::Mismatch(
                    "column-major order is that of a planar array; give array=ROWSxCOLUMNS".into(),
                )
            })?;
            if let Some((len, stride)) = row_axes.pop() {
                let pilots = (len / array.antennas(), array.antennas() * stride);
                row_axes.extend([
                    pilots,
                    (array.rows(), stride),
                    (array.columns(), array.rows() * stride),
                ]);
            }
        }
        let long = sample_axes.iter().chain(&row_axes).filter(|axis| axis.0 > 1);
        Ok(Self {
            values: variable.load()?,
            entries: (0..extent(&row_axes)).map(|index| place(&row_axes, index)).collect(),
            in_order: parts.is_none() && long.is_sorted_by(|a, b| a.1 > b.1),
            parts,
            sample_axes,
            polar: selection.parts == Some(Parts::Polar),
            q_first: selection.q_first,
        })
    }

    pub(crate) fn count(&self) -> usize {
        extent(&self.sample_axes)
    }

    /// The length of the fastest of several sample axes.
    pub(crate) fn group(&self) -> Option<usize> {
        self.sample_axes.get(1..)?.last().map(|axis| axis.0)
    }

    pub(crate) fn width(&self) -> usize {
        self.entries.len()
    }

    /// Fills `out` with the rows from `first` on.
    pub(crate) fn read(&self, first: usize, out: &mut [Complex32]) -> Outcome<()> {
        let rows = BLOCK.div_ceil(self.width());
        for (block, first) in out.chunks_mut(rows * self.width()).zip((first..).step_by(rows)) {
            match self.in_order {
                true => self.values.read(first * self.width(), block)?,
                false => self.gather(first, block)?,
            }
        }
        if self.q_first {
            out.iter_mut().for_each(|x| *x = Complex32::new(x.im, x.re));
        }
        if self.polar { values::from_polar(out) } else { Ok(()) }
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
pub(crate) fn place(axes: &[Axis], index: usize) -> usize {
    axes.iter()
        .rev()
        .fold((0, index), |(place, rest), &(len, stride)| (place + rest % len * stride, rest / len))
        .0
}
