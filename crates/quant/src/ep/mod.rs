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

const MAX_ROUNDS: usize = 12;
/// The share of a new site that replaces the old one, after the first round.
const DAMPING: f32 = 0.8;
/// Rounds stop once the mean's squared move is below this share of the posterior variance. Without
/// shortcuts they all run.
const SETTLED: f32 = 0.002;
/// A run that still moves by more than this share in its last round is not trusted.
const UNSETTLED: f32 = 0.5;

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
    posterior: Posterior,
    previous: Vec<Pairs>,
}

impl<'a> Ep<'a> {
    /// Sets up scratch memory. The receiver must quantize.
    pub fn new(link: &'a Link, antennas: usize) -> Self {
        let cells = Cells::new(link.receiver.quantizer(), antennas, link.pilots());
        let (sites, posterior) =
            (vec![Sites::default(); cells.low.len() / LANES], Posterior::new(antennas));
        Self { link, antennas, cells, sites, previous: posterior.marginals.clone(), posterior }
    }

    /// Takes the observation for the following calls.
    pub fn observe(&mut self, observation: &[Complex32]) {
        self.cells.set(observation);
    }

    /// Writes the posterior mean and returns the posterior variance per antenna. If the rounds do
    /// not settle, returns `None` and leaves `estimate` as it is.
    pub fn refine(&mut self, prior: &LowRank, estimate: &mut [Complex32]) -> Option<f32> {
        let (moved, variance) = simd::run(
            #[inline(always)]
            || self.iterate(prior),
        );
        let trusted = moved <= UNSETTLED * variance && variance.is_finite();
        trusted.then(|| {
            for (n, h) in estimate.iter_mut().enumerate() {
                let [re, im] = self.posterior.marginals[n / LANES].get(n % LANES).0;
                *h = Complex32::new(re, im);
            }
            variance / self.antennas as f32
        })
    }

    /// EP's approximation of ln P(r) under the prior last refined with.
    pub fn log_evidence(&mut self, prior: &LowRank) -> f32 {
        simd::run(
            #[inline(always)]
            || self.fit_sites::<true>(0.0) + self.posterior.log_partition(prior.white),
        )
    }

    /// Returns the mean's last squared move and the total posterior variance.
    #[inline(always)]
    fn iterate(&mut self, prior: &LowRank) -> (f32, f32) {
        self.sites.fill(Sites::default());
        self.posterior.reset(prior);
        let (mut moved, mut variance) = (0.0, 0.0);
        for round in 0..MAX_ROUNDS {
            self.previous.copy_from_slice(&self.posterior.marginals);
            self.fit_sites::<false>(if round == 0 { 1.0 } else { DAMPING });
            self.posterior.update(prior);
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
            if moved <= SETTLED * variance && self.link.config.skip_below > 0.0 {
                break;
            }
        }
        (moved, variance)
    }

    /// Moves each site by `share` towards its moment match, and sums the sites into the
    /// posterior's factors. With `EVIDENCE`, returns the sites' part of the log evidence.
    #[inline(always)]
    fn fit_sites<const EVIDENCE: bool>(&mut self, share: f32) -> f32 {
        let noise = 0.5 * self.link.receiver.noise_variance() as f32;
        let vectors = self.previous.len();
        let (low, high) =
            (self.cells.low.as_chunks::<LANES>().0, self.cells.high.as_chunks::<LANES>().0);
        let mut evidence = [0.0; LANES];
        self.posterior.factors.fill(Pairs::default());
        for (run, sites) in self.sites.chunks_exact_mut(vectors).enumerate() {
            // A site sees uᵀ(Re h, Im h): the real or the imaginary part of a·h.
            let a = narrow(self.link.receiver.pilots().symbols()[run / 2]);
            let u = if run % 2 == 0 { [a.re, -a.im] } else { [a.im, a.re] };
            for (v, stored) in sites.iter_mut().enumerate() {
                // Local copies tell the compiler that nothing aliases.
                let (low, high, marginal) =
                    (low[run * vectors + v], high[run * vectors + v], self.posterior.marginals[v]);
                let (mut site, mut factor) = (*stored, self.posterior.factors[v]);
                for i in 0..LANES {
                    let ((mean, covariance), precision, shift) =
                        (marginal.get(i), site.precision[i], site.shift[i]);
                    // The cavity: the marginal without this site.
                    let variance = inner(u, times(covariance, u)).max(0.0);
                    let kept = (1.0 - precision * variance).max(1e-4);
                    let (mean, variance) =
                        ((inner(u, mean) - variance * shift) / kept, variance / kept);
                    let deviation = (variance + noise).sqrt();
                    let cell =
                        Truncated::new((low[i] - mean) / deviation, (high[i] - mean) / deviation);
                    if EVIDENCE {
                        let exponent =
                            shift * (shift * variance + 2.0 * mean) - precision * mean * mean;
                        evidence[i] += cell.log_mass - 0.5 * (exponent * kept + simd::ln(kept));
                    }
                    let scale = (noise + variance * (1.0 - cell.shrinkage)).recip();
                    let matched = cell.shrinkage * scale;
                    let precision = precision + share * (matched - precision);
                    let shift =
                        shift + share * (matched * mean + cell.mean * deviation * scale - shift);
                    (site.precision[i], site.shift[i]) = (precision, shift);
                    let (eta, t) = factor.get(i);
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
                (*stored, self.posterior.factors[v]) = (site, factor);
            }
        }
        simd::sum(&evidence)
    }
}
