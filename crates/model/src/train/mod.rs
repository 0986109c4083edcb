//! Training any kind of model.

mod mixture;
#[cfg(feature = "train-networks")]
mod network;
#[cfg(feature = "train-networks")]
mod site;
mod suitability;
#[cfg(not(feature = "train-networks"))]
mod unbuilt;
mod verdict;

use std::{ops::RangeInclusive, path::Path};

use qchest_core::{Geometry, Progress, SampleSource, Seed};
use qchest_mixture::FitReport;
use qchest_neural::EncoderInput;
use qchest_quant::{Bits, Inversion, Receiver};
#[cfg(feature = "train-networks")]
pub use site::Digest;
pub use verdict::Verdict;

use crate::{Advice, Error, Kind, Model, ReceiverDesign, Result};

/// Trains any kind of [`Model`], and judges it on held-out rows. Set the fields that you need; a
/// kind ignores those that are not its own, and `None` is its default.
///
/// ```
/// use qchest_core::{Geometry, Seed};
/// use qchest_model::{Generator, Kind, Trainer};
///
/// let channels = Generator::three_gpp(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
/// let mut trainer = Trainer::new(Kind::Mfa).components(8);
/// trainer.latent = Some(3);
/// let trained = trainer.fit(&channels)?;
/// assert!(trained.verdict.is_some_and(|verdict| !verdict.is_behind()));
/// for advice in &trained.advice {
///     eprintln!("{advice}");
/// }
/// # Ok::<(), qchest_model::Error>(())
/// ```
#[derive(Clone)]
#[non_exhaustive]
pub struct Trainer<'a> {
    /// The kind of model.
    pub kind: Kind,
    /// The array; by default a line.
    pub array: Option<Geometry>,
    /// The subcarriers F of wideband channels, whose rows are (F, N). A wideband model needs this or the array.
    pub subcarriers: Option<usize>,
    /// Their spacing in Hz, which the model keeps.
    pub spacing: Option<f64>,
    /// The seed of everything random.
    pub seed: Seed,
    /// Whether the model keeps held-out channels and the training covariance. It does by default.
    pub probes: bool,
    /// The data in words, for the model's provenance; by default its size.
    pub description: Option<String>,
    /// The latent size of the MFA or the VAE; by default a quarter of the antennas.
    pub latent: Option<usize>,
    /// Where to report, and to ask whether to stop.
    pub progress: &'a dyn Progress,

    /// A mixture's number of components; 64.
    pub components: Option<usize>,
    /// A mixture's most EM iterations; 100.
    pub max_iterations: Option<usize>,
    /// See [`MixtureTrainer::tolerance`](qchest_mixture::MixtureTrainer::tolerance).
    pub tolerance: Option<f64>,
    /// A mixture's least eigenvalue, relative to the data's power; 10⁻⁴.
    pub floor: Option<f64>,
    /// How a mixture's covariances are recovered from observations.
    pub inversion: Inversion,
    /// See [`MixtureTrainer::regularise`](qchest_mixture::MixtureTrainer::regularise). On by default.
    pub regularise: bool,
    /// Whether a mixture may have power levels. It may by default; without them, path loss is left to its components.
    pub power_levels: bool,
    /// A mixture of the same kind to go on from. The result fits the new data alone.
    pub warm_start: Option<&'a Model>,

    /// The resolution that a network is trained for. Training one on channels needs it.
    pub bits: Option<Bits>,
    /// The pilots and the converter that a network is trained for.
    pub design: ReceiverDesign,
    /// The SNRs in dB that a network is trained for; −10 to 20. For a wideband one they are −15 to 30, relative to
    /// each channel's own power.
    pub snr_db: Option<RangeInclusive<f64>>,
    /// A network's most passes over the data.
    pub epochs: Option<usize>,
    /// A network's samples per step.
    pub batch_size: Option<usize>,
    /// A network's peak learning rate.
    pub learning_rate: Option<f64>,
    /// What the VAE's encoder sees.
    pub encoder_input: EncoderInput,
    /// The neurons in each hidden layer of the DNN; 512.
    pub width: Option<usize>,
    /// Called with each network that is the best so far.
    pub checkpoint: Option<&'a (dyn Fn(Model) + Sync)>,
    /// A file that holds a wideband model's training after each epoch. The same call goes on from it, and gives the model
    /// that it would have given. Remove it once that is saved.
    pub resume_from: Option<&'a Path>,
}

