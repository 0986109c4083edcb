//! Which rows are held out. It follows from a row's index alone, so every chunk knows its own.
//!
//! Neighbouring rows of a measurement are often nearly the same, so rows are held out in blocks. The
//! blocks are spread over the whole set, since it may be sorted.

use std::ops::Range;

use qchest_core::Seed;
use qchest_quant::internal::Probes;

const BLOCKS: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Role {
    Training,
    /// Chooses the regularisation.
    Validation,
    /// Kept in the model, and used for nothing in the fit.
    Probe,
}

pub(super) struct Split {
    blocks: usize,
    /// Rows in a block.
    length: usize,
    /// Each block lies in a stretch of this many rows.
    stretch: usize,
    seed: Seed,
}

impl Split {
    /// Holds out an eighth of `rows`, or up to a quarter of a very small set, but at most `spare`.
    pub(super) fn new(rows: usize, spare: usize, seed: Seed) -> Self {
        let held = (rows / 8).max(BLOCKS.min(rows / 4)).min(2 * Probes::MOST).min(spare);
        let length = held.div_ceil(BLOCKS).max(1);
        let blocks = if held < 4 { 0 } else { held / length };
        Self {
            blocks,
            length,
            stretch: (rows / blocks.max(1)).max(1),
            seed: seed.named("held out"),
        }
    }

    /// The rows of a block.
    fn block(&self, block: usize) -> Range<usize> {
        let places = (self.stretch - self.length + 1) as u64;
        let start =
            block * self.stretch + (self.seed.child(block as u64).value() % places) as usize;
        start..start + self.length
    }

    /// The blocks that may reach into these rows.
    pub(super) fn held_out(&self, rows: &Range<usize>) -> Vec<Range<usize>> {
        (rows.start / self.stretch..self.blocks.min(rows.end.div_ceil(self.stretch)))
            .map(|block| self.block(block))
            .collect()
    }

    pub(super) fn role(&self, row: usize) -> Role {
        let block = row / self.stretch;
        if block >= self.blocks {
            return Role::Training;
        }
        let Range { start, end } = self.block(block);
        if !(start..end).contains(&row) {
            Role::Training
        } else if (block + row - start).is_multiple_of(2) {
            Role::Validation
        } else {
            Role::Probe
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_are_held_out_from_every_part() {
        for (rows, each) in [(20, 2), (100, 12), (1000, 62), (100_000, 256)] {
            let split = Split::new(rows, rows, Seed::new(1));
            let count = |role, end| (0..end).filter(|&row| split.role(row) == role).count();
            assert_eq!(count(Role::Probe, rows), each);
            assert!(count(Role::Validation, rows).abs_diff(each) <= 1);
            assert!(count(Role::Probe, rows / 2).abs_diff(each / 2) <= 1 + each / 10);
        }
    }
}
