//! The lesson of the network whose weights serve any array.

use qchest_core::{Complex32, Result, Samples, Seed, internal::transpose};
use qchest_wideband::Array;

use super::{
    denoising::Example,
    descent::{Lesson, Stage},
    source::Buffer,
};
use crate::wideband::built_in;

/// Makes the example of a row.
pub(super) type Draw<'a> = &'a (dyn Fn(usize, Seed) -> Result<(Array, Example)> + Sync);

pub(super) struct AnyArray<'a> {
    pub(super) draw: Draw<'a>,
    /// Hears of each epoch's end.
    pub(super) reached: &'a (dyn Fn(&Stage) -> Result<()> + Sync),
}

/// So many rows, which only number the examples.
pub(super) fn numbers(count: usize) -> Result<Samples> {
    Samples::new(vec![Complex32::ONE; count], 1)
}

impl<'s> Lesson<'s> for AnyArray<'_> {
    type Shard = (Array, Example);

    fn shard_rows(&self, _: bool) -> usize {
        1
    }

    fn shard(&self, buffer: &Buffer<'s>, rows: &[usize], seed: Seed) -> Result<Self::Shard> {
        let row = buffer.origins[rows[0]].0;
        (self.draw)(row, seed.child(row as u64))
    }

    fn loss(
        &self,
        stored: &[f32],
        (array, example): &Self::Shard,
        with_gradient: bool,
    ) -> Result<(f64, Vec<f32>)> {
        let products = example.products();
        let lattice = built_in::lattice(*array, products.columns());
        let planes = built_in::features(*array, &products, &example.loudness(), 1.0);
        let (cells, mut features) = (planes.len() / lattice.inputs, planes.clone());
        transpose((&planes, cells), (&mut features, lattice.inputs), [lattice.inputs, cells]);
        let (loss, own) =
            example.loss((lattice, &built_in::unfold(lattice, stored)), features, with_gradient)?;
        let mut gradient = vec![0.0; stored.len()];
        for (first, to, factor) in built_in::ties(lattice) {
            gradient[to]
                .iter_mut()
                .zip(own.iter().skip(first))
                .for_each(|(sum, slope)| *sum += factor * slope);
        }
        Ok((loss, gradient))
    }

    fn reached(&self, stage: &Stage) -> Result<()> {
        (self.reached)(stage)
    }
}
