//! The sums over quantized samples from which their input's covariance is recovered.

use std::f64::consts::FRAC_PI_2;

use qchest_core::{
    Complex32, Complex64, Error, Matrix, Result,
    internal::{Scatter, linalg},
};

use super::{
    Inversion, Recovery, RecoveryConfig,
    variance::{self, Equation},
};
use crate::{Moments, Quantizer, output::OutputLaw};

/// Sufficient statistics for [`recover_covariance`](super::recover_covariance). Those of separate
/// chunks can be merged.
#[derive(Debug, Clone)]
pub struct RecoveryStatistics<'a> {
    quantizer: &'a Quantizer,
    config: RecoveryConfig,
    /// Of the outputs, or for the arcsine law of their signs.
    scatter: Scatter,
    /// For the arcsine law: the weight at each level, for each real part of a sample.
    histogram: Vec<f64>,
}

impl<'a> RecoveryStatistics<'a> {
    /// Empty sums for samples of this length.
    pub fn new(quantizer: &'a Quantizer, size: usize, config: RecoveryConfig) -> Result<Self> {
        quantizer.require_amplitudes()?;
        let arcsine = config.inversion == Inversion::Arcsine && !quantizer.is_unquantized();
        if arcsine && quantizer.labels().len() % 2 == 1 {
            return Err(Error::Unsupported(
                "the arcsine law needs a threshold at zero; use the exact inversion".into(),
            ));
        }
        let histogram = vec![0.0; if arcsine { 2 * size * quantizer.labels().len() } else { 0 }];
        Ok(Self { quantizer, config, scatter: Scatter::new(size), histogram })
    }

    /// Adds weighted rows. `scale` takes their values to the quantizer's labels.
    pub fn add<'r>(&mut self, rows: impl Iterator<Item = (&'r [Complex32], f32)>, scale: f32) {
        if self.histogram.is_empty() {
            return self.scatter.add(rows, scale);
        }
        let (quantizer, histogram) = (self.quantizer, &mut self.histogram);
        let signs = rows.map(|(row, weight)| {
            let parts: &[f32] = bytemuck::cast_slice(row);
            for (counts, x) in histogram.chunks_exact_mut(quantizer.labels().len()).zip(parts) {
                counts[quantizer.level((x * scale).into())] += f64::from(weight);
            }
            (
                row.iter()
                    .map(|x| Complex32::new(x.re.signum(), x.im.signum()))
                    .collect::<Vec<_>>(),
                weight,
            )
        });
        self.scatter.add(signs, std::f32::consts::FRAC_1_SQRT_2);
    }

    /// Adds the sums of another chunk.
    pub fn merge(&mut self, other: &Self) {
        self.scatter.merge(&other.scatter);
        self.histogram.iter_mut().zip(&other.histogram).for_each(|(sum, term)| *sum += term);
    }

    /// The covariance of the quantizer's input. `samples` is the effective number of samples.
    pub fn recover(&self, samples: f64) -> Recovery {
        let moments = self.scatter.mean();
        if self.quantizer.is_unquantized() {
            return Recovery { covariance: moments, iterations: Vec::new() };
        }
        let size = moments.rows();
        let together = if self.config.pooled { size } else { 1 };
        let (solved, iterations): (Vec<f64>, Vec<usize>) = (0..size)
            .step_by(together)
            .map(|first| self.variance(&moments, first..first + together, samples))
            .unzip();
        let variance = |i: usize| solved[i / together];
        let mut law = OutputLaw::new(self.quantizer, Moments::Exact, solved.len());
        law.set_variances(solved.iter().copied());
        let covariance = linalg::hermitian(size, |i, j| match self.config.inversion {
            _ if i == j => variance(i).into(),
            Inversion::Exact => law.invert(i / together, j / together, moments[(i, j)]),
            Inversion::Arcsine => {
                let angles = moments[(i, j)] * FRAC_PI_2;
                Complex64::new(angles.re.sin(), angles.im.sin())
                    * (variance(i) * variance(j)).sqrt()
            }
        });
        Recovery { covariance, iterations }
    }

    /// The variance that the given antennas share.
    fn variance(
        &self,
        moments: &Matrix,
        antennas: std::ops::Range<usize>,
        samples: f64,
    ) -> (f64, usize) {
        // A probability of zero or one would ask for an infinite or a zero variance.
        let margin = samples.recip().min(0.25);
        let labels = self.quantizer.labels();
        let steps = self.quantizer.upper_steps().filter(|step| step.0 > 0.0);
        if self.histogram.is_empty() {
            // The output's power is a weighted sum of all the probabilities.
            let (inner, outer) = (labels[labels.len() / 2].powi(2), labels[0].powi(2));
            let terms: Vec<_> = steps
                .map(|(at, below, above)| ((above * above - below * below) / (outer - inner), at))
                .collect();
            let power = antennas.clone().map(|i| 0.5 * moments[(i, i)].re).sum::<f64>()
                / antennas.len() as f64;
            let measured =
                ((outer - power) / (outer - inner)).clamp(margin, 1.0 - margin * terms[0].0);
            return variance::solve(&[Equation { terms: &terms, measured }]);
        }
        let terms: Vec<_> = steps.map(|step| (1.0, step.0)).collect();
        let half = labels.len() / 2;
        let parts = self
            .histogram
            .chunks_exact(labels.len())
            .take(2 * antennas.end)
            .skip(2 * antennas.start);
        let mut equations = Vec::new();
        for counts in parts {
            let mut inside = 0.0;
            for (i, terms) in terms.chunks(1).enumerate() {
                inside += (counts[half + i] + counts[half - 1 - i]) / self.scatter.weight();
                equations.push(Equation { terms, measured: inside.clamp(margin, 1.0 - margin) });
            }
        }
        variance::solve(&equations)
    }
}
