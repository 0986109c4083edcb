//! Cache-line aligned storage for the SIMD kernels.

use std::ops::{Deref, DerefMut};

use super::narrow;
use crate::{Complex32, Complex64};

/// The f32 lanes of the widest vector, which is also one cache line.
pub const LANES: usize = 16;

/// `n` rounded up to whole vectors.
pub const fn padded(n: usize) -> usize {
    n.next_multiple_of(LANES)
}

/// A fixed-length `[f32]` that starts on a cache line.
#[derive(Debug)]
pub struct Buffer {
    storage: Vec<f32>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// `len` zeros.
    pub fn zeros(len: usize) -> Self {
        let storage = vec![0.0; len + LANES];
        let start = storage.as_ptr().align_offset(LANES * size_of::<f32>()).min(LANES);
        Self { storage, start, len }
    }

    /// The real matrix that takes a row x to the row x·M, where rows hold real and imaginary parts in
    /// turn. M has `inputs` × `outputs` entries, and the result's rows are padded.
    pub fn of_complex_map(
        inputs: usize,
        outputs: usize,
        entry: impl Fn(usize, usize) -> Complex64,
    ) -> Self {
        let stride = padded(2 * outputs);
        let mut table = Self::zeros(2 * inputs * stride);
        for (i, rows) in table.chunks_exact_mut(2 * stride).enumerate() {
            for j in 0..outputs {
                let Complex32 { re, im } = narrow(entry(i, j));
                rows[2 * j..][..2].copy_from_slice(&[re, im]);
                rows[stride + 2 * j..][..2].copy_from_slice(&[-im, re]);
            }
        }
        table
    }
}

impl Deref for Buffer {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.storage[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.storage[self.start..][..self.len]
    }
}
