//! Expectation propagation between the users of a few resource elements: y = H x + noise on each.
//!
//! Each symbol's constellation is stood in for by a Gaussian *site* of mean a and variance p. With G = Hᴴ K⁻¹ H for the
//! noise's covariance K, and D = (I + G P)⁻¹, all else says of a symbol that it has the precision (D G)ᵤᵤ / Dᵤᵤ. Its
//! constellation answers with a new site. A pilot is a site of variance zero.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use qchest_core::internal::{Reused, restart, simd};

use crate::{
    constellation::{Constellation, MOST_BITS},
    evidence::{Evidence, Gaussian},
    lanes::{Pairs, Reals},
    llrs::Llrs,
    pair::{self, Side},
};

/// The noise counts as at least this share of the signal on all antennas, which single precision can still resolve.
const LEAST_NOISE_SHARE: f32 = 2e-6;

/// Each round's sites and evidence replace this share of the old ones. Undamped, EP settles on wrong symbols and is sure of them.
const NEW_SHARE: f32 = 0.5;

/// Symbols are sure once their errors are this share of the noise and of their power.
const MOST_SURE_ERROR: f32 = 0.01;

/// EP runs so many rounds from nothing. More lower the bit errors a little, but make the LLRs too sure.
pub const ROUNDS: usize = 4;

/// What holds for a user on all elements.
#[derive(Clone)]
pub struct User {
    pub constellation: Constellation,
    /// The share of its evidence that the scatter of its symbols bears out.
    pub trust: f32,
    /// Whether its elements are mixes of many symbols. They are then Gaussian, and their sites are the caller's to set.
    pub is_spread: bool,
}

impl User {
    /// One who is trusted, and not spread.
    pub fn new(constellation: Constellation) -> Self {
        Self { constellation, trust: 1.0, is_spread: false }
    }

    /// Whether the LLRs of these are exact wherever they meet.
    pub fn are_exact(users: &[Self]) -> bool {
        match users {
            [only] => !only.is_spread,
            [first, second] => first.is_exact_beside(second),
            _ => false,
        }
    }

    #[inline(always)]
    fn is_exact_beside(&self, other: &Self) -> bool {
        !(self.is_spread || other.is_spread)
            && pair::serves(&self.constellation, &other.constellation)
    }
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
    pub has_pilots: bool,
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
    /// Each without its own prior, once they are asked for.
    pub llrs: Llrs,
}

/// What EP has found of a sender.
#[derive(Clone, Copy, Default)]
pub struct Belief {
    site: Gaussian,
    evidence: Evidence,
}

impl Sender {
    #[inline(always)]
    pub fn belief(&self) -> Belief {
        Belief { site: self.site, evidence: self.evidence }
    }

    /// Goes on from one.
    #[inline(always)]
    pub fn resume(&mut self, belief: &Belief) {
        (self.site, self.evidence) = (belief.site, belief.evidence);
    }

    /// Its evidence as far as that counts.
    #[inline(always)]
    pub fn trusted(&self, user: &User) -> Evidence {
        self.evidence.times(user.trust).blurred(self.scatter)
    }

    /// Takes its posterior from its evidence, and gives the site that would lead there.
    #[inline(always)]
    fn decide(&mut self, user: &User) -> Gaussian {
        let evidence = self.trusted(user);
        if user.is_spread {
            self.posterior = self.site.given(&evidence);
            return self.site;
        }
        let own = if self.has_data {
            user.constellation.moments(&evidence, &self.priors)
        } else {
            Gaussian::default()
        };
        self.posterior = self.on_data(&own);
        let site = own.without(&evidence);
        self.on_data(&Gaussian { variance: site.variance + self.scatter, ..site })
    }

    /// A Gaussian on its data, with its pilots beside that.
    #[inline(always)]
    pub fn on_data(&self, Gaussian { mean, variance }: &Gaussian) -> Gaussian {
        Gaussian { mean: *mean * self.is_data + self.pilot, variance: *variance * self.is_data }
    }

    /// Takes its posterior from its site and its evidence, as the linear equaliser does.
    pub fn keep_gaussian(&mut self) {
        self.posterior = self.site.given(&self.evidence);
    }

    #[inline(always)]
    fn find_llrs(&mut self, user: &User) {
        user.constellation.llrs(&self.trusted(user), &self.priors, &mut self.llrs);
    }

    /// The error of its symbol on all antennas, over the noise.
    #[inline(always)]
    pub fn symbol_error(&self) -> Reals {
        self.posterior.variance * self.evidence.precision
    }

