//! What all channel models offer.

use std::ops::Range;

use qchest_core::{
    Complex32, Geometry, Result, Samples, Seed,
    internal::{check, random},
};
use rayon::prelude::*;

/// A distribution of channels. Sample `t` of a seed is the same whatever else is drawn, and
/// whatever the thread count.
pub trait ChannelModel: Send + Sync {
    /// The array.
    fn geometry(&self) -> Geometry;

    /// The samples with these indices, drawn in parallel.
    fn generate_range(&self, indices: Range<usize>, seed: Seed) -> Result<Samples>;

    /// The first `count` samples.
    fn generate(&self, count: usize, seed: Seed) -> Result<Samples> {
        self.generate_range(0..count, seed)
    }
}

/// The random stream of one sample.
pub(crate) fn stream(seed: Seed, index: usize) -> random::Rng {
    random::rng(seed.child(index as u64))
}

/// Fills a batch in parallel, each row by `draw` from its own stream.
pub(crate) fn draw_rows(
    antennas: usize,
    indices: Range<usize>,
    seed: Seed,
    draw: impl Fn(&mut random::Rng, &mut [Complex32]) + Sync,
) -> Result<Samples> {
    check::memory("generating the channels", 8.0 * indices.len() as f64 * antennas as f64)?;
    let mut values = vec![Complex32::ZERO; indices.len() * antennas];
    (values.par_chunks_mut(antennas).zip(indices))
        .for_each(|(row, index)| draw(&mut stream(seed, index), row));
    Samples::new(values, antennas)
}
