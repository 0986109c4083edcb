//! The one scale on which a slot's findings are told from chance.

/// In nats. With less, there is as good as nothing.
pub const FAINT_EVIDENCE: f64 = 3.0;
/// With this much, a finding counts. Wrong pilots get there about once in 1,000.
pub const CLEAR_EVIDENCE: f64 = 6.0;
/// With this much, it is beyond doubt.
pub const SURE_EVIDENCE: f64 = 12.0;
/// A statistic that is so many standard errors from its mean is no chance.
pub const CHANCE_ERRORS: f64 = 4.0;
/// However many values show the noise, its level is known only to about this share. Paths that are too weak to be found lie in it.
pub const NOISE_UNCERTAINTY: f64 = 0.1;

/// The share of a sum of squares that is no chance, if chance alone would give so many squares of about one.
pub fn believed(statistic: f64, squares: f64) -> f64 {
    let is_evident = statistic > squares + CHANCE_ERRORS * (2.0 * squares).sqrt() + CHANCE_ERRORS;
    if is_evident { 1.0 - squares / statistic } else { 0.0 }
}

/// The part of a `value` that stands out of a `chance` one: half if they are equal, and soon all.
#[inline(always)]
pub fn evident(value: f32, chance: f32) -> f32 {
    let odds = chance / value.abs().max(f32::MIN_POSITIVE.sqrt());
    value / (1.0 + odds * odds)
}

/// That all that is found of a user is noise. A scheduled user is twice as likely there as not, and a search overstates the `evidence`.
pub fn chance_of_absence(evidence: f64) -> f32 {
    (1.0 + 2.0 * (evidence / 2.0).exp()).recip() as f32
}
