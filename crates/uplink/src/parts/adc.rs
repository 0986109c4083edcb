//! The ADCs' part of the loop: what the cells say of the noiseless input z = A h.

use qchest_core::{Complex32, internal::simd};
use qchest_quant::internal::{Cells, Linearization, Link, Truncated};

use super::{message::Message, planes::Planes, unequal::Unequal};
use crate::setting::Setting;

/// Cells that say next to nothing are taken to shrink the variance by this share, which keeps the message finite.
const LEAST_SHRINKAGE: f32 = 0.02;
/// Cells that surprise by so many standard errors show that a variance is too small. With less, doubt costs the
/// model's own channels over 0.1 dB; with more, foreign ones lose over 0.3 dB to their first pass.
const SURPRISING_ERRORS: f32 = 2.1;
/// The variance is then raised up to so many times.
const MOST_RAISES: usize = 3;
/// Each raise is by at most this factor: far in the tails, the surprise overstates what is lacking.
const MOST_RAISE: f32 = 16.0;
/// It is not raised beyond this share of the input's power, where doubt would feed on itself. Chosen with the first.
const MOST_DOUBTED_SHARE: f32 = 0.3;

/// Below this gain, nothing of the input comes through: it never reaches a threshold.
pub(super) const LEAST_GAIN: f64 = 1e-6;

/// Noise that is learnt changes by at most this factor in a round.
const MOST_NOISE_STEP: f32 = 2.0;
/// It stays above this share of the input's power, where coarse cells cannot tell it from none.
const LEAST_NOISE_SHARE: f32 = 1e-5;

/// One row's observation.
pub struct Adc {
    /// What the ADCs say of z.
    pub message: Message,
    /// Whether all pilots get one variance.
    are_alike: bool,
    /// Unless it is unquantized.
    cells: Option<Cells>,
    /// If the antennas' ADCs differ.
    unequal: Option<Unequal>,
    /// Without them, it answers under Bussgang's model. Only ADCs that differ are asked for that.
    pub(crate) uses_cells: bool,
    /// The complex values for each pilot.
    pub(super) width: usize,
    /// The variance of the noise before the quantizer.
    pub noise: f32,
    /// What the error of channels that are taken as given adds to that.
    pub(crate) excess: f32,
    /// The mean power of signal and noise.
    pub(crate) input: f32,
    /// The quantizer under each power of the profile, and the signal and noise that those are for.
    models: Vec<Linearization>,
    linearised_at: [f32; 2],
    /// How far the cells move each value, in deviations.
    pub(super) steps: Planes,
    /// By which share they shrink its variance.
    pub(super) shrinkages: Planes,
    /// The factor on that variance in the last answer.
    pub(super) doubt: f32,
}

impl Adc {
    /// For so many pilots of so many values each. If they `are_alike`, all get one variance.
    pub fn new(link: &Link, shape: [usize; 2], are_alike: bool) -> Self {
        Self::with(link, None, shape, are_alike)
    }

    /// The same for the ADCs of a setting, which may differ.
    pub(crate) fn of(setting: &Setting, shape: [usize; 2], are_alike: bool) -> Self {
        let scale = setting.uplink.power().sqrt().recip();
        let unequal = setting.uplink.adcs.as_ref().map(|adcs| Unequal::new(adcs, scale, shape));
        Self::with(&setting.link, unequal, shape, are_alike)
    }

    fn with(
        link: &Link,
        unequal: Option<Unequal>,
        [pilots, width]: [usize; 2],
        are_alike: bool,
    ) -> Self {
        let quantizer = link.receiver.quantizer();
        let has_cells = unequal.is_some() || !quantizer.is_unquantized();
        // Without cells there is nothing to ask.
        let asked = if has_cells { width } else { 0 };
        Self {
            message: Message::new(pilots, width),
            are_alike,
            cells: has_cells.then(|| Cells::new(quantizer, width, pilots)),
            unequal,
            uses_cells: true,
            width,
            noise: 0.0,
            excess: 0.0,
            input: 0.0,
            models: Vec::new(),
            linearised_at: [0.0; 2],
            steps: Planes::zeros(pilots, asked),
            shrinkages: Planes::zeros(pilots, asked),
            doubt: 1.0,
        }
    }

    /// An empty message of the shape that it takes.
    pub(crate) fn question(&self) -> Message {
        Message::new(
            self.message.variances.len(),
            if self.cells.is_some() { self.width } else { 0 },
        )
    }

