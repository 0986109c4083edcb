//! Drawing the components towards the covariance of all the data, by as much as held-out rows call
//! for.
//!
//! A component with n samples becomes (n·C + ν·S)/(n + ν), where S is the pooled covariance. For
//! clean channels S takes C's power; a few quantized samples say too little of it. ν = 0 is maximum likelihood, and ν = ∞ is Buss-Scov. On a very small set S itself is
//! overfitted, and is drawn towards its diagonal.

use qchest_core::{
    Complex32, Complex64, Matrix, Progress, Result, Samples,
    internal::{row_power, widen},
};
use qchest_quant::internal::Link;

use crate::{Mixture, bank::Purpose, covariance::Covariance, mixture::Shared};

/// The shares of its diagonal that are tried for the pooled covariance.
const DIAGONAL_SHARES: [f64; 11] = [0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0];
/// ν is the number of antennas times a power of two with an exponent in this range.
const EXPONENTS: std::ops::RangeInclusive<i32> = -16..=10;
/// Regularising must gain this much log-likelihood per entry, in nats. That is half of EM's stopping rule.
const LEAST_GAIN_NATS: f64 = 1e-3;

/// How strongly a mixture is regularised.
#[derive(Debug, Clone, Copy)]
pub(super) struct Strength {
    /// ν.
    pub(super) prior_samples: f64,
    pub(super) diagonal_share: f64,
    /// The weight of the background component, if there is one.
    pub(super) background: Option<f64>,
}

/// A maximum-likelihood fit.
pub(super) struct Unshrunk<'a> {
    pub(super) mixture: &'a Mixture,
    /// The samples in each component.
    pub(super) counts: &'a [f64],
    pub(super) pooled: &'a Covariance,
    pub(super) keeps_powers: bool,
}

impl Strength {
    /// The share of the pooled covariance in a component of so many samples.
    pub(super) fn share(self, count: f64) -> f64 {
        if self.prior_samples > 0.0 { (1.0 + count / self.prior_samples).recip() } else { 0.0 }
    }
}

impl Unshrunk<'_> {
    pub(super) fn shrunk(&self, strength: Strength) -> Mixture {
        let target = towards_diagonal(self.pooled, strength.diagonal_share);
        let mut mixture = self.mixture.clone();
        let mut amounts = Vec::new();
        for (covariance, &count) in mixture.covariances.iter_mut().zip(self.counts) {
            let share = strength.share(count);
            let power = if self.keeps_powers { covariance.power() / target.power() } else { 1.0 };
            amounts.push(share * power);
            *covariance = covariance.scaled(1.0 - share);
        }
        if let Some(weight) = strength.background {
            mixture.weights.iter_mut().for_each(|own| *own *= 1.0 - weight);
            mixture.weights.push(weight);
            mixture.covariances.push(mixture.covariances[0].scaled(0.0));
            mixture.has_background = true;
            amounts.push(1.0);
        }
        if amounts.iter().any(|&amount| amount > 0.0) {
            let terms = mixture.covariances.iter().zip(&amounts);
            match terms.map(|(own, &amount)| own.plus(amount, &target)).collect() {
                Some(sums) => mixture.covariances = sums,
                None => {
                    mixture.shared =
                        Some(Shared { matrix: target.to_matrix(mixture.geometry), amounts })
                }
            }
        }
        mixture
    }

    /// The pooled covariance alone, as a mixture.
    pub(super) fn single(&self, diagonal_share: f64) -> Mixture {
        let Mixture { structure, geometry, power, .. } = *self.mixture;
        let covariances = vec![towards_diagonal(self.pooled, diagonal_share)];
        Mixture::plain((structure, geometry), power, vec![1.0], covariances)
    }

    /// The strength under which `validation` is most likely. A background, if there is to be one,
    /// gets at least the weight in `background`.
    pub(super) fn best_strength(
        &self,
        validation: &Judge,
        background: Option<f64>,
        progress: &dyn Progress,
    ) -> Result<Strength> {
        let antennas = self.mixture.geometry.antennas() as f64;
        let mut strength = Strength { prior_samples: antennas, diagonal_share: 0.0, background };
        if validation.entries() == 0 {
            return Ok(strength);
        }
        let margin = LEAST_GAIN_NATS * validation.entries() as f64;
        let mut broad = validation.log_likelihoods(&self.single(0.0), progress)?;
        let plain: f64 = broad.iter().sum();
        for share in DIAGONAL_SHARES.into_iter().skip(1) {
            let values = validation.log_likelihoods(&self.single(share), progress)?;
            let total: f64 = values.iter().sum();
            if total < plain - 10.0 * margin {
                break;
            }
            if total > broad.iter().sum::<f64>().max(plain + margin) {
                strength.diagonal_share = share;
                broad = values;
            }
        }

        let try_out = |prior_samples: f64| -> Result<(f64, Strength)> {
            let alone = Strength { prior_samples, background: None, ..strength };
            let own = validation.log_likelihoods(&self.shrunk(alone), progress)?;
            let Some(least_weight) = background else { return Ok((own.iter().sum(), alone)) };
            let (total, weight) = with_background(&own, &broad, least_weight);
            Ok((total, Strength { background: Some(weight), ..alone }))
        };
        // A search that halves its step, from the ν that suits a set of this size.
        let typical = self.counts.iter().sum::<f64>() / self.counts.len() as f64;
        let mut exponent = if typical < 4.0 * antennas { 0 } else { -4 };
        let mut best = try_out(antennas * 2f64.powi(exponent))?;
        let mut tried = vec![exponent];
        for step in [4, 2, 1] {
            while let Some(next) = [exponent + step, exponent - step]
                .into_iter()
                .find(|next| EXPONENTS.contains(next) && !tried.contains(next))
            {
                tried.push(next);
                let found = try_out(antennas * 2f64.powi(next))?;
                if found.0 > best.0 {
                    best = found;
                    exponent = next;
                }
            }
        }
        let unshrunk = try_out(0.0)?;
        Ok(if best.0 > unshrunk.0 + margin { best.1 } else { unshrunk.1 })
    }
}

