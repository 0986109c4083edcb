//! Rows that are left out of a data set.

use std::ops::Range;

use crate::Complex32;

/// Maps the numbers of the rows that are kept to their places among all.
#[derive(Debug, Clone, Default)]
pub struct Gaps {
    /// For each row that is left out, the number of kept rows before it.
    before: Vec<usize>,
}

impl Gaps {
    /// Leaves out the row at this place, which is after all earlier ones.
    pub fn push(&mut self, place: usize) {
        self.before.push(place - self.before.len());
    }

    /// The number of rows that are left out.
    pub fn count(&self) -> usize {
        self.before.len()
    }

    fn place(&self, row: usize) -> usize {
        row + self.before.partition_point(|&gap| gap <= row)
    }

    /// These kept rows, from `stored`, which reads a range of places.
    pub fn read<E>(
        &self,
        rows: Range<usize>,
        width: usize,
        stored: impl Fn(Range<usize>) -> Result<Vec<Complex32>, E>,
    ) -> Result<Vec<Complex32>, E> {
        let mut values = Vec::new();
        let mut row = rows.start;
        while row < rows.end {
            let first = self.place(row);
            let end = self.place(rows.end - 1) + 1;
            if row == rows.start && end - first == rows.len() {
                return stored(first..end);
            }
            let end = end.min(first + super::stream::block_rows(width));
            let block = stored(first..end)?;
            while row < rows.end && self.place(row) < end {
                values.extend(&block[(self.place(row) - first) * width..][..width]);
                row += 1;
            }
        }
        Ok(values)
    }
}
