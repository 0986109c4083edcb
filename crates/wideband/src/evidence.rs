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