/// Held-out rows, set by set, with the links that they are seen through.
pub(super) struct Judge(pub(super) Vec<(Samples, Link)>);

impl Judge {
    pub(super) fn entries(&self) -> usize {
        self.0.iter().map(|(rows, _)| rows.as_slice().len()).sum()
    }

    pub(super) fn log_likelihoods(
        &self,
        mixture: &Mixture,
        progress: &dyn Progress,
    ) -> Result<Vec<f64>> {
        let mut all = Vec::new();
        for (rows, link) in self.0.iter().filter(|(rows, _)| !rows.is_empty()) {
            progress.proceed()?;
            all.extend(mixture.map_rows(rows, (link, Purpose::Training), &(), |_, value| value)?);
        }
        Ok(all)
    }
}

/// The least weight of the background: the chance of a channel unlike all so far. Independent rows
/// make that rare, but rows along a user's track say little of other places. Row t of `first` is
/// next to row t of `second` in the data.
pub(super) fn least_background(
    components: usize,
    rows: usize,
    first: &Samples,
    second: &Samples,
) -> f64 {
    let likeness = |shift: usize| -> f64 {
        let of_pair = |(a, b): (&[Complex32], &[Complex32])| {
            let inner: Complex64 = a.iter().zip(b).map(|(&a, &b)| widen(a).conj() * widen(b)).sum();
            inner.norm_sqr() / (row_power(a) * row_power(b)).max(f64::MIN_POSITIVE)
        };
        first.rows().zip(second.rows().cycle().skip(shift)).map(of_pair).sum()
    };
    let follows_a_track = likeness(0) > 3.0 * likeness(second.len() / 2);
    let usual = (components as f64).recip();
    if follows_a_track { usual } else { usual.min(100.0 / rows as f64) }
}

/// The best log-likelihood of rows that have these under a mixture and under the background, and
/// the background's weight for it.
fn with_background(own: &[f64], broad: &[f64], least: f64) -> (f64, f64) {
    let mut weight: f64 = 0.5;
    let mut total = 0.0;
    for _ in 0..50 {
        let mut shares = 0.0;
        total = 0.0;
        for (own, broad) in own.iter().zip(broad) {
            let top = own.max(*broad);
            let of_background = weight * (broad - top).exp();
            let both = of_background + (1.0 - weight) * (own - top).exp();
            shares += of_background / both;
            total += top + both.ln();
        }
        weight = (shares / own.len() as f64).clamp(least, 1.0 - least);
    }
    (total, weight)
}

fn towards_diagonal(covariance: &Covariance, share: f64) -> Covariance {
    match covariance {
        Covariance::Full(matrix) => {
            let entry = |i, j| matrix[(i, j)] * if i == j { 1.0 } else { 1.0 - share };
            Covariance::Full(Matrix::from_fn(matrix.rows(), matrix.rows(), entry))
        }
        Covariance::Spectrum { grid, powers } => {
            let flat = covariance.power();
            let powers = powers.iter().map(|power| power + share * (flat - power)).collect();
            Covariance::Spectrum { grid: *grid, powers }
        }
        Covariance::Factors { .. } => covariance.clone(),
    }
}
