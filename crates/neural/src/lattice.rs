//! Residual convolutions on a circular lattice, which give each cell a log-power.
//!
//! A block sees a cell, its two neighbours along each axis, the mean over the last axis and the mean over
//! the other two.

use qchest_core::Geometry;

use crate::shape::{CHANNELS, Shape};

/// The distance to the neighbours in each block.
pub(crate) const DILATIONS: [usize; 4] = [1, 2, 4, 1];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Lattice {
    /// Slowest first.
    pub(crate) axes: [usize; 3],
    /// The features of a cell.
    pub(crate) inputs: usize,
}

impl Lattice {
    /// The directions of a panel.
    pub(crate) fn of_panel(array: Geometry, inputs: usize) -> Self {
        Self { axes: [1, array.doubled().rows(), array.doubled().columns()], inputs }
    }

    #[cfg(feature = "train")]
    pub(crate) fn cells(self) -> usize {
        self.axes.iter().product()
    }

    /// The axes along which a cell has neighbours.
    pub(crate) fn long_axes(self) -> impl Iterator<Item = usize> {
        (0..3).filter(move |&axis| self.axes[axis] > 1)
    }

    /// The steps, up to whole turns, to the neighbour ahead and to the one behind.
    pub(crate) fn steps(self, axis: usize, dilation: usize) -> [usize; 2] {
        let length = self.axes[axis];
        [dilation % length, (length - dilation % length) % length]
    }

    /// A map into the channels; two for each block; and the map to the output. A block's first takes the cell,
    /// then the neighbours axis by axis, and then the two means.
    pub(crate) fn shapes(self) -> Vec<Shape> {
        let shape = |inputs, outputs| Shape { inputs, outputs };
        let seen = (3 + 2 * self.long_axes().count()) * CHANNELS;
        let block = [shape(seen, CHANNELS), shape(CHANNELS, CHANNELS)];
        [
            vec![shape(self.inputs, CHANNELS)],
            block.repeat(DILATIONS.len()),
            vec![shape(CHANNELS, 1)],
        ]
        .concat()
    }
}
