//! Expectation propagation on the components that matter to an observation.

use qchest_core::Complex32;
use qchest_quant::internal::{Average, Ep, Link, LowRank};

/// Components refined per observation, at most.
const MOST_REFINED: usize = 4;
/// A component with less responsibility keeps its linear estimate.
const LEAST_RESPONSIBILITY: f32 = 1e-3;

/// One component's result.
struct Refined {
    log_weight: f32,
    variance: f32,
}

/// Replaces the leading components' linear estimates by EP's. Their joint responsibility is shared
/// out again by EP's evidence, which sees the quantizer cells that the Gaussian approximation
/// blurs.
pub(super) struct Refiner<'a> {
    priors: &'a [LowRank],
    log_weights: &'a [f32],
    antennas: usize,
    most: usize,
    least: f32,
    ep: Ep<'a>,
    candidates: Vec<(usize, f32)>,
    refined: Vec<Refined>,
    means: Vec<Complex32>,
}

impl<'a> Refiner<'a> {
    pub(super) fn new(
        link: &'a Link,
        antennas: usize,
        priors: &'a [LowRank],
        log_weights: &'a [f32],
    ) -> Self {
        let (most, least) = if link.config.skip_below == 0.0 {
            (priors.len(), 0.0)
        } else if link.receiver.quantizer().keeps_only_signs() {
            // Of signs the Gaussian approximation is far too sure, so any weight makes a candidate.
            (MOST_REFINED, f32::MIN_POSITIVE)
        } else {
            (MOST_REFINED, LEAST_RESPONSIBILITY)
        };
        Self {
            priors,
            log_weights,
            antennas,
            most,
            least,
            ep: Ep::new(link, antennas),
            candidates: Vec::with_capacity(priors.len()),
            refined: Vec::with_capacity(most),
            means: vec![Complex32::ZERO; most * antennas],
        }
    }

    /// Takes an observation's refined components into the running mean `estimate`, and zeroes their
    /// weights.
    pub(super) fn take_over(
        &mut self,
        observation: &[Complex32],
        weights: &mut [f32],
        estimate: &mut [Complex32],
        average: &mut Average,
    ) {
        let share = self.refine(observation, &mut weights[..self.priors.len()]);
        let top = self.refined.iter().fold(f32::MIN, |top, r| top.max(r.log_weight));
        let total: f32 = self.refined.iter().map(|r| (r.log_weight - top).exp()).sum();
        for (refined, mean) in self.refined.iter().zip(self.means.chunks_exact_mut(self.antennas)) {
            let weight = share * (refined.log_weight - top).exp() / total;
            if weight.is_normal() {
                let [estimate, mean] = [&mut *estimate, mean].map(bytemuck::cast_slice_mut);
                average.add(estimate, mean, weight, refined.variance);
            }
        }
    }

    /// Runs EP on one observation's leading components. Returns the weight taken from them.
    fn refine(&mut self, observation: &[Complex32], weights: &mut [f32]) -> f32 {
        self.candidates.clear();
        let enough =
            weights.iter().copied().enumerate().filter(|&(_, weight)| weight >= self.least);
        self.candidates.extend(enough);
        self.candidates.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        self.candidates.truncate(self.most);
        self.refined.clear();
        self.ep.observe(observation);
        let mut share = 0.0;
        for &(k, weight) in &self.candidates {
            let mean = &mut self.means[self.refined.len() * self.antennas..][..self.antennas];
            let Some(variance) = self.ep.refine(&self.priors[k], mean) else { continue };
            let alone = self.candidates.len() == 1;
            let log_weight = if alone {
                0.0
            } else {
                self.log_weights[k] + self.ep.log_evidence(&self.priors[k])
            };
            if log_weight.is_finite() {
                self.refined.push(Refined { log_weight, variance });
                share += weight;
                weights[k] = 0.0;
            }
        }
        share
    }
}
