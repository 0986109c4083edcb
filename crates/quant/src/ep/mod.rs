//! Expectation propagation under one Gaussian prior.
//!
//! Each real number of an observation is a *site*: its true likelihood, the probability of its
//! quantizer cell, is stood in for by a Gaussian factor. A round fits every factor so that the
//! posterior has the moments which the true likelihood would give it, then redoes the posterior.
//! Every site keeps a variance of its own. The likelihoods are log-concave, so no site precision
//! is ever negative, which is what makes this form stable.

mod low_rank;
mod posterior;
pub(crate) mod truncated;

pub use low_rank::LowRank;
use posterior::{Pairs, Posterior, inner, times};
use qchest_core::{
    Complex32,
    internal::{LANES, narrow, simd},
};

use crate::{
    ep::truncated::{Cells, Truncated},
    receiver::link::Link,
};

/// Rounds, at most. With shortcuts, a row stops as soon as it has settled.
const MAX_ROUNDS: usize = 12;
/// The share of a new site that replaces the old one, after the first round. All sites move at once, and whole steps
/// overshoot.
const NEW_SITE_SHARE: f32 = 0.8;
/// Rounds stop once the mean's squared move is below this share of the posterior variance. Without shortcuts they all
/// run. With the next, this costs under 0.03 dB on simulated cells.
const SETTLED_MOVE: f32 = 0.002;
/// The posterior is factorised anew once the sites' precisions would change it by more than this, in the mean
/// square. Until then a round moves only the mean.
const STALE_CHANGE: f32 = 0.01;
/// A run that still moves by more than this share in its last round is not trusted. It is a safeguard, far above what
/// settling runs show.
const UNSETTLED_MOVE: f32 = 0.5;
/// Sites serve another prior only if the powers are within this factor, which parts power levels 5 dB apart. The site of
/// an outer cell holds the value near where the prior before had put it.
const MOST_WARM_POWER_RATIO: f32 = 2.0;

/// The Gaussian factors exp(shift·x − precision·x²/2) of [`LANES`] sites.
#[derive(Clone, Copy, Default)]
struct Sites {
    precision: [f32; LANES],
    shift: [f32; LANES],
}

/// Runs EP on one observation at a time. It allocates only when made.
pub struct Ep<'a> {
    link: &'a Link,
    antennas: usize,
    cells: Cells,
    /// In the order of the cells.
    sites: Vec<Sites>,
    /// What each site should be, and the posterior mean of what it sees.
    matched: Vec<(Sites, [f32; LANES])>,
    /// Whether the sites have settled on this observation under another prior, and so make a good start.
    is_warm: bool,
    /// Their part of the log evidence there.
    site_term: f32,
    /// That prior's power.
    warm_power: f32,
    posterior: Posterior,
    previous: Vec<Pairs>,
}

impl<'a> Ep<'a> {
    /// Sets up scratch memory. The receiver must quantize.
    pub fn new(link: &'a Link, antennas: usize) -> Self {
        let cells = Cells::new(link.receiver.quantizer(), antennas, link.pilots());
        let (sites, posterior) =
            (vec![Sites::default(); cells.low.len() / LANES], Posterior::new(antennas));
        let matched = vec![Default::default(); sites.len()];
        Self {
            link,
            antennas,
            cells,
            sites,
            matched,
            is_warm: false,
            site_term: 0.0,
            warm_power: 1.0,
            previous: posterior.marginals.clone(),
            posterior,
        }
    }

    /// Takes the observation for the following calls.
    pub fn observe(&mut self, observation: &[Complex32]) {
        self.cells.set(observation);
        self.is_warm = false;
    }

    /// Writes the posterior mean and returns the posterior variance per antenna. If the rounds do
    /// not settle, returns `None` and leaves `estimate` as it is.
    pub fn refine(&mut self, prior: &LowRank, estimate: &mut [Complex32]) -> Option<f32> {
        self.is_warm = false;
        self.settle(prior).then(|| self.write(estimate))
    }

