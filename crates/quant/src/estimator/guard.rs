//! What probe channels say of a prior's estimators: how much of EP helps, and how far the reported
//! error variances are off.

use qchest_core::{Complex32, Estimator, Result, Samples, Seed, internal::widen};

use crate::Receiver;

/// Noise draws per probe channel.
const DRAWS: usize = 2;

/// Estimates, and their variances if the estimator reports them.
pub(super) type Outcome = (Samples, Vec<f32>);

/// Probe channels, each observed [`DRAWS`] times in a row.
pub(super) struct Rehearsal {
    pub(super) yardstick: Yardstick,
    observations: Samples,
}

/// The true channels that estimates are held against. Each pair of rows counts as independent of
/// all others.
pub struct Yardstick(pub Samples);

impl Rehearsal {
    pub(super) fn new(probes: &Samples, receiver: &Receiver) -> Result<Self> {
        // Each draw has a phase of its own, so that even a noiseless quantizer errs afresh.
        let mut repeated = Vec::with_capacity(DRAWS * probes.as_slice().len());
        for row in probes.rows() {
            for turn in (0..DRAWS).map(|draw| Complex32::cis(0.7 * draw as f32)) {
                repeated.extend(row.iter().map(|h| h * turn));
            }
        }
        let channels = Samples::new(repeated, probes.width())?;
        let observations = receiver.observe(&channels, Seed::default().named("probes"))?;
        Ok(Self { yardstick: Yardstick(channels), observations })
    }

    pub(super) fn run(&self, estimator: &dyn Estimator) -> Result<Outcome> {
        if !estimator.reports_variance() {
            return Ok((estimator.estimate(&self.observations)?, Vec::new()));
        }
        let estimates = estimator.estimate_with_variance(&self.observations)?;
        Ok((estimates.channels, estimates.variances))
    }
}

impl Yardstick {
    /// For each probe channel, the real inner product of a − b with c − d over all its draws.
    fn products(&self, [a, b, c, d]: [&Samples; 4]) -> Vec<f64> {
        let [a, b, c, d] = [a, b, c, d].map(Samples::as_slice);
        let size = DRAWS * self.0.width();
        let term = |at: usize| (widen(a[at] - b[at]).conj() * widen(c[at] - d[at])).re;
        (0..a.len())
            .step_by(size)
            .map(|first| (first..a.len().min(first + size)).map(term).sum())
            .collect()
    }

    /// The share of the step from `plain` to `refined` with the least squared error. A share that could well be one,
    /// as it is under a true prior, is taken to be one.
    pub fn best_share(&self, plain: &Samples, refined: &Samples) -> f32 {
        let helpful = self.products([refined, plain, &self.0, plain]);
        let (share, standard_error) =
            ratio(&helpful, &self.products([refined, plain, refined, plain]));
        match share {
            ..0.1 => 0.0,
            1.0.. => 1.0,
            0.75.. if share + 2.5 * standard_error >= 1.0 => 1.0,
            _ => share as f32,
        }
    }

    /// The factor that takes the reported variances to the measured error. It stays near one as
    /// long as chance could explain the difference. EP is known to report too little, so with
    /// `is_refined` little evidence is needed to raise its variances.
    pub fn variance_factor(&self, guess: &Samples, variances: &[f32], is_refined: bool) -> f32 {
        let truth = &self.0;
        let total = |draws: &[f32]| f64::from(draws.iter().sum::<f32>()) * truth.width() as f64;
        let reported: Vec<f64> = variances.chunks(DRAWS).map(total).collect();
        let (factor, standard_error) =
            ratio(&self.products([truth, guess, truth, guess]), &reported);
        // A few rows hold much of the error. A small sample may miss them, so a reduction is eased.
        let gap = (factor + 0.5 * standard_error).min(factor.max(1.0)).ln();
        let chance = standard_error / factor * if is_refined && gap > 0.0 { 0.5 } else { 2.0 };
        let corrected = (gap * gap.powi(4) / (gap.powi(4) + chance.powi(4))).exp() as f32;
        if corrected.is_normal() { corrected } else { 1.0 }
    }
}

/// The ratio of two sums over independent channels, and its standard error.
fn ratio(above: &[f64], below: &[f64]) -> (f64, f64) {
    let size = below.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let ratio = above.iter().sum::<f64>() / size;
    let residuals: f64 = above.iter().zip(below).map(|(a, b)| (a - ratio * b).powi(2)).sum();
    (ratio, residuals.sqrt() / size)
}
