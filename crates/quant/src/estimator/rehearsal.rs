//! The one rehearsal: probes go through the real receiver, and estimators are held against them.
//!
//! The estimators form a ladder, from the plainest to the most refined. Each user's [`Guard`] climbs it only as
//! far as that helps on the probes, and scales the variances to the error that is measured there.

use qchest_core::{
    Complex32, Result, Samples, Seed,
    internal::{check, widen},
};

/// Each draw of a probe is turned by so many radians more, so that even a noiseless quantizer errs afresh.
const TURN_PER_DRAW: f32 = 0.7;
/// A smaller share of a step is not worth running its estimator. It gains under 1 % of the step's energy.
const LEAST_SHARE: f64 = 0.1;
/// From this share up, a step is taken whole if chance could explain the rest. That costs 6 % of its energy at most.
const NEARLY_WHOLE: f64 = 0.75;
/// Chance explains so many standard errors: one true prior in 160 is then held back.
const CHANCE_OF_SHARE: f64 = 2.5;
/// A few rows hold much of the error, and probes may miss them. So variances are lowered by so many standard
/// errors less than measured. Like the next two, it is set by the tests of variances from −10 to 80 dB.
const CAUTION_IN_LOWERING: f64 = 0.5;
/// A correction of the variances that is this many standard errors is applied by half.
const HALF_BELIEVED: f64 = 2.0;
/// The same for raising those of EP, which are known to be low.
const HALF_BELIEVED_FOR_EP: f64 = 0.5;

/// One estimator's means and variances, row by row and user by user. There may be no variances.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// N entries for each user.
    pub means: Vec<Complex32>,
    /// The same number for each user.
    pub variances: Vec<f32>,
}

/// What a rehearsal has found for one user.
#[derive(Debug, Clone)]
pub struct Guard {
    /// For each estimator, how far the blend of those below it moves towards it. The first is one.
    pub shares: Vec<f32>,
    /// The measured error over the reported one, as far as it is believed.
    pub variance_factor: f32,
}

/// Probes with their observations.
pub struct Rehearsal {
    /// (T, U·N), with each row `draws` times in a row.
    channels: Samples,
    users: usize,
    draws: usize,
    /// Whether the probes are easier to estimate than true channels. They then never lower a variance.
    pub(super) is_easy: bool,
    /// One for each row.
    pub observations: Samples,
}

impl Rehearsal {
    /// Has each of these rows of so many `users` observed `draws` times.
    pub fn new(
        (probes, users): (&Samples, usize),
        draws: usize,
        observe: impl FnOnce(&Samples, Seed) -> Result<Samples>,
    ) -> Result<Self> {
        let mut repeated = Vec::with_capacity(draws * probes.as_slice().len());
        for row in probes.rows() {
            for turn in (0..draws).map(|draw| Complex32::cis(TURN_PER_DRAW * draw as f32)) {
                repeated.extend(row.iter().map(|h| h * turn));
            }
        }
        let channels = Samples::new(repeated, probes.width())?;
        let observations = observe(&channels, Seed::default().named("probes"))?;
        Ok(Self { channels, users, draws, is_easy: false, observations })
    }

    /// Each user's guard for this ladder, whose top may be EP.
    pub fn judge(&self, ladder: &[Outcome], ends_in_ep: bool) -> Vec<Guard> {
        let antennas = self.channels.width() / self.users;
        let of_user = |user: usize| {
            let own = |values: &[Complex32]| -> Vec<_> {
                values
                    .chunks_exact(antennas)
                    .skip(user)
                    .step_by(self.users)
                    .flatten()
                    .copied()
                    .collect()
            };
            let own_outcome = |all: &Outcome| Outcome {
                means: own(&all.means),
                variances: all.variances.iter().skip(user).step_by(self.users).copied().collect(),
            };
            let (truth, mut found) = (own(self.channels.as_slice()), own_outcome(&ladder[0]));
            let mut shares = vec![1.0];
            for rung in ladder[1..].iter().map(own_outcome) {
                let share = self.best_share(&truth, &found.means, &rung.means);
                blend(
                    (&mut found.means, &mut found.variances),
                    (&rung.means, &rung.variances),
                    share,
                );
                shares.push(share);
            }
            let uses_ep = ends_in_ep && shares[shares.len() - 1] > 0.0;
            Guard { variance_factor: self.variance_factor(&truth, &found, uses_ep), shares }
        };
        (0..self.users).map(of_user).collect()
    }

    /// For each probe of one user, the real inner product of a − b with c − d over all its draws.
    fn products(&self, [a, b, c, d]: [&[Complex32]; 4]) -> Vec<f64> {
        let size = self.draws * self.channels.width() / self.users;
        let term = |at: usize| (widen(a[at] - b[at]).conj() * widen(c[at] - d[at])).re;
        (0..a.len()).step_by(size).map(|first| (first..first + size).map(term).sum()).collect()
    }

