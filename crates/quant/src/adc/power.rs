//! What the cells say of a row's power, where rows differ in it.
//!
//! The Gaussian likelihood of labels cannot tell a row that overloads the quantizer from one ten times as strong:
//! both put out the outer labels. How seldom the inner ones occur can. So for each power, the Gaussian density of every
//! single label is traded for the true probability of its cell. Where the quantizer is fine, the two are the same.

use qchest_core::{
    Complex32,
    internal::{row_power, simd},
};

use super::{marginal::Linearization, normal::tail, quantizer::Quantizer};

/// No cell counts as less likely than this, so that one outlier cannot decide a row.
const LEAST_PROBABILITY: f64 = 1e-30;
/// A row's labels are correlated, so each counts for this much. It gave the least error on simulated sets with
/// path loss and without.
const WORTH_OF_A_LABEL: f64 = 0.35;
/// Neighbouring inner cells of a fine quantizer say the same, and are joined into at most so many groups.
const MOST_GROUPS: usize = 64;
/// A row with a smaller share of its parts in the outer cells shows its power well enough.
const LEAST_CLIPPED_SHARE: f32 = 0.2;
/// A row is taken to have at most this many times the amplitude of its estimate. On those sets, this and the next
/// bring the mean variance nearest to the error.
const MOST_HIDDEN_GAIN: f32 = 2.0;
/// The weight of the gain's squared error in a row that is clipped throughout.
const WEIGHT_OF_HIDDEN_GAIN: f32 = 0.25;

/// A correction to the log-likelihood of an observation under each of several powers.
pub struct PowerEvidence {
    quantizer: Quantizer,
    /// Between the groups of cells.
    boundaries: Vec<f32>,
    /// (pilots, groups, powers).
    table: Vec<f32>,
    pilots: usize,
}

impl PowerEvidence {
    /// The most powers that it weighs.
    pub const MOST_POWERS: usize = 64;

    /// `inputs` has, for each pilot, the variance of the quantizer's input under each power. None if the quantizer
    /// has no inner cells.
    pub fn new(quantizer: &Quantizer, inputs: &[Vec<f64>]) -> Option<Self> {
        let labels = quantizer.labels();
        let inner = labels.len().checked_sub(2).filter(|&inner| inner > 0)?;
        let mut firsts = vec![0];
        firsts.extend((1..=inner).step_by(inner.div_ceil(MOST_GROUPS)));
        firsts.extend([inner + 1, inner + 2]);
        let mut table = Vec::new();
        for inputs in inputs {
            let models: Vec<_> =
                inputs.iter().map(|&input| Linearization::new(quantizer, input)).collect();
            for middle in firsts.windows(2).map(|group| (group[0] + group[1]) / 2) {
                table
                    .extend(models.iter().map(|model| correction(quantizer, middle, model) as f32));
            }
        }
        let below = |&first: &usize| 0.5 * (labels[first - 1] + labels[first]) as f32;
        Some(Self {
            quantizer: quantizer.clone(),
            boundaries: firsts[1..firsts.len() - 1].iter().map(below).collect(),
            table,
            pilots: inputs.len(),
        })
    }

    /// Adds the corrections to `scores`, which go through the powers again and again.
    pub fn add_to(&self, observation: &[Complex32], scores: &mut [f32]) {
        let size = self.table.len() / self.pilots;
        let powers = size / (self.boundaries.len() + 1);
        let sums = &mut [0.0; Self::MOST_POWERS][..powers];
        let blocks = observation.chunks_exact(observation.len() / self.pilots);
        for (block, table) in blocks.zip(self.table.chunks_exact(size)) {
            for &part in bytemuck::cast_slice::<_, f32>(block) {
                let group = self.boundaries.partition_point(|&boundary| boundary < part);
                simd::add_scaled(sums, 1.0, &table[group * powers..][..powers]);
            }
        }
        scores.chunks_exact_mut(powers).for_each(|scores| simd::add_scaled(scores, 1.0, sums));
    }

