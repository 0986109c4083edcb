//! Matching stored observations to a quantizer's levels.

mod codes;
mod detect;
mod survey;

pub use codes::Codes;
pub use detect::Coding;
use qchest_core::{Complex32, Error, Result, Samples, internal::simd};

use crate::{Quantizer, adc::quantizer::nearest};

/// The mapping from the numbers in a file to the labels of a quantizer.
///
/// Files hold labels, often rounded, or raw ADC codes, and their step is seldom exactly the
/// nominal one. [`detect`](Self::detect) works out which, and [`decode`](Self::decode) checks every
/// value and replaces it by its label.
///
/// ```
/// use qchest_core::{Complex32, Samples};
/// use qchest_quant::{Bits, Levels, Quantizer};
///
/// let codes = Samples::new(vec![Complex32::new(-2.0, 1.0), Complex32::new(0.0, -1.0)], 2)?;
/// let levels = Levels::detect(&codes, &Quantizer::with_step(Bits::new(2)?, 1.0)?, None)?;
/// assert_eq!(levels.decode(codes)?.as_slice()[0], Complex32::new(-1.5, 1.5));
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Levels {
    quantizer: Quantizer,
    /// The numbers that stand for labels, increasing.
    stored: Vec<f64>,
    /// The label of the lowest of them. Those of the others follow, round the circle.
    first: usize,
    tolerance: f64,
    assumption: Option<String>,
}

impl Levels {
    /// Observations that hold the labels of `quantizer` themselves.
    pub fn exact(quantizer: &Quantizer) -> Self {
        Self::new(quantizer.clone(), quantizer.labels().to_vec(), 0.0)
    }

    /// `stored` has the number for each label; `rounding` is how far a value may be from its own.
    fn new(quantizer: Quantizer, mut stored: Vec<f64>, rounding: f64) -> Self {
        let first = (0..stored.len()).min_by(|&a, &b| stored[a].total_cmp(&stored[b])).unwrap_or(0);
        stored.rotate_left(first);
        let gap = stored.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min);
        let size = stored.iter().fold(0.0, |size, x| x.abs().max(size));
        let tolerance = (1.5 * rounding + 1e-3 * size).min(0.3 * gap);
        Self { quantizer, stored, first, tolerance, assumption: None }
    }

    /// The index of the label that a stored value stands for.
    fn level(&self, x: f64) -> usize {
        (nearest(&self.stored, x) + self.first) % self.stored.len()
    }

    fn holds(&self, x: f64) -> bool {
        (x - self.stored[nearest(&self.stored, x)]).abs() <= self.tolerance
    }

    /// The quantizer that made the observations.
    pub fn quantizer(&self) -> &Quantizer {
        &self.quantizer
    }

    /// What was assumed, for the user to read, unless the values are simply the declared labels.
    pub fn assumption(&self) -> Option<&str> {
        self.assumption.as_deref()
    }

    /// Checks that every value lies on a level.
    pub fn check(&self, observations: &Samples) -> Result<()> {
        self.check_values(observations.as_slice())
    }

    #[doc(hidden)]
    pub fn check_values(&self, values: &[Complex32]) -> Result<()> {
        let parts: &[f32] = bytemuck::cast_slice(values);
        if self.stored.is_empty() || self.all_near(parts, self.tolerance) {
            return Ok(());
        }
        parts.iter().position(|&x| !self.holds(x.into())).map_or(Ok(()), |at| {
            Err(Error::OffLevels(format!(
                "the value {:e} is not one of its {} levels; all rows must come from one quantizer",
                parts[at],
                self.stored.len()
            )))
        })
    }

    /// A vectorised form of [`holds`](Self::holds) for a few levels.
    fn all_near(&self, parts: &[f32], tolerance: f64) -> bool {
        let tolerance = tolerance as f32;
        self.stored.len() <= 16
            && simd::run(
                #[inline(always)]
                || {
                    parts.chunks(2048).all(|chunk| {
                        let near = |level: f32| {
                            chunk
                                .iter()
                                .map(|x| u32::from((x - level).abs() <= tolerance))
                                .sum::<u32>()
                        };
                        self.stored.iter().map(|&level| near(level as f32)).sum::<u32>() as usize
                            == chunk.len()
                    })
                },
            )
    }

    /// Checks every value, and replaces it by its label.
    pub fn decode(&self, observations: Samples) -> Result<Samples> {
        let (labels, width) = (self.quantizer.labels(), observations.width());
        let parts = bytemuck::cast_slice(observations.as_slice());
        if self.stored == labels
            && labels.last().is_none_or(|top| self.all_near(parts, 1e-6 * top.abs()))
        {
            return Ok(observations);
        }
        self.check(&observations)?;
        let label = |x: f32| labels[self.level(x.into())] as f32;
        let mut values = observations.into_vec();
        values.iter_mut().for_each(|x| *x = Complex32::new(label(x.re), label(x.im)));
        Samples::new(values, width)
    }
}
