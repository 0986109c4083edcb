//! Expectation propagation between the users of a few resource elements: y = H x + noise on each.
//!
//! Each symbol's constellation is stood in for by a Gaussian *site* of mean a and variance p. With G = Hᴴ K⁻¹ H for the
//! noise's covariance K, and D = (I + G P)⁻¹, all else says of a symbol that it has the precision (D G)ᵤᵤ / Dᵤᵤ. Its
//! constellation answers with a new site. A pilot is a site of variance zero.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use qchest_core::internal::{LANES, MOST_SLOPE, simd};

use crate::{
    constellation::{Constellation, Evidence},
    lanes::{Pairs, Reals},
};

/// The noise counts as at least this share of the signal on all antennas, which single precision can still resolve.
const LEAST_NOISE_SHARE: f32 = 2e-6;

/// Each round's sites and evidence replace this share of the old ones. Undamped, EP settles on wrong symbols and is sure of them.
const NEW_SHARE: f32 = 0.5;
/// A site keeps this share of its evidence's variance, so that a later round can still move it.
const LEAST_SITE_SHARE: f32 = 0.01;

/// Symbols are sure once their errors are this share of the noise and of their power.
const MOST_SURE_ERROR: f32 = 0.01;

/// EP runs so many rounds from nothing. More lower the bit errors a little, but make the LLRs too sure.
pub const ROUNDS: usize = 4;
/// A prior beyond this is taken as this, which leaves no doubt and keeps sums exact enough.
const MOST_PRIOR: f32 = 64.0;
/// No model is right with odds beyond e to this power. Sionna's decoders have the same limit.
const MOST_LLR: f32 = 20.0;

/// What holds for a user on all elements.
#[derive(Clone)]
pub struct User {
    pub constellation: Constellation,
    /// The share of its evidence that the scatter of its symbols bears out.
    pub trust: f32,
}

/// One user in a tile.
#[derive(Clone, Default)]
pub struct Sender {
    pub user: usize,
    /// For each antenna. On data it includes the data's `amplitude`.
    pub channel: Vec<Pairs>,
    /// What its error adds to the noise.
    pub channel_error: Reals,
    pub pilot: Pairs,
    /// One on data, and otherwise zero.
    pub is_data: Reals,
    pub has_data: bool,
    /// That of the data; one on a pilot, and zero where it sends nothing. It includes the symbol's gain.
    pub amplitude: Pairs,
    /// The variance of that gain, over its square. It blurs the user's own symbols, and no antenna averages it out.
    pub scatter: f32,
    /// Each bit's LLR, or none.
    pub priors: Vec<Reals>,
    pub site: Gaussian,
    /// From all but its own constellation.
    pub evidence: Evidence,
    pub posterior: Gaussian,
}

#[derive(Clone, Copy, Default)]
pub struct Gaussian {
    pub mean: Pairs,
    pub variance: Reals,
}

/// What EP has found of a sender.
#[derive(Clone, Copy, Default)]
pub struct Belief {
    site: Gaussian,
    evidence: Evidence,
}

impl Sender {
    /// Takes its posterior from its evidence, and gives the site that would lead there.
    #[inline(always)]
    fn decide(&mut self, user: &User) -> Gaussian {
        let evidence = self.evidence.times(user.trust).blurred(self.scatter);
        let Evidence { pull, precision } = evidence;
        let (mean, variance) = if self.has_data {
            user.constellation.moments(&evidence, &self.priors)
        } else {
            Default::default()
        };
        self.posterior =
            Gaussian { mean: mean * self.is_data + self.pilot, variance: variance * self.is_data };
        let Gaussian { mean, variance } = self.posterior;
        let site = variance.zip(precision, |variance, precision| {
            let variance = variance.min(MOST_SLOPE / precision);
            (variance / (1.0 - variance * precision)).max(LEAST_SITE_SHARE / (1.0 + precision))
        }) * self.is_data;
        Gaussian {
            mean: mean + (mean * precision - pull) * site,
            variance: site + self.is_data * self.scatter,
        }
    }

    /// Takes its posterior from its site and its evidence, as the linear equaliser does.
    pub fn keep_gaussian(&mut self) {
        let (Gaussian { mean, variance }, Evidence { pull, precision }) =
            (self.site, self.evidence);
        let share = (variance * precision + 1.0).recip();
        self.posterior =
            Gaussian { mean: (mean + pull * variance) * share, variance: variance * share };
    }

    /// The error of its symbol on all antennas, over the noise.
    #[inline(always)]
    pub fn symbol_error(&self) -> Reals {
        self.posterior.variance * self.evidence.precision
    }

    pub fn belief(&self) -> Belief {
        Belief { site: self.site, evidence: self.evidence }
    }

