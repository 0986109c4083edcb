//! Expectation propagation on the components that matter to an observation.

use qchest_core::Complex32;
use qchest_quant::internal::{Average, Ep, Linearization, Link, LowRank, PowerEvidence};

// Together these cost under 0.05 dB against refining every component, on simulated cells from 1 to 4 bits.
/// Components refined per observation, at most.
const MOST_REFINED: usize = 16;
/// A component matters while its weight is within so many nats of the largest.
const MATTERS_WITHIN_NATS: f32 = 5.0;
/// One that is further behind than this under the sites of another is not iterated on.
const ITERATED_WITHIN_NATS: f32 = 2.0;
/// After so many in a row that do not matter, the rest keep their linear estimates.
const MOST_IN_VAIN: usize = 2;
/// The extra reach in nats where the noise is all distortion.
const MOST_REACH_NATS: f32 = 40.0;

/// By how many nats more than usual a component's linear weight may fall short, and EP's evidence still find that it
/// matters. The Gaussian approximation is the surer of itself, the more of the noise is distortion. That is worst for
/// the `strongest` rows.
pub(super) fn extra_reach(link: &Link, strongest: f64) -> f32 {
    let (quantizer, noise) = (link.receiver.quantizer(), link.receiver.noise_variance());
    if quantizer.keeps_only_signs() {
        return MOST_REACH_NATS;
    }
    let with_distortion = Linearization::new(quantizer, strongest + noise).effective_noise(noise);
    (MATTERS_WITHIN_NATS * ((with_distortion / noise).sqrt() as f32 - 1.0)).min(MOST_REACH_NATS)
}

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
    has_shortcuts: bool,
    levels: Option<&'a PowerEvidence>,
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
        (extra_reach, levels): (f32, Option<&'a PowerEvidence>),
    ) -> Self {
        let has_shortcuts = link.config.skip_below > 0.0;
        let (most, least) = if has_shortcuts {
            (MOST_REFINED, (-MATTERS_WITHIN_NATS - extra_reach).exp())
        } else {
            (priors.len(), 0.0)
        };
        Self {
            priors,
            log_weights,
            antennas,
            most,
            least,
            has_shortcuts,
            levels,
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
        // Under path loss the few rows that overload hold most of the error, so all their candidates are followed up.
        let is_hasty = self.has_shortcuts
            && self.levels.and_then(|levels| levels.overload(observation)).is_none();
        let lead = if is_hasty { ITERATED_WITHIN_NATS } else { f32::INFINITY };
        let (mut share, mut best, mut idle) = (0.0, f32::MIN, 0);
        for &(k, weight) in &self.candidates {
            if is_hasty && idle >= MOST_IN_VAIN && weight < (-MATTERS_WITHIN_NATS).exp() {
                break;
            }
            let mean = &mut self.means[self.refined.len() * self.antennas..][..self.antennas];
            let found = match self.candidates.len() {
                1 => self.ep.refine(&self.priors[k], mean).map(|variance| (variance, 0.0)),
                _ => self.ep.weigh(&self.priors[k], best - lead - self.log_weights[k], mean),
            };
            let Some((variance, evidence)) = found else { continue };
            let log_weight = self.log_weights[k] + evidence;
            if log_weight.is_finite() {
                self.refined.push(Refined { log_weight, variance });
                share += weight;
                weights[k] = 0.0;
                best = best.max(log_weight);
                idle = if log_weight < best - MATTERS_WITHIN_NATS { idle + 1 } else { 0 };
            }
        }
        share
    }
}
