//! Gaussian messages about symbols, one in each lane.
#![allow(missing_docs, reason = "only qchest's own crates see these")]

use qchest_core::internal::MOST_SLOPE;

use crate::lanes::{Pairs, Reals};

/// A site keeps this share of its evidence's variance, so that a later round can still move it.
const LEAST_SITE_SHARE: f32 = 0.01;

/// The likelihood exp(2·Re(x*·pull) − precision·|x|²) of a symbol x. That is an estimate pull/precision in white noise.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    pub pull: Pairs,
    pub precision: Reals,
}

impl Evidence {
    /// That of an estimate with this precision.
    #[inline(always)]
    pub fn of(estimate: Pairs, precision: Reals) -> Self {
        Self { pull: estimate * precision, precision }
    }

    /// This share of it.
    #[inline(always)]
    pub fn times(&self, share: f32) -> Self {
        Self { pull: self.pull * Reals::splat(share), precision: self.precision * share }
    }

    /// The same estimate with this variance more.
    #[inline(always)]
    pub fn blurred(&self, variance: f32) -> Self {
        let share = (self.precision * variance + 1.0).recip();
        Self { pull: self.pull * share, precision: self.precision * share }
    }

    /// What it says of a symbol that was multiplied by a `gain`.
    #[inline(always)]
    pub fn behind(&self, gain: Pairs) -> Self {
        Self { pull: self.pull * gain.conj(), precision: self.precision * gain.norm_sqr() }
    }

    /// That of the symbol.
    #[inline(always)]
    pub fn estimate(&self) -> Pairs {
        self.pull * self.precision.at_least(f32::EPSILON).recip()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Gaussian {
    pub mean: Pairs,
    pub variance: Reals,
}

impl Gaussian {
    /// The posterior, if this is the prior.
    #[inline(always)]
    pub fn given(&self, Evidence { pull, precision }: &Evidence) -> Self {
        let share = (self.variance * *precision + 1.0).recip();
        Self { mean: (self.mean + *pull * self.variance) * share, variance: self.variance * share }
    }

    /// The *site* that would lead to this posterior under some evidence.
    #[inline(always)]
    pub fn without(&self, Evidence { pull, precision }: &Evidence) -> Self {
        let variance = self.variance.zip(*precision, |variance, precision| {
            let variance = variance.min(MOST_SLOPE / precision);
            (variance / (1.0 - variance * precision)).max(LEAST_SITE_SHARE / (1.0 + precision))
        });
        Self { mean: self.mean + (self.mean * *precision - *pull) * variance, variance }
    }

    /// Moved by this `share` towards a `new` one. The precisions are mixed, and not the variances.
    #[inline(always)]
    pub fn towards(&self, new: &Self, share: f32) -> Self {
        let total = (self.variance * share + new.variance * (1.0 - share))
            .at_least(f32::MIN_POSITIVE)
            .recip();
        Self {
            mean: self.mean + (new.mean - self.mean) * (self.variance * total * share),
            variance: self.variance * new.variance * total,
        }
    }
}
