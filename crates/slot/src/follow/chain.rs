//! A hidden Markov chain over the symbols, whose states lie on a circle.

use qchest_core::internal::{LANES, refill, restart, simd};

/// A state with a smaller probability leads nowhere.
const LEAST_CHANCE: f32 = 1e-7;

/// After a pause of more symbols than this, any state may follow.
const MOST_STEPS: usize = 4;

/// One way in which K states follow each other.
pub(super) struct Chain<const K: usize> {
    /// The chance of each step, twice around the circle: forwards, and backwards.
    steps: [[[f32; K]; 2]; 2],
}

impl<const K: usize> Chain<K> {
    /// From the odds of a step of each size, which is between −K/2 and K/2.
    pub(super) fn new(odds: impl Fn(f32) -> f32) -> Self {
        let mut steps: [f32; K] =
            std::array::from_fn(|step| odds(((step + K / 2) % K) as f32 - (K / 2) as f32));
        let total = simd::sum(&steps);
        simd::scale(&mut steps, total.recip());
        Self { steps: [[steps; 2], [std::array::from_fn(|step| steps[(K - step) % K]); 2]] }
    }

    /// The chances after so many steps in one `direction` from these.
    #[inline(always)]
    fn steps(&self, count: usize, direction: usize, mut chances: [f32; K]) -> [f32; K] {
        if count > MOST_STEPS {
            return [(K as f32).recip(); K];
        }
        for _ in 0..count {
            chances = self.step(direction, &chances);
        }
        chances
    }

    /// The chances after a step in one `direction` from these.
    #[inline(always)]
    fn step(&self, direction: usize, chances: &[f32; K]) -> [f32; K] {
        let (steps, mut next) = (self.steps[direction].as_flattened(), [0.0; K]);
        for (state, &chance) in chances.iter().enumerate().filter(|(_, own)| **own > LEAST_CHANCE) {
            next.iter_mut()
                .zip(&steps[K - state..][..K])
                .for_each(|(sum, step)| *sum += chance * step);
        }
        next
    }

    /// Runs through the symbols from the chances at the `start`, and gives the log of the evidence. `visit` gets each
    /// symbol's chances given those up to it.
    fn filter(
        &self,
        start: [f32; K],
        Symbols { likelihoods, gaps }: &Symbols<K>,
        mut visit: impl FnMut(&[f32; K]),
    ) -> f32 {
        simd::run(
            #[inline(always)]
            || {
                let (mut chances, mut log) = (start, 0.0);
                for (s, own) in likelihoods.iter().enumerate() {
                    log += simd::ln(weigh(&mut chances, own));
                    visit(&chances);
                    chances = self.steps(gaps.get(s).copied().unwrap_or(1), 0, chances);
                }
                log
            },
        )
    }

    /// Adds to `sums` each symbol's chances given all symbols, times a `weight`.
    fn add_posteriors(
        &self,
        start: [f32; K],
        symbols: &Symbols<K>,
        weight: f32,
        (sums, filtered): (&mut [[f32; K]], &mut Vec<[f32; K]>),
    ) {
        filtered.clear();
        self.filter(start, symbols, |chances| filtered.push(*chances));
        simd::run(
            #[inline(always)]
            || {
                let mut later = [1.0; K];
                for (s, (sums, mut chances)) in
                    sums.iter_mut().zip(filtered.iter().copied()).enumerate().rev()
                {
                    weigh(&mut chances, &later);
                    simd::add_scaled(sums, weight, &chances);
                    weigh(&mut later, &symbols.likelihoods[s]);
                    later = self.steps(
                        symbols.gaps.get(s.wrapping_sub(1)).copied().unwrap_or(1),
                        1,
                        later,
                    );
                }
            },
        );
    }
}