    /// Knows nothing but its priors.
    #[inline(always)]
    fn reset(&mut self, user: &User) {
        self.evidence = Evidence::default();
        self.site = if self.priors.is_empty() || user.is_spread {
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
    pub senders: Reused<Sender>,
    /// Each antenna's variance of interference and of the channels' errors.
    pub disturbance: Vec<Reals>,
    /// Whether that differs between them.
    pub is_uneven: bool,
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
    of_pair: Vec<Reals>,
    /// y − H x̂ for each antenna.
    pub residual: Vec<Pairs>,
    /// Room for one more value of each antenna.
    pub spare: Vec<Pairs>,
}

impl Tile {
    /// Makes room for so many users and antennas.
    pub fn reserve(&mut self, users: usize, antennas: usize) {
        for sender in self.senders.resize(users) {
            sender.channel.resize(antennas, Pairs::default());
            restart(&mut sender.priors, MOST_BITS);
        }
        [&mut self.observed, &mut self.residual, &mut self.spare]
            .into_iter()
            .for_each(|own| own.resize(antennas, Pairs::default()));
        self.disturbance.resize(antennas, Reals::default());
        [&mut self.gram, &mut self.inverse].into_iter().for_each(|own| restart(own, users * users));
        [&mut self.matched, &mut self.gaps].into_iter().for_each(|own| restart(own, users));
        restart(&mut self.weights, antennas);
        restart(&mut self.of_pair, pair::MOST_ROOM);
    }

    /// Positive in the lanes in which anybody sends.
    #[inline(always)]
    pub fn used(&self) -> Reals {
        self.senders
            .iter()
            .fold(Reals::default(), |sum, sender| sum + sender.is_data + sender.pilot.norm_sqr())
    }

    /// Starts from each user's priors, after [`match_channels`](Self::match_channels).
    pub fn reset(&mut self, users: &[User]) {
        simd::run(
            #[inline(always)]
            || {
                for sender in self.senders.iter_mut() {
                    sender.reset(&users[sender.user]);
                }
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

    /// The same from each user's priors, and for the evidence alone. One or two senders need no inverse.
    pub fn estimate_linearly(&mut self, users: &[User]) {
        self.reset(users);
        let Self { senders, gram, matched, .. } = self;
        match &mut senders[..] {
            [] => {}
            [only] => {
                only.evidence =
                    Evidence { pull: matched[0], precision: gram[0].re.at_least(f32::MIN_POSITIVE) }
            }
            [first, second] => simd::run(
                #[inline(always)]
                || {
                    let alone =
                        [0, 1].map(|u| Evidence { pull: matched[u], precision: gram[3 * u].re });
                    first.evidence = beside(&alone[0], gram[1], &second.site.given(&alone[1]));
                    second.evidence = beside(&alone[1], gram[2], &first.site.given(&alone[0]));
                },
            ),
            _ => self.equalise(),
        }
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
                    for sender in self.senders.iter_mut() {
                        let new = sender.decide(&users[sender.user]);
                        sender.site = sender.site.towards(&new, NEW_SHARE);
                        errors += sender.symbol_error() + sender.posterior.variance;
                    }
                    if stops_when_sure && !(errors + -MOST_SURE_ERROR).is_any_positive() {
                        break;
                    }
                }
            },
        );
    }

    /// Gives each sender of data its LLRs, after [`match_channels`](Self::match_channels). Those of one or two are exact, and EP serves more.
    pub fn detect(&mut self, users: &[User]) {
        if !(self.detect_alone(users) || self.detect_pair(users)) {
            self.reset(users);
            self.iterate(users, ROUNDS, false);
            self.senders.iter_mut().for_each(|sender| sender.find_llrs(&users[sender.user]));
        }
    }

    /// The same if at most one sends data. Says whether that is so.
    pub fn detect_alone(&mut self, users: &[User]) -> bool {
        let mut of_data = (0..self.senders.len()).filter(|&u| self.senders[u].has_data);
        let (first, None) = (of_data.next(), of_data.next()) else { return false };
        if let Some(u) = first {
            simd::run(
                #[inline(always)]
                || {
                    self.senders[u].evidence = self.without_pilots(u);
                    let sender = &mut self.senders[u];
                    sender.find_llrs(&users[sender.user]);
                },
            );
        }
        true
    }

    /// The same if just two send data, unless EP is faster.
    pub fn detect_pair(&mut self, users: &[User]) -> bool {
        let mut of_data = (0..self.senders.len()).filter(|&u| self.senders[u].has_data);
        let (Some(a), Some(b), None) = (of_data.next(), of_data.next(), of_data.next()) else {
            return false;
        };
        let [first, second] = [a, b].map(|u| &users[self.senders[u].user]);
        if !first.is_exact_beside(second) {
            return false;
        }
        simd::run(
            #[inline(always)]
            || {
                let (mut of_a, mut of_b) = (self.without_pilots(a), self.without_pilots(b));
                let is_shared = self.senders[a].is_data * self.senders[b].is_data;
                let mut coupling = self.gram[b * self.senders.len() + a] * is_shared;
                if self.senders[a].scatter + self.senders[b].scatter > 0.0
                    || first.trust * second.trust < 1.0
                {
                    blur((&self.senders[a], first), [&mut of_a, &mut of_b], &mut coupling);
                    coupling = coupling.conj();
                    blur((&self.senders[b], second), [&mut of_b, &mut of_a], &mut coupling);
                    coupling = coupling.conj();
                }
                let (before, after) = self.senders.split_at_mut(b);
                let sides =
                    [(&mut before[a], first, of_a), (&mut after[0], second, of_b)].map(
                        #[inline(always)]
                        |(Sender { priors, llrs, .. }, User { constellation, .. }, evidence)| {
                            Side { constellation, evidence, priors, llrs }
                        },
                    );
                pair::write_llrs(sides, coupling, &mut self.of_pair);
            },
        );
        true
    }

    /// What the observation less all pilots says of a sender's data, if nobody else sends any.
    #[inline(always)]
    fn without_pilots(&self, u: usize) -> Evidence {
        let (row, mut pull) = (&self.gram[u * self.senders.len()..], self.matched[u]);
        for (sender, &entry) in self.senders.iter().zip(row).filter(|(own, _)| own.has_pilots) {
            pull -= entry * sender.pilot;
        }
        let is_data = self.senders[u].is_data;
        Evidence { pull: pull * is_data, precision: row[u].re * is_data }
    }

    /// Finds the residual under the posteriors that it has.
    #[inline(always)]
    pub fn explain(&mut self) {
        self.residual.clone_from(&self.observed);
        for sender in self.senders.iter() {
            for (left, &h) in self.residual.iter_mut().zip(&sender.channel) {
                *left -= h * sender.posterior.mean;
            }
        }
    }

    /// Finds the inner products of the channels and the observation, with white `noise` beside the disturbance.
    pub fn match_channels(&mut self, noise: f32) {
        simd::run(
            #[inline(always)]
            || {
                let (users, mut signal) = (self.senders.len(), Reals::default());
                self.weights.resize(self.disturbance.len(), Reals::default());
                if self.is_uneven {
                    for sender in self.senders.iter() {
                        signal += inner::<1, false>(&sender.channel, &[], [&sender.channel])[0].re;
                    }
                    for (weight, &disturbance) in self.weights.iter_mut().zip(&self.disturbance) {
                        *weight = (disturbance + noise).max(signal * LEAST_NOISE_SHARE).recip();
                    }
                    return self.find_products::<true>();
                }
                self.find_products::<false>();
                for u in 0..users {
                    signal += self.gram[u * users + u].re;
                }
                let weight = (self.disturbance[0] + noise).max(signal * LEAST_NOISE_SHARE).recip();
                self.weights.fill(weight);
                for own in [&mut self.gram, &mut self.matched] {
                    for product in own {
                        *product = *product * weight;
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn find_products<const IS_WEIGHED: bool>(&mut self) {
        let Self { senders, observed, weights, gram, matched, .. } = self;
        let users = senders.len();
        gram.resize(users * users, Pairs::default());
        matched.resize(users, Pairs::default());
        for (u, Sender { channel, .. }) in senders.iter().enumerate() {
            let [of_observed, own] = inner::<2, IS_WEIGHED>(channel, weights, [observed, channel]);
            (matched[u], gram[u * users + u]) =
                (of_observed, Pairs { re: own.re, im: Reals::default() });
            for pair in 0..u / 2 {
                let others = [&senders[2 * pair].channel[..], &senders[2 * pair + 1].channel];
                [gram[u * users + 2 * pair], gram[u * users + 2 * pair + 1]] =
                    inner::<2, IS_WEIGHED>(channel, weights, others);
            }
            if u % 2 == 1 {
                [gram[u * users + u - 1]] =
                    inner::<1, IS_WEIGHED>(channel, weights, [&senders[u - 1].channel]);
            }
            for v in 0..u {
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
                gaps[u] = gaps[u].plus(gram[u * users + v], sender.site.mean * Reals::splat(-1.0));
                inverse[u * users + v] = gram[u * users + v] * sender.site.variance;
            }
            inverse[u * users + u].re += Reals::splat(1.0);
        }
        invert(inverse, users);
        for (u, sender) in self.senders.iter_mut().enumerate() {
            let (mut step, mut own) = (Pairs::default(), Reals::default());
            for v in 0..users {
                step = step.plus(inverse[u * users + v], gaps[v]);
                own = own
                    .plus(inverse[u * users + v].re, gram[u * users + v].re)
                    .plus(inverse[u * users + v].im, gram[u * users + v].im);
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

/// What is left of a sender's evidence `alone` beside an `other`, who has this posterior as long as the first sends nothing.
#[inline(always)]
fn beside(alone: &Evidence, coupling: Pairs, other: &Gaussian) -> Evidence {
    let precision = (alone.precision - coupling.norm_sqr() * other.variance)
        .max(alone.precision * f32::EPSILON);
    Evidence {
        pull: alone.pull - coupling * other.mean,
        precision: precision.at_least(f32::MIN_POSITIVE),
    }
}

/// Makes the evidence of a pair allow for one sender's scatter, and for any distrust of it. Its `own` evidence comes first, and the
/// `coupling` leads from its symbol to the other's.
#[inline(always)]
fn blur((sender, user): (&Sender, &User), [own, other]: [&mut Evidence; 2], coupling: &mut Pairs) {
    let share = (own.precision * sender.scatter + user.trust.recip()).recip();
    let lost = (share * -1.0 + 1.0) * own.precision.at_least(f32::EPSILON).recip();
    other.pull -= *coupling * own.pull * lost;
    other.precision = (other.precision - coupling.norm_sqr() * lost).at_least(0.0);
    *own = Evidence { pull: own.pull * share, precision: own.precision * share };
    *coupling = *coupling * share;
}

/// Σ a*·b for each of some `others` b, with the `weights` if it `IS_WEIGHED`.
#[inline(always)]
fn inner<const COUNT: usize, const IS_WEIGHED: bool>(
    a: &[Pairs],
    weights: &[Reals],
    others: [&[Pairs]; COUNT],
) -> [Pairs; COUNT] {
    let mut sums = [Pairs::default(); COUNT];
    for n in 0..a.len() {
        let own = if IS_WEIGHED { a[n] * weights[n] } else { a[n] };
        for index in 0..COUNT {
            sums[index] = sums[index].plus_inner(own, others[index][n]);
        }
    }
    sums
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
        let (above, rest) = matrix.split_at_mut(i * size);
        let (own, below) = rest.split_at_mut(size);
        for rows in [above, below] {
            for row in rows.chunks_exact_mut(size) {
                let factor = std::mem::take(&mut row[i]) * Reals::splat(-1.0);
                for (entry, &own) in row.iter_mut().zip(&*own) {
                    *entry = entry.plus(factor, own);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::{Complex32, internal::LANES};

    use super::*;
    use crate::Modulation;

    #[test]
    fn the_linear_estimates_of_one_or_two_are_those_of_the_inverse() {
        let values = |seed: usize| {
            Pairs::of(&Vec::from_iter(
                (0..LANES).map(|lane| Complex32::cis(((lane + 1) * (seed + 3) * seed) as f32)),
            ))
        };
        for count in 1..3 {
            let (users, mut tile) =
                (vec![User::new(Modulation::Qam16.into()); count], Tile::default());
            tile.reserve(count, 2);
            tile.observed = vec![values(1), values(2)];
            for (user, sender) in tile.senders.iter_mut().enumerate() {
                sender.is_data = Reals(std::array::from_fn(|lane| f32::from(lane % 3 != user)));
                (sender.user, sender.has_data, sender.channel) =
                    (user, true, vec![values(3 + user), values(5 + user)]);
                (sender.pilot, sender.priors) =
                    (values(7) * (sender.is_data * -1.0 + 1.0), vec![values(8).re; 4 * user]);
            }
            tile.match_channels(0.1);
            let mut plain = tile.clone();
            tile.estimate_linearly(&users);
            plain.reset(&users);
            plain.equalise();
            for (ours, plain) in tile.senders.iter().zip(plain.senders.iter()) {
                let gap = ours.evidence.precision - plain.evidence.precision;
                assert!(
                    ((ours.evidence.pull - plain.evidence.pull).norm_sqr() + gap * gap).sum()
                        < 1e-6
                );
            }
        }
    }
}
