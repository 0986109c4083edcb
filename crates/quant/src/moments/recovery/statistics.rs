//! The sums over quantized samples from which their input's covariance is recovered.

use std::f64::consts::FRAC_PI_2;

use qchest_core::{
    Complex32, Complex64, Error, Matrix, Result,
    internal::{Scatter, check, linalg},
};
use serde::{Deserialize, Serialize};

use super::{
    config::{Inversion, Recovery, RecoveryConfig},
    variance::{self, Equation},
};
use crate::{Moments, Quantizer, adc::marginal::Linearization, moments::output::OutputLaw};

/// Weighted sums over samples. Those of separate chunks can be merged; the default is zero.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sums {
    /// Σ w.
    pub weight: f64,
    /// Σ w².
    pub squared_weight: f64,
    /// The second moments: of the outputs, or for the arcsine law of their signs.
    pub moments: Vec<f64>,
    /// For the arcsine law: the weight at each level, for each real part of a sample.
    histogram: Vec<f64>,
}

impl Sums {
    /// Counts a sample's weight.
    #[inline]
    pub fn count(&mut self, weight: f32) {
        self.weight += f64::from(weight);
        self.squared_weight += f64::from(weight).powi(2);
    }

    /// Adds the sums of another chunk.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        linalg::add_sums(&mut self.moments, &other.moments)?;
        linalg::add_sums(&mut self.histogram, &other.histogram)?;
        self.weight += other.weight;
        self.squared_weight += other.squared_weight;
        Ok(())
    }

    /// The number of equally weighted samples that would be as precise.
    pub fn effective_samples(&self) -> f64 {
        self.weight * self.weight / self.squared_weight
    }
}

/// Makes [`Sums`] of a quantizer's outputs, and recovers its input's covariance from them. At one
/// bit only correlations can be recovered, and every variance comes out as one.
#[derive(Debug, Clone, Copy)]
pub struct Recoverer<'a> {
    quantizer: &'a Quantizer,
    size: usize,
    config: RecoveryConfig,
    /// The levels to count for each real part; none unless variances come from a histogram.
    counted_levels: usize,
}

impl<'a> Recoverer<'a> {
    /// For samples of this length.
    pub fn new(quantizer: &'a Quantizer, size: usize, config: RecoveryConfig) -> Result<Self> {
        let arcsine = config.inversion == Inversion::Arcsine && !quantizer.keeps_only_signs();
        let counted_levels = if arcsine { quantizer.labels().len() } else { 0 };
        let is_plain = quantizer.is_symmetric() && !quantizer.is_fine();
        if counted_levels % 2 == 1 || (arcsine && !is_plain) {
            return Err(Error::Unsupported(
                "the arcsine law needs a symmetric quantizer of up to 8 bits with a threshold at zero; \
                 use the exact inversion"
                    .into(),
            ));
        }
        if quantizer.labels().len() == 2 && !quantizer.keeps_only_signs() {
            return Err(Error::Unsupported(
                "covariances are not recovered from one bit that is off centre; train on channels, or \
                 on observations of 2 or more bits"
                    .into(),
            ));
        }
        Ok(Self { quantizer, size, config, counted_levels })
    }