/// Multiplies chances by likelihoods, and takes out their sum.
#[inline(always)]
fn weigh<const K: usize>(chances: &mut [f32; K], likelihoods: &[f32; K]) -> f32 {
    chances.iter_mut().zip(likelihoods).for_each(|(chance, own)| *chance *= own);
    let total = simd::sum(chances).max(f32::MIN_POSITIVE);
    chances.iter_mut().for_each(|chance| *chance *= total.recip());
    total
}

/// What is known of the symbols.
#[derive(Default)]
pub(super) struct Symbols<const K: usize> {
    /// Of K states.
    pub(super) likelihoods: Vec<[f32; K]>,
    /// The steps from each to the next. Where none are given, there is one.
    pub(super) gaps: Vec<usize>,
}

/// Some symbols, and the memory for their chances.
#[derive(Default)]
pub(super) struct States<const K: usize> {
    pub(super) symbols: Symbols<K>,
    weights: Vec<f32>,
    filtered: Vec<[f32; K]>,
    sums: Vec<[f32; K]>,
}

impl<const K: usize> States<K> {
    /// Makes room for so many symbols and chains.
    pub(super) fn reserve(&mut self, symbols: usize, chains: usize) {
        restart(&mut self.symbols.gaps, symbols);
        [&mut self.symbols.likelihoods, &mut self.filtered, &mut self.sums]
            .into_iter()
            .for_each(|own| restart(own, symbols));
        restart(&mut self.weights, chains + LANES);
    }

    /// Each symbol's chances under several chains, each with the log of its prior. One more account, which is no chain, has the log
    /// `other` for its prior and its evidence; its chance is given too, and the chances lack that much.
    pub(super) fn posteriors(
        &mut self,
        chains: &[(Chain<K>, f32)],
        start: [f32; K],
        other: f32,
    ) -> (&[[f32; K]], f32) {
        let Self { symbols, weights, filtered, sums } = self;
        refill(
            weights,
            chains
                .iter()
                .map(|(chain, prior)| prior + chain.filter(start, symbols, |_| {}))
                .chain([other]),
        );
        weights.resize(weights.len().next_multiple_of(LANES), f32::MIN);
        simd::softmax(weights);
        refill(sums, std::iter::repeat_n([0.0; K], symbols.likelihoods.len()));
        for ((chain, _), &weight) in
            chains.iter().zip(weights.iter()).filter(|(_, own)| **own > LEAST_CHANCE.sqrt())
        {
            chain.add_posteriors(start, symbols, weight, (sums, filtered));
        }
        let (rest, steady) = (simd::sum(&sums[0]), weights[chains.len()]);
        sums.iter_mut().for_each(|own| _ = simd::scale(own, (rest + steady).recip()));
        (sums, steady / (rest + steady))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_posteriors_are_those_of_all_paths_counted_out() {
        const K: usize = 16;
        let odds = |step: f32| (-0.3 * (step - 1.0).powi(2)).exp() + 0.01;
        let likelihoods = [0.7, 1.9, 2.3]
            .map(|rate| std::array::from_fn(|state| 1.1 + f32::sin(rate * state as f32)));
        let mut states = States::default();
        states.symbols.likelihoods = likelihoods.into();
        let (found, _) = states.posteriors(&[(Chain::<K>::new(odds), 0.0)], [1.0; K], f32::MIN);

        let step =
            |from: usize, to: usize| odds(((to + K + K / 2 - from) % K) as f32 - (K / 2) as f32);
        let mut sums = [[0.0; K]; 3];
        for path in (0..K * K * K).map(|index| [index % K, index / K % K, index / K / K]) {
            let seen: f32 = (0..3).map(|s| likelihoods[s][path[s]]).product();
            (0..3).for_each(|s| {
                sums[s][path[s]] += seen * step(path[0], path[1]) * step(path[1], path[2])
            });
        }
        let total: f32 = sums[0].iter().sum();
        for (found, sum) in found.as_flattened().iter().zip(sums.as_flattened()) {
            assert!((found - sum / total).abs() < 1e-4, "{found} against {}", sum / total);
        }
    }
}
