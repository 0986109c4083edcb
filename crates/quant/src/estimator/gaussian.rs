//! One Gaussian as a prior, and its estimator.

use qchest_core::{
    Complex32, Estimator, Geometry, Kernel, Matrix, Progress, Result, SampleSource, Samples,
    internal::{Scatter, TILE, check, linalg, row_power, stream},
    limits::MAX_ANTENNAS,
};

use super::probes::Probes;
use crate::{
    EstimatorConfig, Method, Prepared, Receiver,
    ep::{Ep, LowRank},
    linear::{
        bussgang::LinearModel,
        filter::{Average, Filter, FilterScratch},
    },
    receiver::link::Link,
};

/// The prior that takes all channels to be Gaussian with one covariance. Fitted to a training set,
/// it is the paper's Buss-Scov.
///
/// ```
/// use qchest_core::{Complex32, Estimator, Samples, Seed};
/// use qchest_quant::{Bits, EstimatorConfig, Gaussian, Pilots, Receiver};
///
/// let channels = Samples::new((0..400).map(|i| Complex32::cis(i as f32)).collect(), 8)?;
/// let prior = Gaussian::fit(&channels)?;
/// let receiver = Receiver::at_snr(Bits::new(3)?, 10.0, Pilots::paper(1)?, prior.power())?;
/// let estimator = prior.prepare(&receiver, EstimatorConfig::default())?;
/// let estimates = estimator.estimate(&receiver.observe(&channels, Seed::new(0))?)?;
/// assert!((estimates.as_slice()[0] - channels.as_slice()[0]).norm() < 0.5);
/// # Ok::<(), qchest_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Gaussian {
    covariance: Matrix,
    geometry: Geometry,
    power: f64,
    pub(super) probes: Probes,
}

impl Gaussian {
    /// The prior with this (N, N) covariance, in the channels' units.
    pub fn new(covariance: Matrix) -> Result<Self> {
        Self::with_probes(covariance, Probes::default())
    }

    /// The prior with the sample covariance of the (T, N) `channels`.
    pub fn fit(channels: &Samples) -> Result<Self> {
        Self::fit_source(channels, &())
    }

    /// Like [`fit`](Self::fit), in one pass over channels that need not be in memory.
    pub fn fit_source(channels: &dyn SampleSource, progress: &dyn Progress) -> Result<Self> {
        let (count, antennas) = (channels.count(), channels.width());
        check::count("number of antennas", antennas, MAX_ANTENNAS)?;
        check::memory("the covariance", 64.0 * (antennas as f64).powi(2))?;
        let spacing = count.div_ceil(Probes::MOST).max(1);
        let mut covariance = linalg::zeros(antennas, antennas);
        let mut kept = Vec::new();
        for block in stream::blocks(channels, progress) {
            let (first, block) = block?;
            let due = block.rows().enumerate().filter(|(t, _)| (first + t) % spacing == 0);
            kept.extend(due.flat_map(|(_, row)| row));
            let power = row_power(block.as_slice());
            if power > 0.0 {
                let mut scatter = Scatter::new(antennas);
                scatter.add(block.rows().map(|row| (row, 1.0)), power.sqrt().recip() as f32);
                let share = block.count() as f64 / count as f64;
                linalg::add_scaled(&mut covariance, share * power, &scatter.mean());
            }
            progress.update(first + block.count(), count, "");
        }
        let power = covariance.trace() / antennas as f64;
        if power == 0.0 {
            return Err(qchest_core::Error::NoSignal);
        }
        Self::with_probes(covariance, Probes::new(kept.chunks_exact(antennas), power))
    }

    #[doc(hidden)]
    pub fn with_probes(covariance: Matrix, probes: Probes) -> Result<Self> {
        let power = linalg::check_covariance(&covariance)?;
        let covariance = linalg::hermitian(covariance.rows(), |i, j| covariance[(i, j)]);
        let geometry = Geometry::linear(covariance.rows())?;
        Ok(Self { power, geometry, covariance, probes: probes.with_covariance(None, power) })
    }