    /// Knows nothing but its priors.
    #[inline(always)]
    fn reset(&mut self, user: &User) {
        self.evidence = Evidence::default();
        self.site = if self.priors.is_empty() {
            Gaussian { mean: self.pilot, variance: self.is_data }
        } else {
            self.decide(user)
        };
    }
}

/// Neighbouring elements of one symbol, one in each lane. Their antennas are turned so that the noise is independent.
/// One serves many stretches in turn.
#[derive(Clone, Default)]
pub struct Tile {
    /// Those who send on any of them.
    pub senders: Vec<Sender>,
    /// Each antenna's variance of interference and of the channels' errors.
    pub disturbance: Vec<Reals>,
    /// For each antenna, the observation.
    pub observed: Vec<Pairs>,
    /// The diagonal of K⁻¹.
    pub weights: Vec<Reals>,
    gram: Vec<Pairs>,
    /// D.
    inverse: Vec<Pairs>,
    /// Hᴴ K⁻¹ y, and the same less G a.
    matched: Vec<Pairs>,
    gaps: Vec<Pairs>,
    /// y − H x̂ for each antenna.
    pub residual: Vec<Pairs>,
}

impl Tile {
    /// Positive in the lanes in which anybody sends.
    #[inline(always)]
    pub fn used(&self) -> Reals {
        self.senders
            .iter()
            .fold(Reals::default(), |sum, sender| sum + sender.is_data + sender.pilot.norm_sqr())
    }

    /// Starts from each user's `beliefs` or else from its priors, with white `noise` beside its disturbance.
    pub fn start(&mut self, users: &[User], beliefs: Option<&[Belief]>, noise: f32) {
        simd::run(
            #[inline(always)]
            || {
                for sender in &mut self.senders {
                    match beliefs {
                        Some(all) => {
                            Belief { site: sender.site, evidence: sender.evidence } =
                                all[sender.user]
                        }
                        None => sender.reset(&users[sender.user]),
                    }
                }
                self.match_channels(noise);
            },
        );
    }

    /// Gives each sender the linear estimate under the sites that it has. No user's phase changes another's.
    pub fn equalise(&mut self) {
        simd::run(
            #[inline(always)]
            || self.weigh_evidence(1.0),
        );
    }

    /// Runs so many rounds from the sites that it has, or fewer if it `stops_when_sure`.
    pub fn iterate(&mut self, users: &[User], rounds: usize, stops_when_sure: bool) {
        // The evidence of a lone sender of data depends on no site.
        let is_shared = self.senders.iter().filter(|sender| sender.has_data).count() > 1;
        simd::run(
            #[inline(always)]
            || {
                for _ in 0..if is_shared { rounds } else { rounds.min(1) } {
                    self.weigh_evidence(if is_shared { NEW_SHARE } else { 1.0 });
                    let mut errors = Reals::default();
                    for sender in &mut self.senders {
                        let (new, old) = (sender.decide(&users[sender.user]), sender.site);
                        // The precisions are mixed, and not the variances.
                        let total = (old.variance * NEW_SHARE + new.variance * (1.0 - NEW_SHARE))
                            .at_least(f32::MIN_POSITIVE)
                            .recip();
                        sender.site = Gaussian {
                            mean: old.mean
                                + (new.mean - old.mean) * (old.variance * total * NEW_SHARE),
                            variance: old.variance * new.variance * total,
                        };
                        errors += sender.symbol_error() + sender.posterior.variance;
                    }
                    if stops_when_sure && !(errors + -MOST_SURE_ERROR).is_any_positive() {
                        break;
                    }
                }
            },
        );
    }

    /// Finds the residual under the posteriors that it has.
    #[inline(always)]
    pub fn explain(&mut self) {
        self.residual.clone_from(&self.observed);
        for sender in &self.senders {
            for (left, &h) in self.residual.iter_mut().zip(&sender.channel) {
                *left -= h * sender.posterior.mean;
            }
        }
    }

    #[inline(always)]
    fn match_channels(&mut self, noise: f32) {
        let Self { weights, gram, matched, .. } = self;
        let (users, mut signal) = (self.senders.len(), Reals::default());
        for sender in &self.senders {
            for h in &sender.channel {
                signal += h.norm_sqr();
            }
        }
        weights.clear();
        for &disturbance in &self.disturbance {
            weights.push((disturbance + noise).max(signal * LEAST_NOISE_SHARE).recip());
        }
        gram.resize(users * users, Pairs::default());
        matched.clear();
        for (u, sender) in self.senders.iter().enumerate() {
            matched.push(inner(&sender.channel, weights, &self.observed));
            for v in 0..=u {
                gram[u * users + v] = inner(&sender.channel, weights, &self.senders[v].channel);
                gram[v * users + u] = gram[u * users + v].conj();
            }
        }
    }

