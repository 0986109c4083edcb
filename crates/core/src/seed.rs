//! Seeds that split into independent streams.

/// The root of a tree of random streams.
///
/// Parallel work takes one stream per sample, so results do not depend on the thread count.
///
/// ```
/// use qchest_core::Seed;
///
/// let seed = Seed::new(7);
/// assert_eq!(seed.named("noise").child(3), Seed::new(7).named("noise").child(3));
/// assert_ne!(seed.named("noise"), seed.named("channels"));
/// ```
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Seed(u64);

impl Seed {
    /// The seed with this value.
    pub const fn new(value: u64) -> Self {
        Self(value)
    }

    /// The seed's value.
    pub const fn value(self) -> u64 {
        self.0
    }

    /// An independent seed for the item with this index.
    pub fn child(self, index: u64) -> Self {
        Self(mix(mix(self.0).wrapping_add(index)))
    }

    /// An independent seed for the named purpose.
    pub fn named(self, purpose: &str) -> Self {
        purpose.bytes().fold(self.child(u64::MAX), |seed, byte| seed.child(byte.into()))
    }
}

/// The SplitMix64 bijection (Steele, Lea and Flood, 2014).
fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_of_neighbouring_seeds_do_not_overlap() {
        let all: std::collections::HashSet<_> =
            (0..100).flat_map(|s| (0..100).map(move |i| Seed::new(s).child(i))).collect();
        assert_eq!(all.len(), 10_000);
        assert_ne!(Seed::new(0).named("train"), Seed::new(0).named("test"));
    }
}
