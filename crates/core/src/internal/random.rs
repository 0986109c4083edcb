//! Random numbers from a seed.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::{Complex64, Seed};

/// A generator whose output is the same on every platform.
pub type Rng = rand::rngs::Xoshiro256PlusPlus;

/// The stream of `seed`.
pub fn rng(seed: Seed) -> Rng {
    Rng::seed_from_u64(seed.value())
}

/// A draw from N(0, 1).
#[inline]
pub fn normal(rng: &mut Rng) -> f64 {
    rng.sample(StandardNormal)
}

/// A draw from the circular complex normal distribution of variance one.
#[inline]
pub fn complex_normal(rng: &mut Rng) -> Complex64 {
    Complex64::new(normal(rng), normal(rng)) * std::f64::consts::FRAC_1_SQRT_2
}
