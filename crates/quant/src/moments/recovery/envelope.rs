//! Variances of inputs whose envelope is steadier than a Gaussian's.
//!
//! A coarse quantizer shows only how often its input passes a threshold. A steady wave passes it far
//! more often than a fading one of the same power, so read as Gaussian it seems several times too
//! strong. Here the input is Rician instead, with the one share of steady power at which all the
//! variances together have the mean that gain control implies. If even the steadiest envelope leaves
//! too much, the excess lies in the inputs that overload the quantizer, and those are capped.

use crate::{
    Quantizer,
    adc::{
        envelope::{MOST_STEADY, bisect},
        marginal::Linearization,
    },
};

/// The table has this many variances, a factor of [`SPACING`] apart, around the top label's square.
const POINTS: i32 = 330;
const SPACING: f64 = 1.1;

/// A quantizer's output power by its input's variance, for one kind of envelope.
#[derive(Debug, Clone)]
pub struct Envelope<'a> {
    quantizer: &'a Quantizer,
    /// Increasing pairs of the two.
    table: Vec<(f64, f64)>,
    /// No variance is above this.
    cap: f64,
}

impl<'a> Envelope<'a> {
    /// The envelope of a fading channel. The quantizer must have two or more bits.
    pub fn gaussian(quantizer: &'a Quantizer) -> Self {
        Self::new(quantizer, 0.0, 0.0)
    }

    /// The steadiest envelope, in noise of this variance.
    pub fn steady(quantizer: &'a Quantizer, noise: f64) -> Self {
        Self::new(quantizer, noise, MOST_STEADY)
    }

    /// `steady` is the share of the signal's power that does not fade.
    fn new(quantizer: &'a Quantizer, noise: f64, steady: f64) -> Self {
        let centre = quantizer.labels()[quantizer.labels().len() - 1]
            .powi(2)
            .max(quantizer.labels()[0].powi(2));
        let point = |i: i32| {
            let variance = centre * SPACING.powi(i - 3 * POINTS / 4);
            let wave = steady * (variance - noise).max(0.0);
            // A fine quantizer shows the variance whatever the envelope.
            match quantizer.is_fine() || wave == 0.0 {
                true => (variance, Linearization::new(quantizer, variance).output),
                false => {
                    (variance, Linearization::with_wave(quantizer, wave, variance - wave).output)
                }
            }
        };
        Self { quantizer, table: (0..POINTS).map(point).collect(), cap: f64::INFINITY }
    }

    /// The envelope under which inputs have the `mean` variance, or as near as any comes. `inputs`
    /// are pairs of a weight and a variance as read for a Gaussian; the weights sum to one. `None`
    /// if that reading is not too strong.
    pub fn fit(
        quantizer: &'a Quantizer,
        noise: f64,
        inputs: &[(f64, f64)],
        mean: f64,
    ) -> Option<Self> {
        if inputs.iter().map(|(weight, variance)| weight * variance).sum::<f64>() <= mean {
            return None;
        }
        let output = |&(weight, variance): &(f64, f64)| {
            (weight, Linearization::new(quantizer, variance).output)
        };
        let outputs: Vec<_> = inputs.iter().map(output).collect();
        let too_strong = |envelope: &Self| {
            outputs.iter().map(|&(weight, output)| weight * envelope.variance(output)).sum::<f64>()
                > mean
        };
        let envelope = Self::steady(quantizer, noise);
        if !too_strong(&envelope) {
            let steady =
                bisect(0.0, MOST_STEADY, |steady| too_strong(&Self::new(quantizer, noise, steady)));
            return Some(Self::new(quantizer, noise, steady));
        }
        // Below this, an input passes the top threshold seldom enough for its variance to show.
        let overload = (2.0 * quantizer.thresholds()[0].powi(2)).max(2.0 * mean);
        let capped = |log: f64| Self { cap: overload * log.exp(), ..envelope.clone() };
        Some(capped(bisect(0.0, 8.0, |log| !too_strong(&capped(log)))))
    }

    /// The input variance that gives this output power.
    pub fn variance(&self, output: f64) -> f64 {
        let above = self.table.partition_point(|point| point.1 < output);
        let above = above.clamp(1, self.table.len() - 1);
        let (low, high) = (self.table[above - 1], self.table[above]);
        let share = (output - low.1) / (high.1 - low.1).max(f64::MIN_POSITIVE);
        (low.0 + share.clamp(0.0, 1.0) * (high.0 - low.0)).min(self.cap)
    }

    /// The variance of an input that was read as a Gaussian of this one.
    pub fn reread(&self, variance: f64) -> f64 {
        self.variance(Linearization::new(self.quantizer, variance).output)
    }
}

#[cfg(test)]
mod tests {
    use qchest_core::{Complex64, Seed, internal::random};

    use super::*;
    use crate::Bits;

    #[test]
    fn simulated_rician_inputs_get_their_variances_back() {
        let quantizer = Quantizer::uniform(Bits::new(2).unwrap(), 1.0).unwrap();
        let mut rng = random::rng(Seed::new(0));
        let mut read = |variance: f64| {
            let draw = |t: u32| {
                let x = Complex64::cis(f64::from(t)) * 0.9f64.sqrt()
                    + random::complex_normal(&mut rng) * 0.1f64.sqrt();
                f64::from(quantizer.quantize(x * variance.sqrt()).norm_sqr())
            };
            let output = (0..200_000).map(draw).sum::<f64>() / 200_000.0;
            (0.5, Envelope::gaussian(&quantizer).variance(output))
        };
        let inputs = [read(0.4), read(1.6)];
        assert!(inputs[1].1 > 3.0, "{inputs:?}");
        let envelope = Envelope::fit(&quantizer, 0.0, &inputs, 1.0).unwrap();
        assert!((envelope.reread(inputs[0].1) - 0.4).abs() < 0.03);
        assert!((envelope.reread(inputs[1].1) - 1.6).abs() < 0.03);
    }
}
