//! Working out how a file stores a quantizer's levels.

use qchest_core::{Error, Result, Samples};

use super::{Codes, Levels, codes::Convention, survey::Survey};
use crate::{
    Quantizer,
    adc::{marginal::Linearization, normal::tail},
};

/// A mean decides between two roundings if they lie this many standard errors apart. Midway between them, it then
/// errs once in 160.
const DECISIVE_ERRORS: f64 = 5.0;
/// From this many bits, codes show their own power well enough to give their scale.
const BITS_FOR_SCALE: u8 = 4;

/// What is known of how observations are stored, beyond the declared quantizer. By default the data
/// decides all but the step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coding {
    /// What the numbers are.
    pub codes: Option<Codes>,
    /// Whether the declared quantizer's rounding is certain. Otherwise a mid-rise one gives way to
    /// a mid-tread one if the data shows that.
    pub keeps_rounding: bool,
    /// Whether the declared step is only what gain control would give. The scale of codes is then
    /// taken from their power above 8 bits, and from 4 bits up if their power belies that step.
    pub free_step: bool,
}

impl Levels {
    /// Works out from the first rows of `observations` how they store the levels of `declared`.
    ///
    /// The declared labels themselves come first. Integer codes, in any of the forms of [`Codes`]
    /// and perhaps left-justified in a wider word, take the declared labels. Other values may be the
    /// declared labels times any factor, and the quantizer is rescaled to match. `input_variance`
    /// is the expected power at the quantizer's input: if it is given, a factor far from one is
    /// accepted only where the observations' power bears it out.
    pub fn detect(
        observations: &Samples,
        declared: &Quantizer,
        input_variance: Option<f64>,
    ) -> Result<Self> {
        Self::detect_with(observations, declared, input_variance, Coding::default())
    }

    /// Like [`detect`](Self::detect), with what the caller knows.
    pub fn detect_with(
        observations: &Samples,
        declared: &Quantizer,
        input_variance: Option<f64>,
        coding: Coding,
    ) -> Result<Self> {
        let survey = Survey::new(observations);
        if survey.largest() == 0.0 {
            return Err(Error::NoSignal);
        }
        let distinct = survey.values.len();
        if declared.is_unquantized() {
            let is_coarse = distinct <= 256 && survey.total() > 16.0 * distinct as f64;
            let note =
                format!("taken as unquantized, though they have only {distinct} distinct values");
            return Ok(Self { assumption: is_coarse.then_some(note), ..Self::exact(declared) });
        }
        let detection = Detection { survey: &survey, declared, input_variance, coding };
        let may_be_labels = coding.codes.is_none_or(|codes| codes == Codes::Labels);
        // Whole numbers near labels that are not whole are codes.
        let own = Self { tolerance: 1e-6 * survey.largest(), ..Self::exact(declared) };
        let found = if may_be_labels && own.holds_all(&survey) {
            Some(Self::exact(declared))
        } else if let Some(levels) = detection.codes()? {
            Some(levels)
        } else if may_be_labels && distinct <= 8 * declared.labels().len().max(256) {
            let mid_tread = || detection.rescaled(&detection.mid_tread()?);
            detection.rescaled(declared).or_else(mid_tread)
        } else {
            None
        };
        detection.plausible(found.ok_or_else(|| detection.refusal())?)
    }

    fn holds_all(&self, survey: &Survey) -> bool {
        survey.values.iter().all(|&x| self.holds(x))
    }

    /// The observations' mean power, once they are decoded.
    fn power(&self, survey: &Survey) -> f64 {
        2.0 * survey.mean(|x| self.quantizer.labels()[self.level(x)].powi(2))
    }

    fn noted(mut self, note: String) -> Self {
        self.assumption =
            Some(self.assumption.map_or_else(String::new, |before| before + "; ") + &note);
        self
    }
}

struct Detection<'a> {
    survey: &'a Survey<'a>,
    declared: &'a Quantizer,
    input_variance: Option<f64>,
    coding: Coding,
}

