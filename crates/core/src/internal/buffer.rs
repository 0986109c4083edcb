//! Cache-line aligned storage for the SIMD kernels.

use std::{
    cell::RefCell,
    ops::{Deref, DerefMut},
};

/// A thread keeps the storage of dropped buffers of at least so many values, up to so many in all. An allocator that gives freed
/// memory back to the system at once would otherwise make a slot take twice as long.
const LEAST_KEPT: usize = 1 << 12;
const MOST_KEPT: usize = 1 << 23;

thread_local!(static KEPT: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) });

/// Kept storage for so many values that is not far too large, or else none.
fn kept(len: usize) -> Option<Vec<f32>> {
    let take = |kept: &RefCell<Vec<Vec<f32>>>| {
        let mut kept = kept.borrow_mut();
        let at = kept.iter().rposition(|own| (len..2 * len).contains(&own.capacity()))?;
        Some(kept.remove(at))
    };
    KEPT.try_with(|all| (len >= LEAST_KEPT).then(|| take(all))).ok()??
}

/// The f32 lanes of the widest vector, which is also one cache line.
pub const LANES: usize = 16;

/// `n` rounded up to whole vectors.
pub const fn padded(n: usize) -> usize {
    n.next_multiple_of(LANES)
}

/// A fixed-length `[f32]` that starts on a cache line.
#[derive(Debug, Default)]
pub struct Buffer {
    storage: Vec<f32>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// `len` zeros.
    pub fn zeros(len: usize) -> Self {
        let storage = kept(len + LANES).map_or_else(
            || vec![0.0; len + LANES],
            |mut storage| {
                storage.resize(len + LANES, 0.0);
                storage
            },
        );
        let start = storage.as_ptr().align_offset(LANES * size_of::<f32>()).min(LANES);
        Self { storage, start, len }
    }

    /// Makes it `len` zeros, in its own memory if that is enough.
    pub fn reset(&mut self, len: usize) {
        if self.start + len > self.storage.len() {
            *self = Self::zeros(len);
        } else {
            self.len = len;
            self.fill(0.0);
        }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        let mut storage =
            kept(self.len + LANES).unwrap_or_else(|| Vec::with_capacity(self.len + LANES));
        let start = storage.as_ptr().align_offset(LANES * size_of::<f32>()).min(LANES);
        storage.resize(start, 0.0);
        storage.extend_from_slice(self);
        Self { storage, start, len: self.len }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if (LEAST_KEPT..MOST_KEPT / 4).contains(&self.storage.capacity()) {
            self.storage.clear();
            _ = KEPT.try_with(|kept| {
                let mut kept = kept.borrow_mut();
                kept.push(std::mem::take(&mut self.storage));
                while kept.iter().map(Vec::capacity).sum::<usize>() > MOST_KEPT {
                    kept.remove(0);
                }
            });
        }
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
