//! A mixture's power levels, as an estimator behind coarse ADCs uses them.
//!
//! The Gaussian approximation lets a strong component explain a channel from elsewhere as its own distortion. So it favours the
//! levels that overload the quantizer, and its estimates come out too large.

use qchest_quant::{Method, Receiver};

use crate::{Mixture, mixture::Level};

/// A level above the mean power has its weight divided by its gain to this power: for the linear estimator, and for EP. Like the
/// next, they gave the least error on simulated sets with path loss and without.
const DOUBTS_OF_STRENGTH: [f64; 2] = [1.0, 0.5];
/// Signs tell no levels apart that are at least so many times as strong as the noise, or stronger than the mean.
const ALIKE_OVER_NOISE: [f64; 2] = [1.0, 3.0];

/// The first of several levels, where it stands for all that signs do not tell apart.
#[derive(Clone, Copy)]
pub(super) struct Merged {
    levels: usize,
    /// The variance of their amplitude.
    variance: f32,
}

impl Merged {
    /// What the unknown amplitude adds to the error, under these `weights` of all terms.
    pub(super) fn hidden_error(self, weights: &[f32]) -> f32 {
        self.variance * weights.iter().step_by(self.levels).sum::<f32>()
    }
}

/// The levels for this receiver, unless the mixture's own serve.
pub(super) fn behind(
    mixture: &Mixture,
    receiver: &Receiver,
    method: Method,
) -> Option<(Vec<Level>, Option<Merged>)> {
    let (quantizer, levels) = (receiver.quantizer(), &mixture.levels);
    if levels.len() == 1 || quantizer.is_unquantized() {
        return None;
    }
    let of_method = usize::from(method == Method::Ep);
    if !quantizer.keeps_only_signs() {
        let doubt = DOUBTS_OF_STRENGTH[of_method];
        let doubted = |level: &Level| Level {
            weight: level.weight / level.gain.max(1.0).powf(doubt),
            ..*level
        };
        return Some((levels.iter().map(doubted).collect(), None));
    }
    // The best estimate under such levels has their mean amplitude.
    let least = ALIKE_OVER_NOISE[of_method] * receiver.noise_variance()
        / (mixture.power * receiver.pilots().energy());
    let (strong, weak): (Vec<Level>, Vec<Level>) =
        levels.iter().partition(|level| level.gain >= least.min(1.0));
    if strong.is_empty() {
        return None;
    }
    let weight: f64 = strong.iter().map(|level| level.weight).sum();
    let mean = |of: fn(f64) -> f64| {
        strong.iter().map(|level| level.weight * of(level.gain)).sum::<f64>() / weight
    };
    let gain = mean(f64::sqrt).powi(2);
    let merged =
        Merged { levels: weak.len() + 1, variance: (mean(|gain| gain) - gain).max(0.0) as f32 };
    Some(([vec![Level { gain, weight }], weak].concat(), Some(merged)))
}
