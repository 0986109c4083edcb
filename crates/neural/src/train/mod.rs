//! Training: the settings, and the checks before the loop runs.

mod any_array;
mod built_in;
mod data;
mod denoising;
mod descent;
mod elbo;
mod graph;
mod initial;
mod lattice;
mod objective;
mod probes;
mod slopes;
mod source;
mod spectral_loss;
mod stepper;
#[cfg(test)]
mod tests;
mod tuning;

use std::ops::RangeInclusive;

pub use built_in::{Drawn, fit_built_in};
use descent::check_snrs;
pub use descent::{Losses, Schedule, Stage};
pub use objective::TrainingObserver;
use qchest_core::{
    Error, Geometry, Progress, Result, SampleSource, Samples, Seed,
    internal::{check, stream},
};
use qchest_quant::{EstimatorConfig, Levels, Pilots, Quantizer, Receiver, internal::Link};
use source::{Buffer, Source};
pub use tuning::Tuning;

use crate::{Architecture, Network};

/// The most samples that are held out for validation.
const MOST_HELD_OUT: usize = 4096;
/// The size of training set that the default epochs are chosen for.
const USUAL_SAMPLES: usize = 100_000;

/// A trained network, and how training went.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Training {
    /// The network of the epoch with the least validation loss.
    pub network: Network,
    /// One entry per finished epoch.
    pub losses: Vec<Losses>,
    /// That epoch, counting from one.
    pub best_epoch: usize,
    /// Whether the run was stopped or cancelled.
    pub interrupted: bool,
    /// The (T, N) channels that were held out; none after training on observations.
    pub held_out: Option<Samples>,
}

/// Trains a [`Network`] with Adam and a cosine schedule. A tenth of the samples, at most 4,096, is
/// held out; training stops early once a third of the epochs bring no better validation loss.
///
/// The result depends on the seed, but not on the number of threads.
///
/// ```
/// use qchest_channel::{ChannelModel, ThreeGpp};
/// use qchest_core::{Estimator, Geometry, Seed};
/// use qchest_neural::{Architecture, NetworkTrainer};
/// use qchest_quant::{Bits, EstimatorConfig, Pilots, Quantizer};
///
/// let channels = ThreeGpp::new(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
/// let (quantizer, pilots) = (Quantizer::uniform(Bits::new(2)?, 1.0)?, Pilots::paper(1)?);
/// let trainer = NetworkTrainer::new(Architecture::vae(16)).epochs(2);
/// let network = trainer.fit(&channels, &quantizer, &pilots)?.network;
/// let receiver = network.receiver(10.0)?;
/// let estimator = network.prepare(&receiver, EstimatorConfig::default())?;
/// assert_eq!(estimator.estimate(&receiver.observe(&channels, Seed::new(1))?)?.len(), 2000);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Clone)]
pub struct NetworkTrainer<'a> {
    architecture: Architecture,
    geometry: Option<Geometry>,
    epochs: Option<usize>,
    batch_size: usize,
    learning_rate: f64,
    snr_db: RangeInclusive<f64>,
    seed: Seed,
    progress: &'a dyn Progress,
    observer: &'a dyn TrainingObserver,
}

impl<'a> NetworkTrainer<'a> {
    /// A trainer with defaults that suit the architecture.
    pub fn new(architecture: Architecture) -> Self {
        let (batch_size, learning_rate) = match architecture {
            Architecture::Vae { .. } => (256, 3e-3),
            Architecture::Spectral => (64, 3e-3),
            // Adam's steps add up over a layer's inputs, so a wider one needs smaller steps.
            Architecture::Dnn { width } => (256, 1.0 / width.max(512) as f64),
        };
        let (snr_db, seed) = (-10.0..=20.0, Seed::default());
        Self {
            architecture,
            geometry: None,
            epochs: None,
            batch_size,
            learning_rate,
            snr_db,
            seed,
            progress: &(),
            observer: &(),
        }
    }