    /// The number of channels kept to guard EP: up to 256.
    pub fn probes(&self) -> usize {
        self.probes.count()
    }

    /// Those (T, N) channels, in the training set's units.
    pub fn probe_channels(&self) -> Result<Option<Samples>> {
        self.probes.channels(self.power)
    }

    /// This prior without those channels. EP then runs unguarded.
    pub fn without_probes(self) -> Self {
        Self { probes: Probes::default(), ..self }
    }

    /// The antennas, as a line: a covariance needs no more of the array.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The number of free real parameters.
    pub fn parameters(&self) -> usize {
        self.covariance.as_slice().len()
    }

    /// The (N, N) covariance.
    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }

    /// The mean power per antenna.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// Prepares the estimator for `receiver`.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        let rehearsal = self.probes.rehearsal(self.power, receiver)?;
        Prepared::rehearsed((receiver, config), rehearsal.as_ref(), None, |config| {
            GaussianEstimator::new(self, receiver, config)
        })
    }
}

struct GaussianEstimator {
    link: Link,
    antennas: usize,
    filter: Filter,
    for_ep: Option<LowRank>,
}

impl GaussianEstimator {
    fn new(prior: &Gaussian, receiver: &Receiver, config: EstimatorConfig) -> Result<Self> {
        let (covariance, power) = (&prior.covariance, prior.power);
        let link = Link::new(receiver, power, config)?;
        let size = (covariance.rows() * link.pilots()) as f64;
        check::memory("preparing the estimator", 64.0 * size * size)?;
        let covariance = covariance.clone().scaled(power.recip());
        let model = LinearModel::new(&covariance, &link.receiver, config.moments)?;
        let for_ep = (link.config.method == Method::Ep).then(|| LowRank::new(&covariance, &link));
        Ok(Self {
            antennas: covariance.rows(),
            filter: Filter::new(&model),
            for_ep: for_ep.transpose()?,
            link,
        })
    }
}

impl Estimator for GaussianEstimator {
    fn antennas(&self) -> usize {
        self.antennas
    }

    fn observation_len(&self) -> usize {
        self.antennas * self.link.pilots()
    }

    fn reports_variance(&self) -> bool {
        true
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let kernel = GaussianKernel {
            estimator: self,
            all: (0..TILE as u32).map(|row| (row, 1.0)).collect(),
            averages: vec![Average::default(); TILE],
            scratch: FilterScratch::new(self.observation_len(), self.antennas),
            ep: self.for_ep.as_ref().map(|prior| (prior, Ep::new(&self.link, self.antennas))),
        };
        self.link.in_user_units(self.antennas, kernel)
    }
}

struct GaussianKernel<'a> {
    estimator: &'a GaussianEstimator,
    all: Vec<(u32, f32)>,
    averages: Vec<Average>,
    scratch: FilterScratch,
    ep: Option<(&'a LowRank, Ep<'a>)>,
}

impl Kernel for GaussianKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let estimator = self.estimator;
        let picks = &self.all[..estimates.len() / estimator.antennas];
        estimates.fill(Complex32::ZERO);
        let averages = &mut self.averages[..picks.len()];
        averages.fill(Average::default());
        estimator.filter.add_to(observations, picks, &mut self.scratch, estimates, averages);
        let rows = observations.chunks_exact(estimator.observation_len());
        for (t, (r, h)) in rows.zip(estimates.chunks_exact_mut(estimator.antennas)).enumerate() {
            let refined = self.ep.as_mut().and_then(|(prior, ep)| {
                ep.observe(r);
                ep.refine(prior, h)
            });
            if let Some(variances) = &mut variances {
                variances[t] = refined.unwrap_or(averages[t].variance());
            }
        }
        Ok(())
    }
}
