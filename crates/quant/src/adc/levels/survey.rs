//! The distinct values in a set of observations.

use qchest_core::Samples;

use crate::adc::quantizer::nearest;

/// Real numbers looked at, at most.
const MOST_LOOKED_AT: usize = 1 << 18;

/// The distinct real and imaginary parts at the start of the observations.
pub(super) struct Survey<'a> {
    parts: &'a [f32],
    /// The real numbers in a row.
    width: usize,
    /// Increasing.
    pub(super) values: Vec<f64>,
    pub(super) counts: Vec<usize>,
    /// How far rounding to the digits shown may have moved the largest value.
    pub(super) rounding: f64,
}

impl<'a> Survey<'a> {
    pub(super) fn new(observations: &'a Samples) -> Self {
        let parts: &[f32] = bytemuck::cast_slice(observations.as_slice());
        let parts = &parts[..parts.len().min(MOST_LOOKED_AT)];
        let mut sorted = parts.to_vec();
        sorted.sort_unstable_by(f32::total_cmp);
        let runs = sorted.chunk_by(|a, b| a == b);
        let (values, counts): (Vec<f64>, _) =
            runs.map(|run| (f64::from(run[0]), run.len())).unzip();
        let digits = |x: &f64| {
            format!("{:e}", x.abs() as f32).find('e').unwrap_or(0).saturating_sub(1).max(1)
        };
        let most_digits = values.iter().take(4096).map(digits).max().unwrap_or(1);
        let mut survey =
            Self { parts, width: 2 * observations.width(), values, counts, rounding: 0.0 };
        // Whole numbers are codes, not rounded levels.
        if most_digits > 1 && !survey.all_whole() {
            survey.rounding =
                0.5 * 10f64.powf(survey.largest().log10().floor() + 1.0 - most_digits as f64);
        }
        survey
    }

    pub(super) fn largest(&self) -> f64 {
        self.values.iter().fold(0.0, |top, x| x.abs().max(top))
    }

    pub(super) fn all_whole(&self) -> bool {
        self.values.iter().all(|x| x.fract() == 0.0)
    }

    pub(super) fn total(&self) -> f64 {
        self.parts.len() as f64
    }

    pub(super) fn rows(&self) -> usize {
        self.parts.len().div_ceil(self.width)
    }

    /// The mean of `f` over all values.
    pub(super) fn mean(&self, f: impl Fn(f64) -> f64) -> f64 {
        self.values.iter().zip(&self.counts).map(|(&x, &n)| f(x) * n as f64).sum::<f64>()
            / self.total()
    }

    /// The standard error of that mean. Antennas are correlated, so only rows count as independent.
    pub(super) fn standard_error(&self, f: impl Fn(f64) -> f64) -> f64 {
        let mean = self.mean(&f);
        let of_row = |row: &[f32]| row.iter().map(|&x| f(x.into()) - mean).sum::<f64>().powi(2);
        let by_rows = self.parts.chunks(self.width).map(of_row).sum::<f64>().sqrt() / self.total();
        by_rows.max((self.mean(|x| (f(x) - mean).powi(2)) / self.total()).sqrt())
    }

    /// The factor on `labels`, near `guess`, that fits the distinct values best.
    pub(super) fn fitted_scale(&self, labels: &[f64], guess: f64) -> f64 {
        let pairs = self.values.iter().map(|x| (x, labels[nearest(labels, x / guess)]));
        let (cross, square) = pairs.fold((0.0, 0.0), |(c, s), (x, l)| (c + x * l, s + l * l));
        cross / square
    }
}
