//! Fitting a mixture: the settings, and the checks before the EM driver runs.

mod driver;
mod expectation;
mod maximization;
mod shrinkage;
mod start;
mod toeplitz;

use qchest_core::{
    Error, Geometry, Progress, Result, Samples, Seed, internal::check, limits::MAX_COMPONENTS,
};
use qchest_quant::{
    EstimatorConfig, Inversion, Levels, Moments, Pilots, Quantizer, Receiver, RecoveryConfig,
    internal::Link,
};

use crate::{Mixture, Structure};

/// A fitted mixture, and how the fit went.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Fit {
    /// The prior. It is usable whether or not the fit converged.
    pub mixture: Mixture,
    /// The course of the fit.
    pub report: FitReport,
}

/// The course of an EM run.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct FitReport {
    /// For each iteration, the mean log-likelihood per entry of a sample, in nats, with the
    /// channel power scaled to one. For quantized data it is that of the Gaussian approximation.
    pub log_likelihoods: Vec<f64>,
    /// Whether the stopping rule was met before the iterations ran out.
    pub converged: bool,
    /// How often a component that had lost all its samples was started again.
    pub restarts: usize,
}

/// Fits a [`Mixture`] by expectation–maximisation. The result depends on the seed, but not on the
/// number of threads.
#[derive(Clone)]
pub struct MixtureTrainer<'a> {
    structure: Structure,
    components: usize,
    geometry: Option<Geometry>,
    max_iterations: usize,
    tolerance: Option<f64>,
    floor: f64,
    seed: Seed,
    inversion: Inversion,
    start: Option<&'a Mixture>,
    progress: &'a dyn Progress,
}

/// Samples, and the receiver that they came through. For clean channels it is a transparent one.
struct Data<'a> {
    samples: &'a Samples,
    link: Link,
    geometry: Geometry,
    power: f64,
    noisy: bool,
    recovery: RecoveryConfig,
}

impl<'a> MixtureTrainer<'a> {
    /// A trainer with 64 components and the defaults named below.
    pub fn new(structure: Structure) -> Self {
        Self {
            structure,
            components: 64,
            geometry: None,
            max_iterations: 100,
            tolerance: None,
            floor: 1e-4,
            seed: Seed::default(),
            inversion: Inversion::default(),
            start: None,
            progress: &(),
        }
    }

    /// A trainer that refits `mixture` from where it stands, keeping its structure, array and
    /// number of components.
    pub fn warm_start(mixture: &'a Mixture) -> Self {
        let trainer = Self::new(mixture.structure).components(mixture.weights.len());
        Self { start: Some(mixture), ..trainer.geometry(mixture.geometry) }
    }

    /// The number of components, K.
    pub fn components(self, components: usize) -> Self {
        Self { components, ..self }
    }

    /// The array. By default it is linear.
    pub fn geometry(self, geometry: Geometry) -> Self {
        Self { geometry: Some(geometry), ..self }
    }

    /// The most iterations to run; 100 by default.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// The fit stops once an iteration gains less log-likelihood per antenna than this: by default
    /// 2·10⁻³ on channels and 2·10⁻⁴ on observations. Zero runs every iteration.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// The least eigenvalue of a covariance, relative to the data's power; 10⁻⁴ by default.
    pub fn floor(self, floor: f64) -> Self {
        Self { floor, ..self }
    }

    /// The seed of the start.
    pub fn seed(self, seed: Seed) -> Self {
        Self { seed, ..self }
    }

    /// How covariances are recovered from quantized observations. [`Inversion::Arcsine`] is the
    /// paper's Algorithm 1 as printed.
    pub fn inversion(self, inversion: Inversion) -> Self {
        Self { inversion, ..self }
    }

    /// Where to report each iteration.
    pub fn progress(self, progress: &'a dyn Progress) -> Self {
        Self { progress, ..self }
    }

    /// Fits clean channels.
    pub fn fit(&self, channels: &Samples) -> Result<Fit> {
        let power = channels.power()?;
        let transparent =
            Receiver::new(Pilots::paper(1)?, 1e-11 * power, Quantizer::unquantized())?;
        driver::run(self, &self.checked(channels, &transparent, power, false)?)
    }

    /// Fits noisy observations of two or more bits, with no clean channel. `channel_power` is the
    /// mean power per antenna that SNRs will refer to.
    pub fn fit_observations(
        &self,
        observations: &Samples,
        receiver: &Receiver,
        channel_power: f64,
    ) -> Result<Fit> {
        observations.power()?;
        let data = self.checked(observations, receiver, channel_power, true)?;
        data.empty_statistics()?;
        Levels::exact(receiver.quantizer()).check(observations)?;
        driver::run(self, &data)
    }

    fn checked<'d>(
        &self,
        samples: &'d Samples,
        receiver: &Receiver,
        power: f64,
        noisy: bool,
    ) -> Result<Data<'d>> {
        let pilots = receiver.pilots().count();
        let geometry =
            self.geometry.map_or_else(|| Geometry::linear(samples.width().div_ceil(pilots)), Ok)?;
        check::length(
            "the length of a sample (antennas × pilots)",
            geometry.antennas() * pilots,
            samples.width(),
        )?;
        check::count("number of components", self.components, MAX_COMPONENTS)?;
        check::count("number of iterations", self.max_iterations, 1_000_000)?;
        check::within("tolerance", self.tolerance.unwrap_or(0.0), 0.0, 1e3)?;
        check::within("covariance floor", self.floor, 1e-5, 1.0)?;
        if let Structure::Factors { latent } = self.structure {
            check::count("latent size", latent, geometry.antennas() - 1)?;
        }
        if self.start.is_some_and(|start| {
            (start.geometry, start.weights.len()) != (geometry, self.components)
        }) {
            return Err(Error::invalid(
                "warm start",
                "it must keep the model's array and number of components",
            ));
        }
        if samples.len() < self.components {
            let purpose = format!("{} components", self.components);
            return Err(Error::TooFewSamples {
                purpose,
                needed: self.components,
                found: samples.len(),
            });
        }
        let copies = 16 * (rayon::current_num_threads() + 4) * self.components;
        check::memory("fitting the mixture", copies as f64 * (samples.width() as f64).powi(2))?;
        let moments =
            if self.inversion == Inversion::Arcsine { Moments::Variance } else { Moments::Exact };
        let link = Link::new(receiver, power, EstimatorConfig::default().with_moments(moments))?;
        let pooled =
            pilots == 1 && matches!(self.structure, Structure::Toeplitz | Structure::Circulant);
        let recovery = RecoveryConfig::default().with_inversion(self.inversion).with_pooled(pooled);
        Ok(Data { samples, link, geometry, power, noisy, recovery })
    }
}