    /// Takes labels, and makes Bussgang's message: r/b is z plus white noise. `signals` has the expected power of z
    /// during each pilot.
    pub(crate) fn start(
        &mut self,
        labels: &[Complex32],
        setting: &Setting,
        signals: &[f64],
        noise: f64,
    ) {
        let input = signals.iter().sum::<f64>() / signals.len() as f64 + noise;
        if self.unequal.is_some() {
            (self.input, self.noise) = (input as f32, noise as f32);
            return self.start_unequal(labels, signals);
        }
        let labels = &labels.iter().map(|r| r * setting.link.input_scale).collect::<Vec<_>>();
        self.take(labels, input, noise);
        for (p, (block, &signal)) in labels.chunks_exact(self.width).zip(signals).enumerate() {
            // Rounded alike, the pilots of most rows share their gains.
            let powers = [signal as f32 + self.excess, noise as f32];
            if powers != self.linearised_at {
                let [signal, noise] = powers.map(f64::from);
                let at = |share: &f64| {
                    Linearization::new(setting.link.receiver.quantizer(), share * signal + noise)
                };
                self.models = setting.profile.iter().map(at).collect();
                self.linearised_at = powers;
            }
            linearised(block, &self.models, noise, (p, &mut self.message));
            self.message.variances[p] += self.excess;
        }
    }

    /// The first message of ADCs that differ weighs each by its distortion.
    fn start_unequal(&mut self, labels: &[Complex32], signals: &[f64]) {
        let (Some(unequal), Some(cells)) = (&mut self.unequal, &mut self.cells) else { return };
        let inputs = Vec::from_iter(
            signals.iter().map(|signal| signal + f64::from(self.noise + self.excess)),
        );
        unequal.take(labels, &inputs, cells);
        let mut given = self.question();
        given.variances = Vec::from_iter(signals.iter().map(|&signal| signal as f32));
        let uses_cells = std::mem::replace(&mut self.uses_cells, false);
        self.answer(&given, 1.0);
        self.uses_cells = uses_cells;
    }

    /// Bussgang's estimate of z, with no antenna weighed.
    pub(crate) fn linear(&self) -> &Planes {
        self.unequal.as_ref().map_or(&self.message.means, |own| &own.values)
    }

    /// Like [`start`](Self::start), for labels in the link's units, where the quantizer's model during each pilot is known.
    pub fn start_from(&mut self, labels: &[Complex32], models: &[Linearization], noise: f64) {
        self.take(
            labels,
            models.iter().map(|model| model.input).sum::<f64>() / models.len() as f64,
            noise,
        );
        for (p, block) in labels.chunks_exact(self.width).enumerate() {
            linearised(block, &models[p..=p], noise, (p, &mut self.message));
        }
    }

    /// Changes the noise in the message of [`start_from`](Self::start_from).
    pub fn restate(&mut self, models: &[Linearization], noise: f64) {
        self.noise = noise as f32;
        for (variance, model) in self.message.variances.iter_mut().zip(models) {
            *variance = (noise + distortion(model)) as f32;
        }
    }

    fn take(&mut self, labels: &[Complex32], input: f64, noise: f64) {
        (self.input, self.noise) = (input as f32, noise as f32);
        if let Some(cells) = &mut self.cells {
            cells.set(labels);
        }
    }

    /// Takes a step of Fisher's scoring on the noise variance, with z as `given`.
    pub(crate) fn learn_noise(&mut self, given: &Message) {
        let variance = given.variances.iter().sum::<f32>() / given.variances.len() as f32;
        simd::run(
            #[inline(always)]
            || self.truncate(given, 1.0),
        );
        // Twice the derivative of each cell's log-probability by the log of the input's variance.
        let scores = || {
            self.steps
                .values
                .iter()
                .zip(&*self.shrinkages.values)
                .map(|(step, shrinkage)| step * step - shrinkage)
        };
        let information = scores().map(|score| score * score).sum::<f32>().max(f32::MIN_POSITIVE);
        let wanted =
            self.noise + (variance + self.noise) * 2.0 * scores().sum::<f32>() / information;
        self.noise = wanted
            .max(self.noise / MOST_NOISE_STEP)
            .min(self.noise * MOST_NOISE_STEP)
            .max(LEAST_NOISE_SHARE * self.input);
    }