    /// Like [`refine`](Self::refine), for one of several priors: also returns EP's approximation of ln P(r). It starts
    /// from the sites of the prior before, and goes no further if they put that below `negligible`.
    pub fn weigh(
        &mut self,
        prior: &LowRank,
        negligible: f32,
        estimate: &mut [Complex32],
    ) -> Option<(f32, f32)> {
        let ratio = prior.power / self.warm_power;
        self.is_warm &= ratio.max(ratio.recip()) < MOST_WARM_POWER_RATIO;
        if self.is_warm {
            let evidence = simd::run(
                #[inline(always)]
                || {
                    self.posterior.update(prior);
                    self.site_term + self.posterior.log_partition(prior.white)
                },
            );
            if evidence < negligible {
                return Some((self.write(estimate), evidence));
            }
        }
        let is_settled = self.settle(prior);
        self.warm_power = prior.power;
        self.is_warm = is_settled && self.link.config.skip_below > 0.0;
        if !is_settled {
            return None;
        }
        let evidence = simd::run(
            #[inline(always)]
            || {
                self.site_term = self.match_sites::<true>();
                self.site_term + self.posterior.log_partition(prior.white)
            },
        );
        Some((self.write(estimate), evidence))
    }

    /// Runs the rounds, and returns whether they have settled.
    fn settle(&mut self, prior: &LowRank) -> bool {
        let (moved, variance) = simd::run(
            #[inline(always)]
            || self.iterate(prior),
        );
        moved <= UNSETTLED_MOVE * variance && variance.is_finite()
    }

    /// Writes the posterior mean, and returns the variance per antenna.
    fn write(&self, estimate: &mut [Complex32]) -> f32 {
        let mut variance = 0.0;
        for (estimate, marginal) in estimate.chunks_mut(LANES).zip(&self.posterior.marginals) {
            for (i, h) in estimate.iter_mut().enumerate() {
                let ([re, im], covariance) = marginal.get(i);
                *h = Complex32::new(re, im);
                variance += covariance[0] + covariance[2];
            }
        }
        variance / self.antennas as f32
    }

    /// Returns the mean's last squared move and the total posterior variance.
    #[inline(always)]
    fn iterate(&mut self, prior: &LowRank) -> (f32, f32) {
        let has_shortcuts = self.link.config.skip_below > 0.0;
        if !self.is_warm {
            self.sites.fill(Sites::default());
            self.posterior.reset(prior);
        }
        let (mut moved, mut variance) = (0.0, 0.0);
        for round in 0..MAX_ROUNDS {
            self.previous.copy_from_slice(&self.posterior.marginals);
            let is_first = round == 0 && !self.is_warm;
            let staleness = self.match_sites::<false>();
            if has_shortcuts && !is_first && staleness < STALE_CHANGE {
                self.move_sites::<false>(1.0);
                self.posterior.update_means(prior);
            } else {
                self.move_sites::<true>(if is_first { 1.0 } else { NEW_SITE_SHARE });
                self.posterior.update(prior);
            }
            let (mut moves, mut variances) = ([0.0; LANES], [0.0; LANES]);
            for (v, (now, before)) in
                self.posterior.marginals.iter().zip(&self.previous).enumerate()
            {
                for i in 0..LANES {
                    let ((mean, covariance), old) = (now.get(i), before.get(i).0);
                    let step = [mean[0] - old[0], mean[1] - old[1]];
                    moves[i] += inner(step, step);
                    variances[i] += if v * LANES + i < self.antennas {
                        covariance[0] + covariance[2]
                    } else {
                        0.0
                    };
                }
            }
            (moved, variance) = (simd::sum(&moves), simd::sum(&variances));
            if moved <= SETTLED_MOVE * variance && has_shortcuts {
                break;
            }
        }
        (moved, variance)
    }

    /// A site of this run sees uᵀ(Re h, Im h): the real or the imaginary part of a·h.
    #[inline(always)]
    fn direction(link: &Link, run: usize) -> [f32; 2] {
        let a = narrow(link.receiver.pilots().symbols()[run / 2]);
        if run.is_multiple_of(2) { [a.re, -a.im] } else { [a.im, a.re] }
    }

