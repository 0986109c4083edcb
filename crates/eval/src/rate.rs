//! The use-and-then-forget rate bound with maximum-ratio combining (`eq:rate`).
//!
//! The paper's combiner is g = ĥ/‖ĥ‖². An estimate near zero, as a good estimator gives in a deep fade, then amplifies
//! the noise without limit, and one such row decides the bound. So the combiner here is ĥ/max(‖ĥ‖², ε). Every floor ε
//! gives a true bound, and the best one counts.

use std::collections::BTreeMap;

use qchest_core::Complex64;

/// Floors are tried in so many steps for each doubling. Finer ones change a rate by under 0.01 bit/s/Hz.
const FLOORS_PER_OCTAVE: f64 = 2.0;

/// Sums over rows of the signal gᴴh, and of the power of all that g puts out.
#[derive(Debug, Clone, Copy, Default)]
struct Sums {
    signal: Complex64,
    power: f64,
}

impl Sums {
    /// Adds those of combiners that are `scale` times the `other`'s.
    fn add(&mut self, other: Self, scale: f64) {
        self.signal += other.signal * scale;
        self.power += other.power * scale * scale;
    }
}

/// The bound, in constant memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct RateBound {
    rows: f64,
    /// By the highest floor below ‖ĥ‖²: the sums for g = ĥ, and for g = ĥ/‖ĥ‖².
    classes: BTreeMap<i32, [Sums; 2]>,
}

impl RateBound {
    /// Adds a row whose estimate has this `energy`, and as a combiner puts out this `signal` and so much `noise`.
    pub(crate) fn add(&mut self, energy: f64, signal: Complex64, noise: f64) {
        self.rows += 1.0;
        // A zero estimate combines nothing.
        if energy > 1e-100 {
            let row = Sums { signal, power: signal.norm_sqr() + noise };
            let [plain, normalised] =
                self.classes.entry((FLOORS_PER_OCTAVE * energy.log2()).floor() as i32).or_default();
            plain.add(row, 1.0);
            normalised.add(row, energy.recip());
        }
    }

    /// Bits per channel use.
    pub(crate) fn rate(&self) -> f64 {
        let with_floor = |&lowest: &i32| {
            let (mut total, floor) =
                (Sums::default(), (f64::from(lowest) / FLOORS_PER_OCTAVE).exp2());
            self.classes
                .range(..lowest)
                .for_each(|(_, [plain, _])| total.add(*plain, floor.recip()));
            self.classes
                .range(lowest..)
                .for_each(|(_, [_, normalised])| total.add(*normalised, 1.0));
            let useful = total.signal.norm_sqr() / self.rows;
            (1.0 + useful / (total.power - useful).max(1e-15 * total.power)).log2()
        };
        self.classes.keys().map(with_floor).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_estimate_near_zero_does_not_decide_the_rate() {
        // Channels of energy 8 in noise of 0.1, of which 999 are known and one is missed.
        let mut bound = RateBound::default();
        (0..999).for_each(|_| bound.add(8.0, 8.0.into(), 0.8));
        bound.add(8e-12, 8e-6.into(), 8e-13);
        let expected = (1.0 + 0.999f64 / (0.001 + 0.1 / 8.0)).log2();
        assert!((bound.rate() - expected).abs() < 1e-3, "{}", bound.rate());
    }
}