    /// Moves its message by `share` towards what the cells add to the one `given`.
    #[inline(always)]
    pub(crate) fn answer(&mut self, given: &Message, share: f32) {
        // A prior that misses part of the channel is too sure of z. Unchecked, the loop would shrink
        // its estimate until noise explained the cells.
        let foretold =
            given.variances.iter().sum::<f32>() / given.variances.len() as f32 + self.noise;
        let most = f32::from(self.uses_cells) * MOST_DOUBTED_SHARE * self.input / foretold;
        let mut doubt = 1.0;
        let mut fit = self.truncate(given, doubt);
        for _ in 0..MOST_RAISES {
            if doubt >= most || fit.surprise < 1.0 + SURPRISING_ERRORS * fit.standard_error {
                break;
            }
            doubt = most.min(doubt * fit.surprise.min(MOST_RAISE));
            fit = self.truncate(given, doubt);
        }
        let mut shrinkages = fit.shrinkages;
        if self.are_alike {
            let mean = shrinkages.iter().sum::<f32>() / shrinkages.len() as f32;
            shrinkages.fill(mean);
        }
        for (p, shrinkage) in shrinkages.into_iter().enumerate() {
            let noise = self.noise + self.excess;
            let total = doubt * (given.variances[p] + noise);
            let reach = (0.5 * total).sqrt() / shrinkage;
            let means = given
                .means
                .row(p)
                .iter()
                .zip(self.steps.row(p))
                .map(|(mean, step)| mean + reach * step);
            let unknown = doubt * given.variances[p] + (doubt - 1.0) * noise;
            let variance = (noise + unknown * (1.0 - shrinkage)) / shrinkage;
            self.message.move_towards(p, share, means, variance);
        }
    }

    /// Finds the steps, with the variance of the quantizer's input `doubt` times what `given` says.
    #[inline(always)]
    fn truncate(&mut self, given: &Message, doubt: f32) -> Fit {
        let Some(cells) = &self.cells else { return Fit::default() };
        let parts = self.steps.row(0).len();
        self.doubt = doubt;
        let per_part = (2.0 * self.width as f32).recip();
        let mut fit = Fit::default();
        let mut squares = 0.0;
        for (p, variance) in given.variances.iter().enumerate() {
            let input = doubt * (variance + self.noise + self.excess);
            let scale = (0.5 * input).sqrt().recip();
            let (low, high) = (&cells.low[p * parts..][..parts], &cells.high[p * parts..][..parts]);
            let (means, steps) =
                (&given.means.row(p)[..parts], &mut self.steps.row_mut(p)[..parts]);
            let own = &mut self.shrinkages.row_mut(p)[..parts];
            for i in 0..parts {
                let cell =
                    Truncated::new((low[i] - means[i]) * scale, (high[i] - means[i]) * scale);
                steps[i] = cell.mean;
                own[i] = cell.shrinkage;
            }
            if let Some(unequal) = &self.unequal {
                unequal.observe(p, (means, input), self.uses_cells, [steps, own]);
            }
            fit.shrinkages.push((simd::sum(own) * per_part).clamp(LEAST_SHRINKAGE, 1.0));
            squares += simd::dot(steps, steps);
        }
        let expected = fit.shrinkages.iter().sum::<f32>() / per_part;
        Fit { surprise: squares / expected, standard_error: expected.sqrt().recip(), ..fit }
    }
}

/// Writes Bussgang's message on pilot `p`. The `models` are taken in turn.
fn linearised(
    block: &[Complex32],
    models: &[Linearization],
    noise: f64,
    (p, out): (usize, &mut Message),
) {
    match models {
        [model] => out.means.set(p, block.iter().map(|r| undone(*r, model))),
        _ => out
            .means
            .set(p, block.iter().zip(models.iter().cycle()).map(|(r, model)| undone(*r, model))),
    }
    out.variances[p] =
        (noise + models.iter().map(distortion).sum::<f64>() / models.len() as f64) as f32;
}

/// A label as Bussgang's model has it at the quantizer's input.
#[inline(always)]
pub fn undone(label: Complex32, model: &Linearization) -> Complex32 {
    (label - Complex32::new(1.0, 1.0) * model.mean as f32) / model.gain.max(LEAST_GAIN) as f32
}

/// The variance of the distortion there.
pub fn distortion(model: &Linearization) -> f64 {
    match model.gain < LEAST_GAIN {
        true => 1e12,
        false => model.distortion_at_input(),
    }
}

/// How a message fits the cells.
#[derive(Default)]
struct Fit {
    /// For each pilot, the share by which the cells shrink the variance.
    shrinkages: Vec<f32>,
    /// The energy of the steps, relative to what it is if the message's variances are right.
    surprise: f32,
    /// About the standard error of that.
    standard_error: f32,
}