/// A model, and how its training went.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Trained {
    /// The model. Its provenance holds the summary and the verdict.
    pub model: Model,
    /// The course of training, in words.
    pub summary: String,
    /// The model beside Buss-Scov on held-out rows, if they can be compared.
    pub verdict: Option<Verdict>,
    /// What the user should hear.
    pub advice: Vec<Advice>,
    /// The course of a mixture's EM.
    pub report: Option<FitReport>,
    /// A network's training and validation loss in each epoch.
    pub losses: Vec<(f64, f64)>,
    /// Whether a network's training was cancelled. The model is the best until then.
    pub interrupted: bool,
}

impl Trained {
    fn new(model: impl Into<Model>, summary: String) -> Self {
        Self {
            model: model.into(),
            summary,
            verdict: None,
            advice: Vec::new(),
            report: None,
            losses: Vec::new(),
            interrupted: false,
        }
    }
}

/// What is learnt from.
#[derive(Clone, Copy)]
enum Examples<'a> {
    Channels(&'a dyn SampleSource),
    /// With the channel power.
    Observations(&'a [(&'a dyn SampleSource, &'a Receiver)], f64),
}

fn describe(rows: usize, are_observed: bool) -> String {
    format!("{rows} {}", if are_observed { "observations" } else { "channels" })
}

impl Examples<'_> {
    fn describe(self) -> String {
        match self {
            Self::Channels(channels) => describe(channels.count(), false),
            Self::Observations(sets, _) => {
                describe(sets.iter().map(|set| set.0.count()).sum(), true)
            }
        }
    }

    fn antennas(self) -> usize {
        match self {
            Self::Channels(channels) => channels.width(),
            Self::Observations(sets, _) => sets
                .first()
                .map_or(1, |(set, receiver)| set.width().div_ceil(receiver.pilots().count())),
        }
    }
}

