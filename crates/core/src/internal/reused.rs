//! Memory that serves one slot after another.

use std::ops::{Deref, DerefMut};

/// A list that keeps the items it has dropped, with all their memory. A new item is an old one, and holds what that held.
#[derive(Debug, Clone, Default)]
pub struct Reused<T> {
    items: Vec<T>,
    len: usize,
}

impl<T: Default> Reused<T> {
    /// Makes it so long.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) -> &mut [T] {
        if len > self.items.len() {
            self.items.resize_with(len, T::default);
        }
        self.len = len;
        &mut self.items[..len]
    }

    /// Adds so many items, and gives them.
    #[inline(always)]
    pub fn add(&mut self, count: usize) -> &mut [T] {
        let start = self.len;
        &mut self.resize(start + count)[start..]
    }

    /// Makes it empty, with room for so many.
    pub fn restart(&mut self, most: usize) {
        self.items.reserve(most.saturating_sub(self.items.len()));
        self.len = 0;
    }
}

impl<T> Deref for Reused<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.items[..self.len]
    }
}

impl<T> DerefMut for Reused<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items[..self.len]
    }
}

impl<T> FromIterator<T> for Reused<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items = Vec::from_iter(items);
        Self { len: items.len(), items }
    }
}

/// Replaces what a list holds, in its own memory.
#[inline(always)]
pub fn refill<T>(list: &mut Vec<T>, items: impl IntoIterator<Item = T>) -> &mut [T] {
    list.clear();
    list.extend(items);
    list
}

/// Makes a list empty, with room for so many.
pub fn restart<T>(list: &mut Vec<T>, most: usize) {
    list.clear();
    list.reserve(most);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_item_comes_back_with_its_memory() {
        let mut rows = Reused::<Vec<u8>>::default();
        rows.add(2)[1].push(7);
        rows.restart(0);
        assert!(rows.is_empty());
        assert_eq!(rows.resize(3), [vec![], vec![7], vec![]]);
    }
}