    /// The share of the step from `plain` to `refined` with the least squared error. Under a true prior it is one.
    fn best_share(&self, truth: &[Complex32], plain: &[Complex32], refined: &[Complex32]) -> f32 {
        let helpful = self.products([refined, plain, truth, plain]);
        let (share, standard_error) =
            ratio(&helpful, &self.products([refined, plain, refined, plain]));
        match share {
            ..LEAST_SHARE => 0.0,
            NEARLY_WHOLE.. if share + CHANCE_OF_SHARE * standard_error >= 1.0 => 1.0,
            _ => share as f32,
        }
    }

    /// The factor that takes the reported variances to the measured error. It stays near one as long as chance could
    /// explain the difference.
    fn variance_factor(&self, truth: &[Complex32], found: &Outcome, uses_ep: bool) -> f32 {
        let antennas = (self.channels.width() / self.users) as f64;
        let total = |draws: &[f32]| f64::from(draws.iter().sum::<f32>()) * antennas;
        let reported: Vec<f64> = found.variances.chunks(self.draws).map(total).collect();
        let errors = self.products([truth, &found.means, truth, &found.means]);
        let (measured, standard_error) = ratio(&errors, &reported);
        let cautious = (measured + CAUTION_IN_LOWERING * standard_error).min(measured.max(1.0));
        let half_believed =
            if uses_ep && cautious > 1.0 { HALF_BELIEVED_FOR_EP } else { HALF_BELIEVED };
        let significance = cautious.ln() / (standard_error / measured);
        let factor = cautious.powf(smooth_step(significance / half_believed)) as f32;
        if factor.is_normal() && (factor > 1.0 || !self.is_easy) { factor } else { 1.0 }
    }
}

/// Zero at zero, a half at ±1, and nearly one from ±2 on.
fn smooth_step(x: f64) -> f64 {
    1.0 - (1.0 + x.powi(4)).recip()
}

/// The ratio of two sums over independent channels, and its standard error by the jackknife. That stays large where
/// a few channels decide both sums.
fn ratio(above: &[f64], below: &[f64]) -> (f64, f64) {
    let size = below.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let ratio = above.iter().sum::<f64>() / size;
    let change_without = |(a, b): (&f64, &f64)| (a - ratio * b) / (size - b).max(1e-9 * size);
    (ratio, above.iter().zip(below).map(change_without).map(|x| x * x).sum::<f64>().sqrt())
}

/// Moves estimates by `share` towards others. Each variance, if there are any, becomes that of a mixture of the
/// two in those shares.
pub fn blend(
    (means, variances): (&mut [Complex32], &mut [f32]),
    (goals, their_variances): (&[Complex32], &[f32]),
    share: f32,
) {
    let antennas = (means.len() / variances.len().max(1)).max(1);
    let pairs = means.chunks_exact(antennas).zip(goals.chunks_exact(antennas));
    for ((variance, theirs), (mean, goal)) in variances.iter_mut().zip(their_variances).zip(pairs) {
        let gap =
            mean.iter().zip(goal).map(|(a, b)| (a - b).norm_sqr()).sum::<f32>() / antennas as f32;
        *variance = (1.0 - share) * (*variance + share * gap) + share * theirs;
    }
    means.iter_mut().zip(goals).for_each(|(h, goal)| *h = *h * (1.0 - share) + goal * share);
}

/// So many rows of (U·N) channels, in which each user goes through its own (T, N) in an order and with
/// phases of its own.
pub fn shuffled(users: &[&Samples], rows: usize) -> Result<Samples> {
    let antennas = users[0].width();
    check::memory("the rehearsal", 96.0 * (rows * users.len() * antennas) as f64)?;
    let draw = |user: usize, what: &str, index: usize| {
        Seed::new(user as u64).named(what).child(index as u64).value()
    };
    let mut orders = Vec::new();
    for (user, channels) in users.iter().enumerate() {
        let mut order: Vec<usize> = (0..channels.len()).collect();
        order.sort_by_cached_key(|&index| draw(user, "order", index));
        orders.push(order);
    }
    let mut values = Vec::new();
    for t in 0..rows {
        for (user, (channels, order)) in users.iter().zip(&orders).enumerate() {
            let turn = Complex32::cis((draw(user, "phase", t) % 6283) as f32 * 1e-3);
            let channel = &channels.as_slice()[order[t % order.len()] * antennas..][..antennas];
            values.extend(channel.iter().map(|h| h * turn));
        }
    }
    Samples::new(values, users.len() * antennas)
}
