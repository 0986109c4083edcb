//! The settings of a fit, and the loop that drives it over one source.

use qchest_core::{
    Error, Geometry, Progress, Result, SampleSource, Samples, Seed, internal::check,
};
use qchest_quant::{Inversion, Receiver};

use super::{
    EmPlan, Fit,
    problem::{Problem, Set, Settings},
};
use crate::{Mixture, Structure};

/// Fits a [`Mixture`] by expectation–maximisation, and regularises it by as much as held-out rows
/// call for. The result depends on the seed, but not on the number of threads.
///
/// ```
/// use qchest_channel::{ChannelModel, ThreeGpp};
/// use qchest_core::{Geometry, Seed};
/// use qchest_mixture::{MixtureTrainer, Structure};
///
/// let channels = ThreeGpp::new(Geometry::linear(16)?, 1)?.generate(2000, Seed::new(0))?;
/// let fit = MixtureTrainer::new(Structure::Toeplitz).components(8).fit(&channels)?;
/// assert!(fit.report.converged && fit.mixture.weights().len() == 8);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Clone)]
pub struct MixtureTrainer<'a> {
    settings: Settings,
    geometry: Option<Geometry>,
    start: Option<&'a Mixture>,
    progress: &'a dyn Progress,
}

impl<'a> MixtureTrainer<'a> {
    /// A trainer with 64 components and the defaults named below.
    pub fn new(structure: Structure) -> Self {
        let settings = Settings {
            structure,
            components: 64,
            max_iterations: 100,
            tolerance: None,
            floor: 1e-4,
            seed: Seed::default(),
            inversion: Inversion::default(),
            regularise: true,
            has_power_levels: true,
        };
        Self { settings, geometry: None, start: None, progress: &() }
    }

    /// A trainer that refits `mixture` from where it stands, keeping its structure, array and
    /// number of components. The result fits the new data alone: to learn from old and new, give
    /// both.
    pub fn warm_start(mixture: &'a Mixture) -> Self {
        let trainer = Self::new(mixture.structure).components(mixture.weights.len());
        Self { start: Some(mixture), ..trainer.geometry(mixture.geometry) }
    }

    /// The number of components, K.
    pub fn components(mut self, components: usize) -> Self {
        self.settings.components = components;
        self
    }

    /// The array. By default it is linear.
    pub fn geometry(self, geometry: Geometry) -> Self {
        Self { geometry: Some(geometry), ..self }
    }

    /// The most iterations to run; 100 by default.
    pub fn max_iterations(mut self, max_iterations: usize) -> Self {
        self.settings.max_iterations = max_iterations;
        self
    }

