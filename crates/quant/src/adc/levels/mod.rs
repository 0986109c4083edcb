//! Matching stored observations to a quantizer's levels.

mod survey;

use qchest_core::{Complex32, Error, Result, Samples, internal::simd};
use survey::Survey;

use crate::{Quantizer, adc::marginal::Linearization, adc::normal::tail, adc::quantizer::nearest};

/// The mapping from the numbers in a file to the labels of a quantizer.
///
/// Files hold labels, often rounded, or raw ADC codes, and their step is seldom exactly the
/// nominal one. [`detect`](Self::detect) works out which, and [`decode`](Self::decode) checks every
/// value and replaces it by its label.
#[derive(Debug, Clone)]
pub struct Levels {
    quantizer: Quantizer,
    /// The number that stands for each label.
    stored: Vec<f64>,
    tolerance: f64,
    assumption: Option<String>,
}

impl Levels {
    /// Observations that hold the labels of `quantizer` themselves.
    pub fn exact(quantizer: &Quantizer) -> Self {
        Self::new(quantizer.clone(), quantizer.labels().to_vec(), 0.0, None)
    }

    fn new(
        quantizer: Quantizer,
        stored: Vec<f64>,
        rounding: f64,
        assumption: Option<String>,
    ) -> Self {
        let gap = stored.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min);
        let tolerance =
            (1.5 * rounding + 1e-3 * stored.last().unwrap_or(&0.0).abs()).min(0.3 * gap);
        Self { quantizer, stored, tolerance, assumption }
    }

    /// Works out from the first rows of `observations` how they store the levels of `declared`.
    ///
    /// Integer codes (signed, offset or odd) take the declared labels. Other values may be the
    /// declared labels times any factor, and the quantizer is rescaled to match. `input_variance`
    /// is the expected power at the quantizer's input: if it is given, a factor far from one is
    /// accepted only where the observations' power bears it out.
    pub fn detect(
        observations: &Samples,
        declared: &Quantizer,
        input_variance: Option<f64>,
    ) -> Result<Self> {
        let (labels, bits) = (declared.labels(), declared.bits());
        let survey = Survey::new(observations);
        if survey.as_ref().is_some_and(|survey| survey.largest() == 0.0) {
            return Err(Error::NoSignal);
        }
        if declared.is_unquantized() {
            let coarse = survey
                .filter(|s| s.values.len() <= 256 && s.total() > 16.0 * s.values.len() as f64);
            let assumption = coarse.map(|survey| {
                format!(
                    "taken as unquantized, though they have only {} distinct values",
                    survey.values.len()
                )
            });
            return Ok(Self { assumption, ..Self::exact(declared) });
        }
        let off = |found: String| {
            Error::OffLevels(format!(
                "{found}, while the declared {bits}-bit quantizer has {} levels from ±{:.4e} to \
                 ±{:.4e}; check the number of bits and the kind of quantizer",
                labels.len(),
                labels[labels.len() / 2],
                labels[labels.len() - 1],
            ))
        };
        let survey = survey.ok_or_else(|| off("they look unquantized".into()))?;
        let levels = Self::codes(&survey, declared)
            .or_else(|| Self::rescaled(&survey, declared))
            .ok_or_else(|| {
            off(format!(
                "they have {} distinct values up to ±{:.4e}",
                survey.values.len(),
                survey.largest()
            ))
        })?;
        levels.plausible(&survey, declared, input_variance, observations.len())
    }

    fn codes(survey: &Survey, declared: &Quantizer) -> Option<Self> {
        let count = declared.labels().len() as f64;
        let forms = [
            ("odd", 1.0 - count, 2.0),
            ("offset", 0.0, 1.0),
            ("signed", -(count / 2.0).floor(), 1.0),
        ];
        forms.into_iter().filter(|_| survey.all_whole()).find_map(|(form, first, step)| {
            let stored: Vec<f64> =
                (0..declared.labels().len()).map(|i| first + step * i as f64).collect();
            let note =
                format!("read as {form} ADC codes from {first} to {}", stored[stored.len() - 1]);
            let levels = Self::new(declared.clone(), stored, 0.0, Some(note));
            // Codes of zero-mean data lie on both sides of their centre.
            let centre = first + 0.5 * step * (count - 1.0);
            let straddles =
                survey.values[0] < centre && centre < survey.values[survey.values.len() - 1];
            (levels.holds_all(survey) && (straddles || survey.total() < 32.0)).then_some(levels)
        })
    }

    fn rescaled(survey: &Survey, declared: &Quantizer) -> Option<Self> {
        let labels = declared.labels();
        // The largest value is one of the positive labels. Try the mildest factor first.
        let mut guesses: Vec<f64> =
            labels.iter().filter(|&&l| l > 0.0).map(|l| survey.largest() / l).collect();
        guesses.sort_by(|a, b| a.ln().abs().total_cmp(&b.ln().abs()));
        guesses.into_iter().find_map(|guess| {
            let scale = survey.fitted_scale(labels, guess);
            // Where rounding alone explains the difference, the declared labels are the better guess.
            let same =
                (scale - 1.0).abs() * survey.largest() <= survey.rounding + 1e-6 * survey.largest();
            let scale = if same { 1.0 } else { scale };
            let quantizer = declared.scaled(scale).ok()?;
            let note = ((scale - 1.0).abs() > 0.02 && !declared.keeps_only_signs()).then(|| {
                format!(
                    "their step is {:.4e}, {scale:.3} times the declared one; using theirs",
                    step(&quantizer)
                )
            });
            let stored = labels.iter().map(|label| label * scale).collect();
            Some(Self::new(quantizer, stored, survey.rounding, note))
                .filter(|levels| levels.holds_all(survey))
        })
    }

    /// Refuses a reading that fits the values but not how often they occur.
    fn plausible(
        mut self,
        survey: &Survey,
        declared: &Quantizer,
        input_variance: Option<f64>,
        rows: usize,
    ) -> Result<Self> {
        let Some(input_variance) = input_variance.filter(|_| !declared.keeps_only_signs()) else {
            return Ok(self);
        };
        let (labels, own_step) = (self.quantizer.labels(), step(&self.quantizer));
        let label = |x: f64| labels[nearest(&self.stored, x)];
        let power = 2.0 * survey.mean(|x| label(x).powi(2))
            / Linearization::new(&self.quantizer, input_variance).output;
        let factor = own_step / step(declared);
        let slack = 0.1 + (rows as f64).sqrt().recip();

        let highest = survey.values.iter().map(|&x| label(x).abs()).fold(0.0, f64::max);
        let next_threshold = self.quantizer.thresholds().get(nearest(labels, highest));
        let beyond = next_threshold.map_or(0.0, |t| 2.0 * tail(t / (0.5 * input_variance).sqrt()));
        if highest < 0.5 * labels[labels.len() - 1] && beyond > 0.02 && beyond * rows as f64 > 0.5 {
            return Err(Error::OffLevels(format!(
                "they use only {} of its {} levels; check the number of bits",
                survey.values.len(),
                labels.len()
            )));
        }
        if power.ln().abs() > 2.0 * slack {
            let found =
                format!("their power is {power:.3} times what the channel power and the SNR imply");
            if factor.ln().abs() > slack {
                return Err(Error::OffLevels(format!(
                    "their step is {own_step:.6e}, {factor:.3} times the declared one, and {found}; \
                     check the SNR and the units, or declare that step"
                )));
            }
            let before = self.assumption.take().map_or_else(String::new, |note| note + "; ");
            self.assumption = Some(format!("{before}{found}, so check the step and the SNR"));
        }
        Ok(self)
    }

    fn holds_all(&self, survey: &Survey) -> bool {
        survey.values.iter().all(|&x| self.holds(x))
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
        if self.stored.is_empty() || self.all_near(parts) {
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
    fn all_near(&self, parts: &[f32]) -> bool {
        let tolerance = self.tolerance as f32;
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
        let tight = Self {
            tolerance: 1e-6 * labels.last().unwrap_or(&0.0),
            ..Self::exact(&self.quantizer)
        };
        if self.stored == labels
            && (labels.is_empty() || tight.all_near(bytemuck::cast_slice(observations.as_slice())))
        {
            return Ok(observations);
        }
        self.check(&observations)?;
        let label = |x: f32| labels[nearest(&self.stored, x.into())] as f32;
        let mut values = observations.into_vec();
        values.iter_mut().for_each(|x| *x = Complex32::new(label(x.re), label(x.im)));
        Samples::new(values, width)
    }
}

/// The gap between the two labels at or next above the centre.
fn step(quantizer: &Quantizer) -> f64 {
    let (labels, half) = (quantizer.labels(), quantizer.labels().len() / 2);
    labels[half] - labels[half - 1]
}