impl<'a> Trainer<'a> {
    /// A trainer with the kind's defaults.
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            array: None,
            subcarriers: None,
            spacing: None,
            seed: Seed::default(),
            probes: true,
            description: None,
            latent: None,
            progress: &(),
            components: None,
            max_iterations: None,
            tolerance: None,
            floor: None,
            inversion: Inversion::default(),
            regularise: true,
            power_levels: true,
            warm_start: None,
            bits: None,
            design: ReceiverDesign::default(),
            snr_db: None,
            epochs: None,
            batch_size: None,
            learning_rate: None,
            encoder_input: EncoderInput::default(),
            width: None,
            checkpoint: None,
            resume_from: None,
        }
    }

    /// Sets [`components`](field@Self::components).
    pub fn components(self, components: usize) -> Self {
        Self { components: Some(components), ..self }
    }

    /// Sets [`array`](field@Self::array).
    pub fn array(self, array: Geometry) -> Self {
        Self { array: Some(array), ..self }
    }

    /// Sets [`seed`](field@Self::seed).
    pub fn seed(self, seed: Seed) -> Self {
        Self { seed, ..self }
    }

    /// Sets [`bits`](field@Self::bits).
    pub fn bits(self, bits: Bits) -> Self {
        Self { bits: Some(bits), ..self }
    }

    /// Sets [`progress`](field@Self::progress).
    pub fn progress(self, progress: &'a dyn Progress) -> Self {
        Self { progress, ..self }
    }

    /// Trains on (T, N) clean channels in any unit: [`Samples`](qchest_core::Samples), a
    /// [`SampleView`](qchest_core::SampleView) or [`ChannelFiles`](crate::ChannelFiles).
    pub fn fit(&self, channels: &dyn SampleSource) -> Result<Trained> {
        self.run(Examples::Channels(channels))
    }

    /// Trains on sets of (T, N·P) observations, each with its receiver. `channel_power` is the
    /// channels' mean power per antenna; see [`infer_power`](crate::infer_power).
    pub fn fit_observations(
        &self,
        sets: &[(&dyn SampleSource, &Receiver)],
        channel_power: f64,
    ) -> Result<Trained> {
        self.run(Examples::Observations(sets, channel_power))
    }

    /// Unsets what this kind of model has no use for, and says so.
    #[doc(hidden)]
    pub fn drop_unused(&mut self) -> Option<Advice> {
        fn reset<T: PartialEq>(is_used: bool, value: &mut T, default: T) -> bool {
            !is_used && std::mem::replace(value, default) != *value
        }
        let (kind, usual) = (self.kind, Self::new(self.kind));
        let (is_mixture, has_epochs) = (!kind.has_epochs(), kind.has_epochs());
        let dropped = [
            ("batch_size", reset(has_epochs, &mut self.batch_size, None)),
            ("bits", reset(kind.is_network(), &mut self.bits, None)),
            ("checkpoint", reset(kind == Kind::Wideband, &mut self.resume_from, None)),
            ("components", reset(is_mixture, &mut self.components, None)),
            (
                "encoder_input",
                reset(kind == Kind::Vae, &mut self.encoder_input, usual.encoder_input),
            ),
            ("epochs", reset(has_epochs, &mut self.epochs, None)),
            ("floor", reset(is_mixture, &mut self.floor, None)),
            ("inversion", reset(is_mixture, &mut self.inversion, usual.inversion)),
            ("latent", reset(matches!(kind, Kind::Mfa | Kind::Vae), &mut self.latent, None)),
            ("learning_rate", reset(has_epochs, &mut self.learning_rate, None)),
            ("max_iterations", reset(is_mixture, &mut self.max_iterations, None)),
            ("pilots", reset(kind.is_network(), &mut self.design.pilots, usual.design.pilots)),
            ("power_levels", reset(is_mixture, &mut self.power_levels, true)),
            ("quantizer", reset(kind.is_network(), &mut self.design.adc, usual.design.adc)),
            ("regularise", reset(is_mixture, &mut self.regularise, true)),
            ("snr_db", reset(has_epochs, &mut self.snr_db, None)),
            ("spacing", reset(kind == Kind::Wideband, &mut self.spacing, None)),
            ("subcarriers", reset(kind == Kind::Wideband, &mut self.subcarriers, None)),
            ("tolerance", reset(is_mixture, &mut self.tolerance, None)),
            ("width", reset(kind == Kind::Dnn, &mut self.width, None)),
        ];
        let settings: Vec<_> =
            dropped.into_iter().filter_map(|(name, was_set)| was_set.then_some(name)).collect();
        (!settings.is_empty()).then_some(Advice::Ignored { kind, settings })
    }

    fn check_warm_start(&self) -> Result<()> {
        if let Some(start) = self.warm_start
            && (start.mixture().is_none() || start.kind() != self.kind || self.latent.is_some())
        {
            let reason =
                format!("it keeps a mixture's kind and sizes, and the model is a {}", start.kind());
            return Err(Error::invalid("warm start", reason));
        }
        Ok(())
    }

    fn run(&self, examples: Examples) -> Result<Trained> {
        self.check_warm_start()?;
        let mut trained = match self.kind.has_epochs() {
            true => self.fit_network(examples)?,
            false => self.fit_mixture(examples)?,
        };
        if let Examples::Channels(channels) = examples
            && self.kind != Kind::Wideband
        {
            let rival = || match self.warm_start {
                // The same seed holds out the same rows.
                None => Ok(Trainer { kind: Kind::GmmToeplitz, latent: None, ..self.clone() }
                    .fit_mixture(examples)?
                    .verdict),
                Some(_) => Ok(None),
            };
            trained.advice.extend(suitability::advice(
                (&trained.model, trained.verdict.as_ref()),
                channels,
                rival,
            )?);
        }
        // A model explains its own observations, unless they are not what they are said to be.
        if let Examples::Observations(&[(observations, receiver), ..], _) = examples {
            let estimator =
                trained.model.prepare(receiver, qchest_quant::EstimatorConfig::default())?;
            trained.advice.extend(trained.model.check(observations, receiver, &estimator)?);
        }
        Ok(self.finished(trained, &examples.describe()))
    }

    /// With the verdict's advice, and the label. `data` describes the training set.
    fn finished(&self, mut trained: Trained, data: &str) -> Trained {
        trained.model = self.labelled(trained.model, data, &trained.summary);
        if let Some(verdict) = &trained.verdict {
            trained.advice.splice(0..0, verdict.advice(self.kind));
            trained.model = trained.model.noted("held-out score", verdict.to_string());
        }
        trained
    }

    /// The model as it is saved.
    fn labelled(&self, model: Model, data: &str, summary: &str) -> Model {
        let description = self.description.as_deref().unwrap_or(data);
        let model = if self.probes { model } else { model.without_probes() };
        model
            .noted("trained on", description)
            .noted("fit", summary)
            .noted("seed", self.seed.value().to_string())
            .noted("written by", concat!("qchest ", env!("CARGO_PKG_VERSION")))
    }

    fn latent_size(&self, antennas: usize) -> usize {
        self.latent.unwrap_or((antennas / 4).max(1))
    }
}