    /// The fit stops once an iteration gains less log-likelihood per antenna than this, in nats: by
    /// default 2·10⁻³ on channels and 2·10⁻⁴ on observations. Zero runs every iteration.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.settings.tolerance = Some(tolerance);
        self
    }

    /// The least eigenvalue of a covariance, relative to the data's power; 10⁻⁴ by default.
    pub fn floor(mut self, floor: f64) -> Self {
        self.settings.floor = floor;
        self
    }

    /// The seed of the start and of the held-out rows.
    pub fn seed(mut self, seed: Seed) -> Self {
        self.settings.seed = seed;
        self
    }

    /// How covariances are recovered from quantized observations. [`Inversion::Arcsine`] is the
    /// paper's Algorithm 1 as printed.
    pub fn inversion(mut self, inversion: Inversion) -> Self {
        self.settings.inversion = inversion;
        self
    }

    /// With `false`, the fit is plain maximum likelihood on all rows: none is held out, nothing is
    /// shrunk, and the mixture has one power level and no probes.
    pub fn regularise(mut self, regularise: bool) -> Self {
        self.settings.regularise = regularise;
        self
    }

    /// With `false`, path loss is left to the components, so that the weights and the covariances are the whole density.
    #[doc(hidden)]
    pub fn power_levels(mut self, are_allowed: bool) -> Self {
        self.settings.has_power_levels = are_allowed;
        self
    }

    /// Where to report each iteration, and to ask whether to stop.
    pub fn progress(self, progress: &'a dyn Progress) -> Self {
        Self { progress, ..self }
    }

    /// Fits (T, N) clean channels in any unit. All-zero rows are left out.
    pub fn fit(&self, channels: &Samples) -> Result<Fit> {
        self.fit_source(channels)
    }

    /// Like [`fit`](Self::fit), for channels that are borrowed or not in memory.
    pub fn fit_source(&self, channels: &dyn SampleSource) -> Result<Fit> {
        self.run(self.plan(channels.count(), channels.width())?, &[channels])
    }

    /// Fits (T, N·P) noisy observations, with no clean channel. `channel_power` is the channels'
    /// mean power per antenna, to which SNRs will refer. It is believed where a coarse quantizer
    /// leaves the power open. At one bit every antenna of every component is taken to have it.
    pub fn fit_observations(
        &self,
        observations: &Samples,
        receiver: &Receiver,
        channel_power: f64,
    ) -> Result<Fit> {
        self.fit_observation_sources(&[(observations, receiver)], channel_power)
    }

    /// Like [`fit_observations`](Self::fit_observations), for sets that need not be in memory. They
    /// may differ in their SNR and quantizer.
    pub fn fit_observation_sources(
        &self,
        sets: &[(&dyn SampleSource, &Receiver)],
        channel_power: f64,
    ) -> Result<Fit> {
        let width = sets.first().ok_or(Error::NoSignal)?.0.width();
        let sizes: Vec<_> = sets.iter().map(|&(set, receiver)| (set.count(), receiver)).collect();
        let sources: Vec<_> = sets.iter().map(|set| set.0).collect();
        self.run(self.plan_observations(&sizes, width, channel_power)?, &sources)
    }

    /// The steps of [`fit`](Self::fit) on (`rows`, `antennas`) channels, for the caller to drive.
    pub fn plan(&self, rows: usize, antennas: usize) -> Result<EmPlan> {
        self.plan_for(vec![Set { rows, receiver: None }], antennas, 1, 1.0)
    }

    /// The steps of a fit to observations of `width` entries, for the caller to drive. `sets` has
    /// the number of rows and the receiver of each set. Rows are numbered through all sets.
    pub fn plan_observations(
        &self,
        sets: &[(usize, &Receiver)],
        width: usize,
        channel_power: f64,
    ) -> Result<EmPlan> {
        let pilots = sets.first().ok_or(Error::NoSignal)?.1.pilots().count();
        let set =
            |&(rows, receiver): &(usize, &Receiver)| Set { rows, receiver: Some(receiver.clone()) };
        self.plan_for(sets.iter().map(set).collect(), width, pilots, channel_power)
    }

    fn plan_for(&self, sets: Vec<Set>, width: usize, pilots: usize, power: f64) -> Result<EmPlan> {
        let geometry =
            self.geometry.map_or_else(|| Geometry::linear(width.div_ceil(pilots)), Ok)?;
        let what = "the length of a sample (antennas × pilots)";
        check::length(what, geometry.antennas() * pilots, width)?;
        let has_background = match self.start {
            Some(start) => start.has_background,
            None => self.settings.calls_for_background(),
        };
        let settings = self.settings.clone();
        let problem =
            Problem { settings, geometry, sets, power, normalised: false, has_background };
        EmPlan::new(problem, self.start)
    }

    fn run(&self, mut plan: EmPlan, sources: &[&dyn SampleSource]) -> Result<Fit> {
        loop {
            let mut first = 0;
            let mut total = super::EmStatistics::default();
            for &source in sources {
                total.merge(plan.pass().accumulate(first, source, self.progress)?)?;
                first += source.count();
            }
            let fit = plan.update(total, self.progress)?;
            if let Some(fit) = fit {
                return Ok(fit);
            }
        }
    }
}