    /// The array. By default it is linear.
    pub fn geometry(self, geometry: Geometry) -> Self {
        Self { geometry: Some(geometry), ..self }
    }

    /// The most passes over the data. From 100,000 samples up the default is 30 for the VAE, 2 for
    /// the spectral network and 12 for the DNN; fewer samples get up to ten times as many.
    pub fn epochs(self, epochs: usize) -> Self {
        Self { epochs: Some(epochs), ..self }
    }

    /// The samples per step. They are shared out among threads, so a larger batch keeps more busy.
    pub fn batch_size(self, batch_size: usize) -> Self {
        Self { batch_size, ..self }
    }

    /// The peak learning rate.
    pub fn learning_rate(self, learning_rate: f64) -> Self {
        Self { learning_rate, ..self }
    }

    /// The SNRs at which channels are observed; −10 to 20 dB by default.
    pub fn snr_db(self, snr_db: RangeInclusive<f64>) -> Self {
        Self { snr_db, ..self }
    }

    /// The seed of the weights, the order and the noise.
    pub fn seed(self, seed: Seed) -> Self {
        Self { seed, ..self }
    }

    /// Where to report each step. If it cancels, training ends with the best network so far, or
    /// with [`Error::Interrupted`] if there is none yet.
    pub fn progress(self, progress: &'a dyn Progress) -> Self {
        Self { progress, ..self }
    }

    /// The hooks for checkpoints and interruption.
    pub fn observer(self, observer: &'a dyn TrainingObserver) -> Self {
        Self { observer, ..self }
    }

    /// Trains on (T, N) clean channels in any unit, observed afresh in every epoch. `quantizer` is the design for an
    /// input of power one, such as `Quantizer::uniform(bits, 1.0)`.
    pub fn fit(
        &self,
        channels: &Samples,
        quantizer: &Quantizer,
        pilots: &Pilots,
    ) -> Result<Training> {
        self.fit_source(channels, quantizer, pilots)
    }

    /// Like [`fit`](Self::fit), for channels that are borrowed or not in memory. They are shuffled
    /// in a buffer of 64 MB.
    pub fn fit_source(
        &self,
        channels: &dyn SampleSource,
        quantizer: &Quantizer,
        pilots: &Pilots,
    ) -> Result<Training> {
        check_snrs(&self.snr_db)?;
        let power = stream::power(channels, self.progress)?;
        let mut network = self.untrained(channels.width(), power, quantizer.clone(), pilots)?;
        let source = Source { sets: vec![(channels, None)] };
        let schedule = self.schedule(source.len());
        let buffer = schedule.hold_out(&source, MOST_HELD_OUT)?;
        let held_out = Samples::new(buffer.values.clone(), channels.width())?;
        network.probes = probes::of_channels(channels, &held_out, power, self.progress)?;
        let training = self.descend(&schedule, (&source, &buffer), network)?;
        Ok(Training { held_out: Some(held_out), ..training })
    }

    /// Trains the VAE on (T, N·P) noisy observations of two or more bits, with no clean channel. The sets
    /// may differ in their SNR, but share pilots and the quantizer's design. `channel_power` is the
    /// mean power per antenna that SNRs refer to.
    pub fn fit_observations(
        &self,
        sets: &[(&Samples, &Receiver)],
        channel_power: f64,
    ) -> Result<Training> {
        let sets: Vec<_> =
            sets.iter().map(|&(set, receiver)| (set as &dyn SampleSource, receiver)).collect();
        self.fit_observation_sources(&sets, channel_power)
    }

