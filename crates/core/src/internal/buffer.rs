//! Cache-line aligned storage for the SIMD kernels.

use std::ops::{Deref, DerefMut};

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
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        let mut storage = Vec::<f32>::with_capacity(self.len + LANES);
        let start = storage.as_ptr().align_offset(LANES * size_of::<f32>()).min(LANES);
        storage.resize(start, 0.0);
        storage.extend_from_slice(self);
        Self { storage, start, len: self.len }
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
