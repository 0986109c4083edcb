//! Keeping the background to the channels that it is meant for.
//!
//! Signs hide a channel's power, so a familiar channel in a deep fade looks as white as an
//! unfamiliar one, and the background takes both. The probes are all familiar. If it takes a share s
//! of them, then of all the rows that it takes only about its weight over s are its own.

use std::ops::Range;

use qchest_core::{Result, Samples};
use qchest_quant::internal::{Fallback, Link};

use crate::{Mixture, bank::Bank};

/// Chance may give the background this many times its weight among 256 probes. The cap is worth up to 0.24 dB.
const MOST_OVER_WEIGHT: f64 = 1.5;
/// Too few probes fade to show a background of small weight at work, so at one bit it is taken to draw at least this share.
/// That is worth 0.2 dB on channels of one cluster.
const UNSEEN_FADES: f64 = 0.05;

/// Caps the background's responsibility in `bank` if the probes call for it, and returns the
/// background as the estimate to fall back on.
pub(super) fn prepare(
    mixture: &Mixture,
    link: &Link,
    bank: &mut Bank,
    probes: Option<&Samples>,
) -> Result<Option<Fallback>> {
    if !mixture.has_background {
        return Ok(None);
    }
    let (last, terms) = (mixture.weights.len() - 1, mixture.background_terms());
    let keeps_only_signs = link.receiver.quantizer().keeps_only_signs();
    let is_small = mixture.weights[last] * (mixture.weights.len() as f64) < 0.99;
    let unseen = if keeps_only_signs && is_small { UNSEEN_FADES } else { 0.0 };
    let share =
        probes.map_or(Ok(0.0), |probes| share_of_probes(probes, bank, terms.clone()))? + unseen;
    if share > MOST_OVER_WEIGHT * mixture.weights[last] {
        bank.cap(terms, mixture.weights[last] / share);
        // The same fades would pass for estimates that contradict their signs.
        if keeps_only_signs {
            return Ok(None);
        }
    }
    Fallback::new(&mixture.matrix(last), link)
}

/// The mean responsibility of these terms for the observed probes.
fn share_of_probes(observations: &Samples, bank: &Bank, terms: Range<usize>) -> Result<f64> {
    let mut taken: f64 = 0.0;
    bank.visit(observations.as_slice(), observations.width(), |_, weights, _| {
        taken += f64::from(weights[terms.clone()].iter().sum::<f32>());
    })?;
    // One probe proves nothing.
    Ok((taken - 1.0).max(0.0) / observations.len() as f64)
}
