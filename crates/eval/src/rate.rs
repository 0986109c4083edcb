//! The use-and-then-forget rate bound with maximum-ratio combining (`eq:rate`).
//!
//! The paper's combiner is g = ĥ/‖ĥ‖². An estimate near zero, as a good estimator gives in a deep fade, then amplifies
//! the noise without limit, and one such row decides the bound. So the combiner here is ĥ/max(‖ĥ‖², ε). Every floor ε
//! gives a true bound, and the best one counts.

use std::collections::BTreeMap;

use qchest_core::Complex64;

use crate::nmse::ERRORS_IN_A_MARGIN;

/// Floors are tried in so many steps for each doubling. Finer ones change a rate by under 0.01 bit/s/Hz.
const FLOORS_PER_OCTAVE: f64 = 2.0;
/// Rows are dealt out among so many groups, for the jackknife.
const GROUPS: usize = 32;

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
    rows: usize,
    /// By the highest floor below ‖ĥ‖², and by the group: the sums for g = ĥ, and for g = ĥ/‖ĥ‖².
    classes: BTreeMap<i32, [[Sums; 2]; GROUPS]>,
}

impl RateBound {
    /// Adds a row whose estimate has this `energy`, and as a combiner puts out this `signal` and so much `noise`.
    pub(crate) fn add(&mut self, energy: f64, signal: Complex64, noise: f64) {
        // A zero estimate combines nothing.
        if energy > 1e-100 {
            let row = Sums { signal, power: signal.norm_sqr() + noise };
            let class =
                self.classes.entry((FLOORS_PER_OCTAVE * energy.log2()).floor() as i32).or_default();
            let [plain, normalised] = &mut class[self.rows % GROUPS];
            plain.add(row, 1.0);
            normalised.add(row, energy.recip());
        }
        self.rows += 1;
    }

    /// Bits per channel use.
    pub(crate) fn rate(&self) -> f64 {
        self.best().0
    }

    /// Half the width of its 95 % confidence interval.
    pub(crate) fn margin(&self) -> f64 {
        let (floor, groups) = (self.best().1, GROUPS.min(self.rows));
        let rates = Vec::from_iter((0..groups).map(|group| self.with_floor(floor, Some(group))));
        let mean = rates.iter().sum::<f64>() / groups as f64;
        let squares: f64 = rates.iter().map(|rate| (rate - mean).powi(2)).sum();
        ERRORS_IN_A_MARGIN * (squares * (1.0 - (groups.max(1) as f64).recip())).sqrt()
    }

    /// The highest bound, with the class of its floor.
    fn best(&self) -> (f64, i32) {
        let bounds = self.classes.keys().map(|&lowest| (self.with_floor(lowest, None), lowest));
        bounds.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
    }

    /// The bound with the floor of the class `lowest`, perhaps without one group.
    fn with_floor(&self, lowest: i32, without: Option<usize>) -> f64 {
        let (mut total, floor) = (Sums::default(), (f64::from(lowest) / FLOORS_PER_OCTAVE).exp2());
        for (&class, groups) in &self.classes {
            for (_, [plain, normalised]) in
                groups.iter().enumerate().filter(|(group, _)| Some(*group) != without)
            {
                if class < lowest {
                    total.add(*plain, floor.recip())
                } else {
                    total.add(*normalised, 1.0)
                }
            }
        }
        let rows = self.rows - without.map_or(0, |group| (self.rows - group).div_ceil(GROUPS));
        let useful = total.signal.norm_sqr() / rows.max(1) as f64;
        (1.0 + useful / (total.power - useful).max(1e-15 * total.power).max(f64::MIN_POSITIVE))
            .log2()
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

    #[test]
    fn the_margin_is_the_spread_of_many_sets() {
        use qchest_core::{Seed, internal::random};
        let mut rng = random::rng(Seed::new(0));
        let bounds = [(); 200].map(|()| {
            let mut bound = RateBound::default();
            (0..500)
                .for_each(|_| bound.add(1.0, 1.0 + 0.3 * random::complex_normal(&mut rng), 0.05));
            bound
        });
        let mean = |of: &dyn Fn(&RateBound) -> f64| bounds.iter().map(of).sum::<f64>() / 200.0;
        let rate = mean(&RateBound::rate);
        let spread = ERRORS_IN_A_MARGIN * mean(&|bound| (bound.rate() - rate).powi(2)).sqrt();
        assert!((mean(&RateBound::margin) / spread - 1.0).abs() < 0.15);
    }
}