    /// The share of a row's parts that lie in the outer cells, if it overloads the quantizer.
    pub fn overload(&self, observation: &[Complex32]) -> Option<f32> {
        let parts: &[f32] = bytemuck::cast_slice(observation);
        let inside = self.boundaries[0]..self.boundaries[self.boundaries.len() - 1];
        let clipped =
            parts.iter().filter(|part| !inside.contains(part)).count() as f32 / parts.len() as f32;
        (clipped >= LEAST_CLIPPED_SHARE).then_some(clipped)
    }

    /// What an overloaded row adds to the `variance` of its `estimate`: it may be stronger than any that was trained on.
    /// `power_of` takes the variance of the quantizer's input to that of the channel.
    pub fn hidden_error(
        &self,
        observation: &[Complex32],
        (estimate, variance): (&[Complex32], f32),
        power_of: impl Fn(f64) -> f64,
    ) -> f32 {
        let Some(clipped) = self.overload(observation) else { return 0.0 };
        let inner = (1.0 - clipped) * (2 * observation.len()) as f32;
        let Some(shown) = Linearization::of_outputs(&self.quantizer, observation) else {
            return 0.0;
        };
        let found = row_power(estimate) as f32;
        let gain = (power_of(shown.input) as f32 / (found + variance)).sqrt().min(MOST_HIDDEN_GAIN);
        // The gain is known only as well as the inner labels can be counted.
        let error_of_gain = (gain - 1.0).powi(2) + (inner + 1.0).recip();
        WEIGHT_OF_HIDDEN_GAIN * clipped * clipped * found * error_of_gain
    }
}

/// The log-probability of a cell less the Gaussian log-density of its label, but for a constant.
fn correction(quantizer: &Quantizer, cell: usize, model: &Linearization) -> f64 {
    let ([low, high], label) = (quantizer.edges(cell), quantizer.labels()[cell]);
    // The tail is exact on the side away from zero.
    let [near, far] = if high <= 0.0 { [-high, -low] } else { [low, high] };
    let (deviation, output) = ((0.5 * model.input).sqrt(), 0.5 * model.output);
    let probability = (tail(near / deviation) - tail(far / deviation)).max(LEAST_PROBABILITY);
    let density = (-0.5 * label * label / output).max(LEAST_PROBABILITY.ln()) - 0.5 * output.ln();
    WORTH_OF_A_LABEL * (probability.ln() - density)
}

#[cfg(test)]
mod tests {
    use qchest_core::{Seed, internal::random};

    use super::*;
    use crate::Bits;

    const POWERS: [f64; 4] = [0.3, 3.0, 10.0, 30.0];

    /// The corrections for a long white row of this power, and its Gaussian log-likelihoods.
    fn scores(bits: u8, power: f64) -> ([f32; 4], [f32; 4]) {
        let quantizer = Quantizer::uniform(Bits::new(bits).unwrap(), 1.0).unwrap();
        let mut rng = random::rng(Seed::new(0));
        let draw = |_| quantizer.quantize(random::complex_normal(&mut rng) * power.sqrt());
        let row: Vec<_> = (0..1000).map(draw).collect();
        let mut corrections = [0.0; 4];
        PowerEvidence::new(&quantizer, &[POWERS.into()]).unwrap().add_to(&row, &mut corrections);
        let gaussian = POWERS.map(|input| {
            let output = Linearization::new(&quantizer, input).output;
            (-1000.0 * (output.ln() + row_power(&row) / output)) as f32
        });
        (corrections, gaussian)
    }

    #[test]
    fn the_cells_tell_overloading_powers_apart() {
        for (bits, true_level) in [(2, 1), (2, 2), (2, 3), (3, 2), (12, 3)] {
            let (corrections, gaussian) = scores(bits, POWERS[true_level]);
            let score = |level: usize| gaussian[level] + corrections[level];
            for other in (0..4).filter(|&other| other != true_level) {
                assert!(score(true_level) > score(other) + 15.0, "{bits}: {true_level}, {other}");
            }
        }
        let gaussian = scores(2, POWERS[3]).1;
        assert!(gaussian[3] < gaussian[2] + 15.0, "{gaussian:?}");
    }
}