    /// Gives each sender the evidence of the observation under the others' sites, by this `share`.
    #[inline(always)]
    fn weigh_evidence(&mut self, share: f32) {
        let Self { gram, inverse, matched, gaps, .. } = self;
        let users = self.senders.len();
        inverse.resize(gram.len(), Pairs::default());
        gaps.resize(users, Pairs::default());
        for u in 0..users {
            gaps[u] = matched[u];
            for (v, sender) in self.senders.iter().enumerate() {
                gaps[u] -= gram[u * users + v] * sender.site.mean;
                inverse[u * users + v] = gram[u * users + v] * sender.site.variance;
            }
            inverse[u * users + u].re += Reals::splat(1.0);
        }
        invert(inverse, users);
        for (u, sender) in self.senders.iter_mut().enumerate() {
            let (mut step, mut own) = (Pairs::default(), Reals::default());
            for v in 0..users {
                step += inverse[u * users + v] * gaps[v];
                own += (inverse[u * users + v] * gram[v * users + u]).re;
            }
            let scale =
                inverse[u * users + u].re.at_least(LEAST_NOISE_SHARE * LEAST_NOISE_SHARE).recip();
            let precision = (own * scale).at_least(f32::MIN_POSITIVE);
            let (pull, old) = (sender.site.mean * precision + step * scale, sender.evidence);
            // The first evidence has none to be mixed with.
            let share = old.precision.map(|known| if known > 0.0 { share } else { 1.0 });
            sender.evidence = Evidence {
                pull: old.pull + (pull - old.pull) * share,
                precision: old.precision + (precision - old.precision) * share,
            };
        }
    }

    /// Writes the posterior mean of xᵤ*·(y − H x) for each antenna, after [`explain`](Self::explain). Up to the noise's
    /// covariance, that is the slope of the log-likelihood in the channel of sender `u`.
    #[inline(always)]
    pub fn score(&self, u: usize, out: &mut Vec<Pairs>) {
        let (users, Gaussian { mean, variance }) = (self.senders.len(), self.senders[u].posterior);
        out.clear();
        for &left in &self.residual {
            out.push(mean.conj() * left);
        }
        let spread = variance
            * self.inverse[u * users + u]
                .re
                .at_least(LEAST_NOISE_SHARE * LEAST_NOISE_SHARE)
                .recip();
        for (v, other) in self.senders.iter().enumerate() {
            let covariance = self.inverse[u * users + v].conj() * spread;
            for (score, &h) in out.iter_mut().zip(&other.channel) {
                *score -= h * covariance;
            }
        }
    }
}

/// Writes each bit's `priors` in the lanes that hold data, from rows of so many `given` ones. If none are given, there are none.
pub fn load_priors(
    constellation: &Constellation,
    (given, bits): (&[f32], usize),
    is_data: &Reals,
    priors: &mut Vec<Reals>,
) {
    priors.clear();
    priors.resize(if given.is_empty() { 0 } else { constellation.bits() }, Reals::default());
    for (lane, row) in
        given.chunks(bits.max(1)).take(LANES).enumerate().filter(|&(lane, _)| is_data.0[lane] > 0.0)
    {
        priors
            .iter_mut()
            .zip(row)
            .for_each(|(prior, given)| prior.0[lane] = given.clamp(-MOST_PRIOR, MOST_PRIOR));
    }
}

/// Writes each bit's LLR in the lanes that hold data, to rows of so many.
pub fn write_llrs(found: &[Reals], is_data: &Reals, (llrs, bits): (&mut [f32], usize)) {
    for (lane, row) in llrs
        .chunks_exact_mut(bits)
        .take(LANES)
        .enumerate()
        .filter(|&(lane, _)| is_data.0[lane] > 0.0)
    {
        row.iter_mut()
            .zip(found)
            .for_each(|(llr, all)| *llr = all.0[lane].clamp(-MOST_LLR, MOST_LLR));
    }
}

/// Σ a*·weight·b.
#[inline(always)]
fn inner(a: &[Pairs], weights: &[Reals], b: &[Pairs]) -> Pairs {
    let mut sum = Pairs::default();
    for n in 0..a.len() {
        sum += a[n].conj() * b[n] * weights[n];
    }
    sum
}

/// Gauss–Jordan elimination in place. The pivots of I + G P are real and at least one, so no rows are swapped.
#[inline(always)]
fn invert(matrix: &mut [Pairs], size: usize) {
    for i in 0..size {
        let scale = matrix[i * size + i].re.at_least(1.0).recip();
        matrix[i * size + i] = Pairs { re: Reals::splat(1.0), im: Reals::default() };
        for entry in &mut matrix[i * size..][..size] {
            *entry = *entry * scale;
        }
        for row in (0..size).filter(|&row| row != i) {
            let factor = std::mem::take(&mut matrix[row * size + i]);
            for column in 0..size {
                let change = factor * matrix[i * size + column];
                matrix[row * size + column] -= change;
            }
        }
    }
}
