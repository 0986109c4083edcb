//! Keeping plans between slots.

/// The few values that were last asked for. What a caller gets must not depend on whether it was kept.
pub struct Recent<T, const KEPT: usize>(
    /// The newest is last.
    Vec<T>,
);

impl<T, const KEPT: usize> Default for Recent<T, KEPT> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T, const KEPT: usize> Recent<T, KEPT> {
    /// One that `fits`, or else a `new` one in the place of the oldest.
    pub fn get(&mut self, fits: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> &T {
        let value = self.0.iter().rposition(fits).map_or_else(new, |at| self.0.remove(at));
        self.0.drain(..(self.0.len() + 1).saturating_sub(KEPT));
        self.0.push_mut(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_unused_gives_way() {
        let (mut recent, mut made) = (Recent::<_, 2>::default(), Vec::new());
        for key in [1, 2, 1, 3, 1, 2] {
            assert_eq!(*recent.get(|&kept| kept == key, || *made.push_mut(key)), key);
        }
        assert_eq!(made, [1, 2, 3, 2]);
    }
}