    /// The sums of weighted rows. `scale` takes their values to the quantizer's labels.
    pub fn sums<'r>(&self, rows: impl Iterator<Item = (&'r [Complex32], f32)>, scale: f32) -> Sums {
        let mut sums = Sums::default();
        let mut histogram = vec![0.0; 2 * self.size * self.counted_levels];
        let mut scatter = Scatter::new(self.size);
        let rows = rows.inspect(|&(_, weight)| sums.count(weight));
        if self.counted_levels == 0 {
            scatter.add(rows, scale);
        } else {
            let signs = rows.map(|(row, weight)| {
                let parts: &[f32] = bytemuck::cast_slice(row);
                for (counts, x) in histogram.chunks_exact_mut(self.counted_levels).zip(parts) {
                    counts[self.quantizer.level((x * scale).into())] += f64::from(weight);
                }
                let sign = |x: &Complex32| Complex32::new(x.re.signum(), x.im.signum());
                (row.iter().map(sign).collect::<Vec<_>>(), weight)
            });
            scatter.add(signs, std::f32::consts::FRAC_1_SQRT_2);
        }
        Sums { moments: scatter.packed(), histogram, ..sums }
    }

    /// Checks the shape of sums that may have come from another process.
    pub fn check(&self, sums: &Sums) -> Result<()> {
        let what = "the size of the statistics";
        check::length(what, self.size * self.size, sums.moments.len())?;
        check::length(what, 2 * self.size * self.counted_levels, sums.histogram.len())
    }

    /// The covariance of the quantizer's input.
    pub fn recover(&self, sums: &Sums) -> Recovery {
        let moments = linalg::unpack(&sums.moments).scaled(sums.weight.recip());
        if self.quantizer.is_unquantized() {
            return Recovery { covariance: moments, iterations: Vec::new() };
        }
        let together = if self.config.pooled { self.size } else { 1 };
        let of_group = |first: usize| {
            let group = first..first + together;
            let power = group.clone().map(|i| moments[(i, i)].re).sum::<f64>() / together as f64;
            match self.counted_levels {
                0 => self.variance_from_power(power, sums),
                _ => self.variance_from_histogram(group, sums),
            }
        };
        let (solved, iterations): (Vec<f64>, Vec<usize>) =
            (0..self.size).step_by(together).map(of_group).unzip();
        let mut law = OutputLaw::new(self.quantizer, Moments::Exact, solved.len());
        law.set_variances(solved.iter().copied());
        let covariance: Matrix = linalg::hermitian(self.size, |i, j| {
            let (a, b) = (i / together, j / together);
            if i == j {
                return solved[a].into();
            }
            self.invert(&mut law, (a, b), (solved[a] * solved[b]).sqrt(), moments[(i, j)])
        });
        Recovery { covariance, iterations }
    }

    /// Replaces the lags of a stationary output by those of the input. `sums` gives the weights.
    pub fn recover_lags(&self, lags: &mut [Complex64], sums: &Sums) {
        if self.quantizer.is_unquantized() {
            return;
        }
        let variance = self.variance_from_power(lags[0].re, sums).0;
        let mut law = OutputLaw::new(self.quantizer, Moments::Exact, 1);
        law.set_variances([variance].into_iter());
        lags[0] = variance.into();
        for lag in &mut lags[1..] {
            *lag = self.invert(&mut law, (0, 0), variance, *lag);
        }
    }

    /// The covariance of two inputs from that of their outputs. `limit` is the product of their
    /// deviations.
    fn invert(
        &self,
        law: &mut OutputLaw,
        (i, j): (usize, usize),
        limit: f64,
        output: Complex64,
    ) -> Complex64 {
        if self.counted_levels == 0 && !self.quantizer.keeps_only_signs() {
            return law.invert(i, j, output);
        }
        let angles = output * FRAC_PI_2;
        Complex64::new(angles.re.sin(), angles.im.sin()) * limit
    }

    /// Each positive threshold, with the labels below and above it.
    fn steps(&self) -> impl Iterator<Item = (f64, f64, f64)> {
        let upper = self.quantizer.steps(f64::INFINITY).filter(|step| step.at > 0.0);
        upper.map(|step| (step.at, step.below, step.above))
    }

    /// The input variance that gives this output power, and the iterations taken.
    fn variance_from_power(&self, power: f64, sums: &Sums) -> (f64, usize) {
        if self.quantizer.keeps_only_signs() {
            return (1.0, 0);
        }
        if !self.quantizer.is_symmetric() || self.quantizer.is_fine() {
            // One value in all the samples might have left the centre, and one the outer cells.
            let labels = self.quantizer.labels();
            let most = labels[0].powi(2) + labels[labels.len() - 1].powi(2);
            let least = margin(sums) * self.quantizer.step().unwrap_or(0.0).powi(2);
            let power = power.min((1.0 - margin(sums)) * most).max(least);
            return (Linearization::with_output(self.quantizer, power).input, 0);
        }
        // The output's power is a weighted sum of all the probabilities.
        let labels = self.quantizer.labels();
        let (inner, outer) = (labels[labels.len() / 2].powi(2), labels[0].powi(2));
        let term = |(at, below, above): (f64, f64, f64)| {
            ((above * above - below * below) / (outer - inner), at)
        };
        let terms: Vec<_> = self.steps().map(term).collect();
        let measured = (outer - 0.5 * power) / (outer - inner);
        let measured = measured.clamp(margin(sums), 1.0 - margin(sums) * terms[0].0);
        variance::solve(&[Equation { terms: &terms, measured }])
    }

    /// The variance that the given antennas share, and the iterations taken.
    fn variance_from_histogram(
        &self,
        antennas: std::ops::Range<usize>,
        sums: &Sums,
    ) -> (f64, usize) {
        let terms: Vec<_> = self.steps().map(|step| (1.0, step.0)).collect();
        let half = self.counted_levels / 2;
        let parts = sums.histogram.chunks_exact(self.counted_levels);
        let mut equations = Vec::new();
        for counts in parts.take(2 * antennas.end).skip(2 * antennas.start) {
            let mut inside = 0.0;
            for (i, terms) in terms.chunks(1).enumerate() {
                inside += (counts[half + i] + counts[half - 1 - i]) / sums.weight;
                let measured = inside.clamp(margin(sums), 1.0 - margin(sums));
                equations.push(Equation { terms, measured });
            }
        }
        variance::solve(&equations)
    }
}

/// A probability of zero or one would ask for an infinite or a zero variance, so it is kept this
/// far from both.
fn margin(sums: &Sums) -> f64 {
    sums.effective_samples().recip().min(0.25)
}
