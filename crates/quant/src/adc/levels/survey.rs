//! The distinct values in a set of observations.

use qchest_core::Samples;

use crate::adc::quantizer::nearest;

/// Real numbers looked at, at most.
const MOST_LOOKED_AT: usize = 1 << 18;
/// More distinct values than this cannot come from 8 bits, even with jitter.
const MOST_DISTINCT: usize = 2048;

/// The distinct real and imaginary parts at the start of the observations.
pub(super) struct Survey {
    /// Increasing.
    pub(super) values: Vec<f64>,
    pub(super) counts: Vec<usize>,
    /// How far rounding to the digits shown may have moved the largest value.
    pub(super) rounding: f64,
}

impl Survey {
    /// `None` if there are too many distinct values for any quantizer.
    pub(super) fn new(observations: &Samples) -> Option<Self> {
        let parts: &[f32] = bytemuck::cast_slice(observations.as_slice());
        let (mut values, mut counts) = (Vec::<f64>::new(), Vec::new());
        for x in parts.iter().take(MOST_LOOKED_AT).map(|&x| f64::from(x)) {
            let at = values.partition_point(|&value| value < x);
            if values.get(at) != Some(&x) {
                if values.len() == MOST_DISTINCT {
                    return None;
                }
                values.insert(at, x);
                counts.insert(at, 0);
            }
            counts[at] += 1;
        }
        let digits = |x: &f64| {
            format!("{:e}", x.abs() as f32).find('e').unwrap_or(0).saturating_sub(1).max(1)
        };
        let most_digits = values.iter().map(digits).max().unwrap_or(1);
        let mut survey = Self { values, counts, rounding: 0.0 };
        let unit = 10f64.powf(survey.largest().log10().floor() + 1.0 - most_digits as f64);
        // Whole numbers are codes, not rounded levels.
        survey.rounding = if most_digits > 1 && !survey.all_whole() { 0.5 * unit } else { 0.0 };
        Some(survey)
    }

    pub(super) fn largest(&self) -> f64 {
        self.values.iter().fold(0.0, |top, x| x.abs().max(top))
    }

    pub(super) fn all_whole(&self) -> bool {
        self.values.iter().all(|x| x.fract() == 0.0)
    }

    pub(super) fn total(&self) -> f64 {
        self.counts.iter().sum::<usize>() as f64
    }

    /// The mean of `f` over all values.
    pub(super) fn mean(&self, f: impl Fn(f64) -> f64) -> f64 {
        self.values.iter().zip(&self.counts).map(|(&x, &n)| f(x) * n as f64).sum::<f64>()
            / self.total()
    }

    /// The factor on `labels`, near `guess`, that fits the distinct values best.
    pub(super) fn fitted_scale(&self, labels: &[f64], guess: f64) -> f64 {
        let pairs = self.values.iter().map(|x| (x, labels[nearest(labels, x / guess)]));
        let (cross, square) = pairs.fold((0.0, 0.0), |(c, s), (x, l)| (c + x * l, s + l * l));
        cross / square
    }
}