    /// Finds each site's moment match. Returns the sites' part of the log `EVIDENCE` or, without that, about the mean
    /// squared share by which the matches would change the posterior's precision.
    #[inline(always)]
    fn match_sites<const EVIDENCE: bool>(&mut self) -> f32 {
        let noise = 0.5 * self.link.receiver.noise_variance() as f32;
        let vectors = self.previous.len();
        let (low, high) =
            (self.cells.low.as_chunks::<LANES>().0, self.cells.high.as_chunks::<LANES>().0);
        let [mut evidence, mut freedom, mut changes, mut squares] = [[0.0; LANES]; 4];
        for (at, out) in self.matched.iter_mut().enumerate() {
            let u = Self::direction(self.link, at / vectors);
            // Local copies tell the compiler that nothing aliases.
            let (low, high, site, marginal) =
                (low[at], high[at], self.sites[at], self.posterior.marginals[at % vectors]);
            let (mut matched, mut means) = (Sites::default(), [0.0; LANES]);
            for i in 0..LANES {
                let ((mean, covariance), precision, shift) =
                    (marginal.get(i), site.precision[i], site.shift[i]);
                let spread = inner(u, times(covariance, u)).max(0.0);
                means[i] = inner(u, mean);
                // The cavity: the marginal without this site.
                let kept = (1.0 - precision * spread).max(1e-4);
                let per_kept = kept.recip();
                let (mean, variance) = ((means[i] - spread * shift) * per_kept, spread * per_kept);
                let deviation = (variance + noise).sqrt();
                let per_deviation = deviation.recip();
                let cell = Truncated::new(
                    (low[i] - mean) * per_deviation,
                    (high[i] - mean) * per_deviation,
                );
                if EVIDENCE {
                    let exponent =
                        shift * (shift * variance + 2.0 * mean) - precision * mean * mean;
                    evidence[i] += cell.log_mass - 0.5 * (exponent * kept + simd::ln(kept));
                }
                let scale = (noise + variance * (1.0 - cell.shrinkage)).recip();
                matched.precision[i] = cell.shrinkage * scale;
                matched.shift[i] = matched.precision[i] * mean + cell.mean * deviation * scale;
                let change = (matched.precision[i] - precision) * spread;
                freedom[i] += precision * spread;
                changes[i] += change;
                squares[i] += change * change;
            }
            *out = (matched, means);
        }
        if EVIDENCE {
            return simd::sum(&evidence);
        }
        let freedom = simd::sum(&freedom).max(1e-10);
        simd::sum(&squares) / freedom + (simd::sum(&changes) / freedom).powi(2)
    }

    /// Moves each site by `share` towards its match, and sums the sites into the posterior's factors. Unless it is
    /// moved `WHOLE`, a site keeps its precision, and takes on the slope that it would have at the posterior mean.
    #[inline(always)]
    fn move_sites<const WHOLE: bool>(&mut self, share: f32) {
        let vectors = self.previous.len();
        self.posterior.factors.fill(Pairs::default());
        for (at, (stored, &(matched, means))) in
            self.sites.iter_mut().zip(&self.matched).enumerate()
        {
            let u = Self::direction(self.link, at / vectors);
            let (mut site, mut factor) = (*stored, self.posterior.factors[at % vectors]);
            for (i, mean) in means.into_iter().enumerate() {
                let (sharper, pull) =
                    (matched.precision[i] - site.precision[i], matched.shift[i] - site.shift[i]);
                site.precision[i] += if WHOLE { share * sharper } else { 0.0 };
                site.shift[i] += share * if WHOLE { pull } else { pull - sharper * mean };
                let ((eta, t), precision, shift) =
                    (factor.get(i), site.precision[i], site.shift[i]);
                factor.set(
                    i,
                    [eta[0] + shift * u[0], eta[1] + shift * u[1]],
                    [
                        t[0] + precision * u[0] * u[0],
                        t[1] + precision * u[0] * u[1],
                        t[2] + precision * u[1] * u[1],
                    ],
                );
            }
            (*stored, self.posterior.factors[at % vectors]) = (site, factor);
        }
    }
}
