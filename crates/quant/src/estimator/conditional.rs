//! Someone else's conditionally Gaussian prior, under both methods.

use std::sync::Arc;

use qchest_core::{
    Complex32, Estimator, Kernel, Matrix, Result, Samples,
    internal::{check, linalg, narrow, widen},
};

use crate::{
    EstimatorConfig, Method, Prepared, Receiver,
    ep::{Ep, LowRank},
    linear::bussgang::LinearModel,
    receiver::link::Link,
};

/// A prior that names a covariance for each observation, as a network does. Implementing it gives
/// the Bussgang estimator, EP and its guard, and error variances. Each observation costs a dense
/// factorisation.
///
/// ```
/// use std::sync::Arc;
///
/// use qchest_core::{Complex32, Estimator, Matrix, Result, Samples, Seed};
/// use qchest_quant::{Bits, ConditionalPrior, EstimatorConfig, Method, Pilots, Prepared, Receiver};
///
/// /// Every antenna sees the same value.
/// struct Broadside;
///
/// impl ConditionalPrior for Broadside {
///     fn antennas(&self) -> usize {
///         8
///     }
///
///     fn power(&self) -> f64 {
///         1.0
///     }
///
///     fn covariance(&self, _observation: &[Complex32], _receiver: &Receiver) -> Result<Matrix> {
///         Ok(Matrix::from_fn(8, 8, |_, _| 1.0.into()))
///     }
/// }
///
/// let probes = Samples::new((0..400).map(|i| Complex32::cis((i / 8) as f32)).collect(), 8)?;
/// let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(1)?, 1.0)?;
/// let config = EstimatorConfig::default().with_method(Method::Ep);
/// let estimator = Prepared::conditional(Arc::new(Broadside), &receiver, config, Some(&probes))?;
/// let estimates = estimator.estimate(&receiver.observe(&probes, Seed::new(0))?)?;
/// assert!((estimates.as_slice()[0] - 1.0).norm() < 0.5);
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub trait ConditionalPrior: Send + Sync {
    /// The number of antennas, N.
    fn antennas(&self) -> usize;

    /// The channels' mean power per antenna.
    fn power(&self) -> f64;

    /// The (N, N) covariance, in the channels' units, of the channel behind these N·P values.
    fn covariance(&self, observation: &[Complex32], receiver: &Receiver) -> Result<Matrix>;
}

impl Prepared {
    /// Prepares `prior` for `receiver`. `probes` are as for [`guarded`](Self::guarded).
    pub fn conditional(
        prior: Arc<dyn ConditionalPrior>,
        receiver: &Receiver,
        config: EstimatorConfig,
        probes: Option<&Samples>,
    ) -> Result<Self> {
        check::count("number of antennas", prior.antennas(), qchest_core::limits::MAX_ANTENNAS)?;
        let size = (prior.antennas() * receiver.pilots().count()) as f64;
        check::memory("the estimator", 64.0 * size * size * rayon::current_num_threads() as f64)?;
        Self::guarded(receiver, config, probes, |config| {
            let link = Link::new(receiver, prior.power(), config)?;
            Ok(Conditional { prior: prior.clone(), receiver: receiver.clone(), link })
        })
    }
}

struct Conditional {
    prior: Arc<dyn ConditionalPrior>,
    receiver: Receiver,
    link: Link,
}

impl Estimator for Conditional {
    fn antennas(&self) -> usize {
        self.prior.antennas()
    }

    fn observation_len(&self) -> usize {
        self.antennas() * self.link.pilots()
    }

    fn reports_variance(&self) -> bool {
        true
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let refines = self.link.config.method == Method::Ep;
        let ep = refines.then(|| Ep::new(&self.link, self.antennas()));
        self.link.in_user_units(self.antennas(), ConditionalKernel { estimator: self, ep })
    }
}

struct ConditionalKernel<'a> {
    estimator: &'a Conditional,
    ep: Option<Ep<'a>>,
}

impl ConditionalKernel<'_> {
    /// Returns the error variance.
    fn estimate(&mut self, observation: &[Complex32], estimate: &mut [Complex32]) -> Result<f32> {
        let Conditional { prior, receiver, link } = self.estimator;
        let given: Vec<_> = observation.iter().map(|r| r / link.input_scale).collect();
        let covariance = prior.covariance(&given, receiver)?.scaled(prior.power().recip());
        check::length("the size of the prior's covariance", estimate.len(), covariance.rows())?;
        linalg::check_covariance(&covariance)?;
        if let Some(ep) = &mut self.ep {
            ep.observe(observation);
            if let Some(variance) = ep.refine(&LowRank::new(&covariance, link)?, estimate) {
                return Ok(variance);
            }
        }
        let model = LinearModel::new(&covariance, &link.receiver, link.config.moments)?;
        let row = Matrix::from_fn(1, observation.len(), |_, i| widen(observation[i]).conj());
        let conjugate = linalg::product(&row, &model.filter_adjoint);
        estimate.iter_mut().zip(conjugate.as_slice()).for_each(|(h, x)| *h = narrow(x.conj()));
        Ok(model.error_variance as f32)
    }
}

impl Kernel for ConditionalKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let mut variances = variances.unwrap_or_default().iter_mut();
        let rows = observations.chunks_exact(self.estimator.observation_len());
        for (r, h) in rows.zip(estimates.chunks_exact_mut(self.estimator.antennas())) {
            let found = self.estimate(r, h)?;
            if let Some(variance) = variances.next() {
                *variance = found;
            }
        }
        Ok(())
    }
}