    /// Like [`fit_observations`](Self::fit_observations), for sets that need not be in memory.
    pub fn fit_observation_sources(
        &self,
        sets: &[(&dyn SampleSource, &Receiver)],
        channel_power: f64,
    ) -> Result<Training> {
        if !matches!(self.architecture, Architecture::Vae { .. }) {
            return Err(Error::Unsupported(
                "this network learns from clean channels only; use the VAE or a mixture".into(),
            ));
        }
        let &(first, receiver) = sets.first().ok_or(Error::NoSignal)?;
        receiver.quantizer().require_amplitudes()?;
        check::positive("channel power", channel_power)?;
        let (pilots, quantizer) =
            (receiver.pilots(), Network::unit_quantizer(receiver, channel_power)?);
        let mut network = self.untrained(
            first.width().div_ceil(pilots.count()),
            channel_power,
            quantizer,
            pilots,
        )?;
        let mut source = Source { sets: Vec::new() };
        for &(samples, receiver) in sets {
            stream::power(samples, self.progress)?;
            check::length(
                "the length of an observation (antennas × pilots)",
                network.geometry.antennas() * pilots.count(),
                samples.width(),
            )?;
            network.check_receiver(receiver)?;
            for block in stream::blocks(samples, self.progress) {
                Levels::exact(receiver.quantizer()).check_values(block?.1.as_slice())?;
            }
            let link = Link::new(receiver, channel_power, EstimatorConfig::default())?;
            source.sets.push((samples, Some(link)));
        }
        let snrs =
            || sets.iter().map(|set| 10.0 * (channel_power / set.1.noise_variance()).log10());
        network.snr_db = snrs().fold(f64::MAX, f64::min)..=snrs().fold(f64::MIN, f64::max);
        let schedule = self.schedule(source.len());
        let buffer = schedule.hold_out(&source, MOST_HELD_OUT)?;
        let mut training = self.descend(&schedule, (&source, &buffer), network)?;
        let mut held_out = Vec::new();
        let all = Samples::new(buffer.values.clone(), source.width())?;
        let mut first = 0;
        for &(samples, receiver) in sets {
            let rows = first..first + samples.count();
            held_out.push((all.select(|t| rows.contains(&buffer.origins[t].0)), receiver));
            first = rows.end;
        }
        training.network.probes = probes::of_observations(&training.network, &held_out)?;
        Ok(training)
    }

    fn untrained(
        &self,
        antennas: usize,
        power: f64,
        quantizer: Quantizer,
        pilots: &Pilots,
    ) -> Result<Network> {
        let geometry = self.geometry.map_or_else(|| Geometry::linear(antennas), Ok)?;
        check::length("the number of antennas", geometry.antennas(), antennas)?;
        let architecture = self.architecture;
        check::memory(
            "training the network",
            80.0 * architecture.parameters(geometry, pilots.count())? as f64,
        )?;
        let parameters = match architecture.lattice(geometry) {
            Some(lattice) => lattice::initial(lattice, self.seed),
            None => initial::parameters(
                architecture,
                &architecture.shapes(geometry, pilots.count())?,
                self.seed,
            ),
        };
        Ok(Network {
            architecture,
            geometry,
            power,
            quantizer,
            pilots: pilots.clone(),
            snr_db: self.snr_db.clone(),
            parameters,
            probes: Default::default(),
        })
    }

    /// For so many samples.
    fn schedule(&self, samples: usize) -> Schedule<'a> {
        let usual = match self.architecture {
            Architecture::Vae { .. } => 30,
            Architecture::Spectral => 2,
            Architecture::Dnn { .. } => 12,
        };
        let scaled = usual * USUAL_SAMPLES / samples.clamp(USUAL_SAMPLES / 10, USUAL_SAMPLES);
        let Self { batch_size, learning_rate, seed, progress, .. } = *self;
        Schedule {
            epochs: self.epochs.unwrap_or(scaled),
            batch_size,
            learning_rate,
            seed,
            progress,
        }
    }

    fn descend<'s>(
        &self,
        schedule: &Schedule,
        rows: (&'s Source, &Buffer<'s>),
        untrained: Network,
    ) -> Result<Training> {
        let lesson = objective::Estimating { untrained: &untrained, observer: self.observer };
        let descent::Course { parameters, losses, best_epoch, interrupted } =
            descent::run(schedule, rows, &lesson, untrained.parameters.clone())?;
        Ok(Training {
            network: Network { parameters, ..untrained },
            losses,
            best_epoch,
            interrupted,
            held_out: None,
        })
    }
}
