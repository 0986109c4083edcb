//! How much of the pilots' energy lies where a prior expects none.

use qchest_core::internal::Table;

use super::{Elements, Inference};

/// The delays that together hold less than this share of the mean power are rare. A round figure, which only a
/// warning depends on.
const RARE_SHARE: f64 = 0.01;
/// A delay's power is that within so many steps, which is two samples: the fitted profile is spiky.
const NEAR_STEPS: usize = 4;

/// How the pilots' energy above the noise is spread.
#[derive(Debug, Clone, Copy, Default)]
pub struct Misfit {
    /// All of it.
    pub signal: f64,
    /// What lies outside the prior's delays, or at rare ones.
    pub stray: f64,
    /// The energy of noise and distortion on the same elements.
    pub noise: f64,
    /// The number of values that these are sums of.
    pub values: f64,
}

impl Inference<'_> {
    /// Adds what these elements show.
    pub(crate) fn add_misfit(&self, elements: &Elements, misfit: &mut Misfit) {
        let profile = self.prior.delays().profile();
        let near = |d: usize| {
            profile[d.saturating_sub(NEAR_STEPS)..profile.len().min(d + NEAR_STEPS + 1)]
                .iter()
                .sum::<f64>()
        };
        let with_weaker = |d: usize| {
            (0..profile.len())
                .filter(|&other| near(other) <= near(d))
                .map(|other| profile[other])
                .sum::<f64>()
        };
        let rare: Vec<usize> =
            (0..profile.len()).filter(|&d| with_weaker(d) < RARE_SHARE).collect();
        let excess = |values: &Table| {
            values.dot(values) - elements.noise * (values.rows() * values.columns()) as f32
        };
        for window in self.windows {
            let signal = excess(&elements.gather(&window.elements));
            let mut stray = signal;
            for group in &window.groups {
                let seen = group.dictionary.project(&elements.gather(&group.elements));
                stray -= excess(&seen);
                for (index, stream) in group.streams.iter().enumerate() {
                    let Some(shares) = &stream.shares else { continue };
                    for row in
                        self.periodogram(group, (index, shares), &seen).chunks_exact(shares.len())
                    {
                        stray += self.energy(
                            rare.iter().map(|&d| row[d] - elements.noise * shares[d].powi(2)).sum(),
                        );
                    }
                }
            }
            let values = (elements.antennas * window.elements.len()) as f64;
            misfit.signal += f64::from(signal);
            misfit.stray += f64::from(stray);
            misfit.noise += f64::from(elements.noise) * values;
            misfit.values += values;
        }
    }
}