impl Detection<'_> {
    fn refusal(&self) -> Error {
        let (labels, values) = (self.declared.labels(), &self.survey.values);
        Error::OffLevels(format!(
            "they have {} distinct values from {:.4e} to {:.4e}, while the declared {}-bit quantizer has {} \
             levels from {:.4e} to {:.4e}; check the number of bits and the kind of quantizer",
            values.len(),
            values[0],
            values[values.len() - 1],
            self.declared.bits(),
            labels.len(),
            labels[0],
            labels[labels.len() - 1],
        ))
    }

    /// The mid-tread quantizer that may stand in for a declared mid-rise one.
    fn mid_tread(&self) -> Option<Quantizer> {
        let (bits, step) = (self.declared.bits(), self.declared.step()?);
        let rising = Quantizer::with_step(bits, step).ok()?;
        let pairs = rising.labels().iter().zip(self.declared.labels());
        let is_rising = rising.labels().len() == self.declared.labels().len()
            && pairs.into_iter().all(|(a, b)| (a - b).abs() < 1e-6 * step);
        Quantizer::mid_tread(bits, step).ok().filter(|_| is_rising && !self.coding.keeps_rounding)
    }

    fn codes(&self) -> Result<Option<Levels>> {
        let (survey, count) = (self.survey, self.declared.labels().len());
        if !survey.all_whole() {
            return Ok(None);
        }
        let expected = self.input_variance.filter(|_| !self.coding.free_step);
        let mut best: Option<(f64, Convention, Levels)> = None;
        for convention in Convention::candidates(survey, count, self.coding.codes) {
            let levels = Levels::new(self.declared.clone(), convention.stored.clone(), 0.0);
            // Codes of zero-mean data lie on both sides of their centre, and use their lowest bit.
            let used = || survey.values.iter().map(|&x| levels.level(x));
            let straddles =
                used().any(|level| level < count / 2) && used().any(|level| level >= count / 2);
            let alternates =
                used().any(|level| level % 2 == 0) && used().any(|level| level % 2 == 1);
            let is_open = survey.total() < 32.0
                || self.coding.codes.is_some() && convention.shift == 0 && alternates;
            if !levels.holds_all(survey) || !(straddles && alternates || is_open) {
                continue;
            }
            // Read in the wrong form, the many small values turn into the largest.
            let power = levels.power(survey);
            let misfit = expected.map_or(power, |input| {
                (power / Linearization::new(self.declared, input).output).ln().abs()
            });
            if best.as_ref().is_none_or(|(least, ..)| misfit < *least) {
                best = Some((misfit, convention, levels));
            }
        }
        let Some((_, convention, mut levels)) = best else { return Ok(None) };
        levels = levels.noted(convention.describe());
        if convention.codes != Codes::Odd {
            levels = self.with_rounding(levels);
        }
        self.with_scale(levels).map(Some)
    }

    /// Truncated codes have a mean of −½, and rounded ones of about zero.
    fn with_rounding(&self, levels: Levels) -> Levels {
        let Some(rounding) = self.mid_tread() else { return levels };
        let step = rounding.step().unwrap_or(1.0);
        let code = |x: f64| rounding.labels()[levels.level(x)] / step;
        let power = 2.0 * self.survey.mean(|x| (code(x) * step).powi(2));
        let if_rounded = Linearization::with_output(&rounding, power).mean / step;
        let is_decided = if_rounded + 0.5 > DECISIVE_ERRORS * self.survey.standard_error(code)
            && self.survey.total() >= 64.0;
        let mean = self.survey.mean(code);
        if is_decided && mean > 0.5 * (if_rounded - 0.5) {
            let note = format!(
                "their mean of {mean:+.2} steps shows rounding, so the quantizer is taken to be mid-tread"
            );
            return Levels { quantizer: rounding, ..levels }.noted(note);
        }
        if is_decided || self.declared.is_fine() {
            return levels;
        }
        levels.noted("taken as mid-rise, which so few rows cannot show; if the ADC rounds, give quantizer=mid-tread".into())
    }

    fn with_scale(&self, levels: Levels) -> Result<Levels> {
        let shows_power = self.declared.bits().finite().is_some_and(|bits| bits >= BITS_FOR_SCALE);
        let Some(input) = self.input_variance.filter(|_| self.coding.free_step && shows_power)
        else {
            return Ok(levels);
        };
        let ratio =
            input / Linearization::with_output(&levels.quantizer, levels.power(self.survey)).input;
        if !self.declared.is_fine() && ratio.ln().abs() < 2.0 * self.slack() {
            return Ok(levels);
        }
        let quantizer = levels.quantizer.scaled(ratio.sqrt())?;
        let note = format!(
            "their power gives a step of {:.4e}, which step=SIZE overrides",
            quantizer.step().unwrap_or(0.0)
        );
        Ok(Levels { quantizer, ..levels }.noted(note))
    }

    /// The values as the labels of `design` times some factor.
    fn rescaled(&self, design: &Quantizer) -> Option<Levels> {
        let (survey, labels) = (self.survey, design.labels());
        let sizes = |values: &[f64]| {
            values.iter().map(|x| x.abs()).filter(|&size| size > 0.0).collect::<Vec<_>>()
        };
        let least = |values: &[f64]| sizes(values).into_iter().fold(f64::MAX, f64::min);
        // The largest value is one of the labels, and among very many the smallest is the smallest.
        let mut guesses = match design.is_fine() {
            true => vec![1.0, least(&survey.values) / least(labels)],
            false => sizes(labels).iter().map(|size| survey.largest() / size).collect(),
        };
        guesses.sort_by(|a, b| a.ln().abs().total_cmp(&b.ln().abs()));
        guesses.into_iter().find_map(|guess| {
            let scale = survey.fitted_scale(labels, guess);
            // Where rounding alone explains the difference, the declared labels are the better guess.
            let same =
                (scale - 1.0).abs() * survey.largest() <= survey.rounding + 1e-6 * survey.largest();
            let scale = if same { 1.0 } else { scale };
            let stored = labels.iter().map(|label| label * scale).collect();
            let mut levels = Levels::new(design.scaled(scale).ok()?, stored, survey.rounding);
            if design != self.declared {
                levels = levels.noted(
                    "they have a level at zero, so the quantizer is taken to be mid-tread".into(),
                );
            }
            if (scale - 1.0).abs() > 0.02 && !design.keeps_only_signs() {
                let step = levels.quantizer.step()?;
                levels = levels.noted(format!(
                    "their step is {step:.4e}, {scale:.3} times the declared one; using theirs"
                ));
            }
            levels.holds_all(survey).then_some(levels)
        })
    }

    /// How far the log of a power may be off by chance.
    fn slack(&self) -> f64 {
        0.1 + (self.survey.rows() as f64).sqrt().recip()
    }

    /// Refuses a reading that fits the values but not how often they occur.
    fn plausible(&self, levels: Levels) -> Result<Levels> {
        let Some(input_variance) =
            self.input_variance.filter(|_| !self.declared.keeps_only_signs())
        else {
            return Ok(levels);
        };
        let (survey, quantizer) = (self.survey, &levels.quantizer);
        let count = quantizer.labels().len();
        let highest = survey
            .values
            .iter()
            .map(|&x| levels.level(x))
            .map(|level| level.max(count - 1 - level))
            .max()
            .unwrap_or(0);
        let next_threshold = quantizer.thresholds().get(highest);
        let beyond = next_threshold.map_or(0.0, |t| 2.0 * tail(t / (0.5 * input_variance).sqrt()));
        // A converter of fewer bits fills a power of two of the levels. So might a steady wave, by chance.
        let span = 2 * highest + 2 - count;
        let is_narrower = 2 * span <= count && (span.is_power_of_two() || !quantizer.is_fine());
        if is_narrower && beyond > 0.005 && beyond * survey.rows() as f64 > 0.5 {
            return Err(Error::OffLevels(format!(
                "they use only {} of its {count} levels; check the number of bits",
                survey.values.len()
            )));
        }
        let power = levels.power(survey) / Linearization::new(quantizer, input_variance).output;
        if power.ln().abs() <= 2.0 * self.slack() {
            return Ok(levels);
        }
        let own_step = quantizer.step().unwrap_or(0.0);
        let factor = own_step / self.declared.step().unwrap_or(own_step);
        let found =
            format!("their power is {power:.3} times what the channel power and the SNR imply");
        if factor.ln().abs() > self.slack() {
            return Err(Error::OffLevels(format!(
                "their step is {own_step:.6e}, {factor:.3} times the declared one, and {found}; \
                 check the SNR and the units, or declare that step"
            )));
        }
        Ok(levels.noted(format!("{found}; path loss does that, and so does a wrong step or SNR")))
    }
}
