//! One Gaussian as a prior, and its estimator.

use qchest_core::{
    Complex32, Estimator, Kernel, Matrix, Result, Samples,
    internal::{TILE, check},
};

use crate::{
    EstimatorConfig, Method, Prepared, Receiver,
    bussgang::LinearModel,
    ep::{Ep, LowRank},
    filter::{Filter, FilterScratch},
    link::Link,
    probes::Probes,
};

/// The prior that takes all channels to be Gaussian with one covariance. Fitted to a training set,
/// it is the paper's Buss-Scov.
#[derive(Debug, Clone, PartialEq)]
pub struct Gaussian {
    covariance: Matrix,
    power: f64,
    probes: Probes,
}

impl Gaussian {
    /// The prior with this covariance.
    pub fn new(covariance: Matrix) -> Result<Self> {
        Self::with_probes(covariance, Probes::default())
    }

    /// The prior with the sample covariance of `channels`.
    pub fn fit(channels: &Samples) -> Result<Self> {
        check::count("number of antennas", channels.width(), qchest_core::limits::MAX_ANTENNAS)?;
        Self::with_probes(channels.covariance()?, Probes::new(channels.rows(), channels.power()?))
    }

    #[doc(hidden)]
    pub fn with_probes(covariance: Matrix, probes: Probes) -> Result<Self> {
        Ok(Self { power: check::covariance(&covariance)?, covariance, probes })
    }

    /// The covariance.
    pub fn covariance(&self) -> &Matrix {
        &self.covariance
    }

    /// The mean power per antenna.
    pub fn power(&self) -> f64 {
        self.power
    }

    /// Prepares the estimator for `receiver`.
    pub fn prepare(&self, receiver: &Receiver, config: EstimatorConfig) -> Result<Prepared> {
        Prepared::new(receiver, config, (&self.probes, self.power), |config| {
            GaussianEstimator::new(self, receiver, config)
        })
    }
}

struct GaussianEstimator {
    link: Link,
    antennas: usize,
    filter: Filter,
    error_variance: f32,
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
            filter: Filter::new(&model.filter_adjoint),
            error_variance: model.error_variance as f32,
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
            scratch: FilterScratch::new(self.observation_len(), self.antennas),
            ep: self.for_ep.as_ref().map(|prior| (prior, Ep::new(&self.link, self.antennas))),
        };
        self.link.in_user_units(self.antennas, kernel)
    }
}

struct GaussianKernel<'a> {
    estimator: &'a GaussianEstimator,
    all: Vec<(u32, f32)>,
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
        estimator.filter.add_to(observations, picks, &mut self.scratch, estimates, None);
        let rows = observations.chunks_exact(estimator.observation_len());
        for (t, (r, h)) in rows.zip(estimates.chunks_exact_mut(estimator.antennas)).enumerate() {
            let refined = self.ep.as_mut().and_then(|(prior, ep)| {
                ep.observe(r);
                ep.refine(prior, h)
            });
            if let Some(variances) = &mut variances {
                variances[t] = refined.unwrap_or(estimator.error_variance);
            }
        }
        Ok(())
    }
}
