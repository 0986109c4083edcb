//! The estimator that a prior hands out, checked on the prior's probe channels.

use qchest_core::{
    Complex32, Estimator, Kernel, Result, Samples,
    internal::{TILE, check},
};

use super::rehearsal::{Outcome, Rehearsal, blend};
use crate::{EstimatorConfig, Method, Receiver};

/// Each probe of one user is observed so many times. More would slow `prepare`, and add no new channel.
const DRAWS: usize = 2;

/// A prior prepared for one receiver. Use it through the [`Estimator`] trait.
///
/// ```
/// use qchest_core::{Complex32, Estimator, Samples, Seed};
/// use qchest_quant::{Bits, EstimatorConfig, Gaussian, Pilots, Receiver};
///
/// let channels = Samples::new((0..400).map(|i| Complex32::cis(i as f32)).collect(), 8)?;
/// let receiver = Receiver::at_snr(Bits::new(2)?, 10.0, Pilots::paper(2)?, 1.0)?;
/// let estimator = Gaussian::fit(&channels)?.prepare(&receiver, EstimatorConfig::default())?;
///
/// // A batch: (T, P·N) observations give (T, N) estimates and T variances, in the channels' units.
/// let observations = receiver.observe(&channels, Seed::new(0))?;
/// let found = estimator.estimate_with_variance(&observations)?;
/// assert_eq!((found.channels.width(), found.variances.len()), (8, 50));
///
/// // One row on this thread, into the caller's buffer.
/// let (mut worker, mut estimate) = (estimator.worker(), [Complex32::ZERO; 8]);
/// worker.estimate(&observations.as_slice()[..2 * 8], &mut estimate)?;
/// assert_eq!(estimate, found.channels.as_slice()[..8]);
/// # Ok::<(), qchest_core::Error>(())
/// ```
pub struct Prepared {
    /// The first estimator, and then each one that the estimate moves towards, with its share.
    ladder: Vec<(Box<dyn Estimator>, f32)>,
    ep_share: f32,
    variance_factor: f32,
}

impl Prepared {
    /// Prepares any prior, and checks it on `probes`: a few hundred (T, N) channels, in the
    /// receiver's units, that the prior was not fitted to. `build` makes the prior's estimator for
    /// given settings.
    ///
    /// EP finds the conditional mean *under the prior*, and so leans on the prior more than the
    /// linear estimator does. Where the prior is wrong, as a fading prior is for a steady direct
    /// path at one bit, EP can lose several dB, and no single observation shows it. So both methods
    /// are tried on the probes, and the estimate moves from the linear one towards EP's only as
    /// far as helped there. Error variances are scaled to the error that was measured there.
    ///
    /// [`ConditionalPrior`](crate::ConditionalPrior) has an example.
    pub fn guarded<E: Estimator + 'static>(
        receiver: &Receiver,
        config: EstimatorConfig,
        probes: Option<&Samples>,
        build: impl Fn(EstimatorConfig) -> Result<E>,
    ) -> Result<Self> {
        let rehearsal = probes
            .filter(|probes| !probes.is_empty())
            .map(|probes| Rehearsal::of_one_user(probes, receiver));
        Self::rehearsed((receiver, config), rehearsal.transpose()?.as_ref(), None, build)
    }

    /// Like [`guarded`](Self::guarded), with a rehearsal that is made already, and perhaps with a `plainest`
    /// estimator under the linear one.
    #[doc(hidden)]
    pub fn rehearsed<E: Estimator + 'static>(
        (receiver, config): (&Receiver, EstimatorConfig),
        rehearsal: Option<&Rehearsal>,
        plainest: Option<Self>,
        build: impl Fn(EstimatorConfig) -> Result<E>,
    ) -> Result<Self> {
        let refines = config.method == Method::Ep && !receiver.quantizer().is_unquantized();
        let top = build(config)?;
        let Some(rehearsal) = rehearsal else {
            return Ok(Self { ep_share: refines.into(), ..Self::new(top) });
        };
        let probe_len = rehearsal.observations.width() / receiver.pilots().count();
        check::length("the length of a probe channel", top.antennas(), probe_len)?;
        let mut ladder: Vec<Box<dyn Estimator>> = Vec::new();
        if !refines || config.guard_ep {
            ladder.extend(plainest.map(|plainest| Box::new(plainest) as _));
        }
        if refines && config.guard_ep {
            ladder.push(Box::new(build(config.with_method(Method::Bussgang))?));
        }
        ladder.push(Box::new(top));
        let outcomes =
            ladder.iter().map(|rung| rehearsal.run(&**rung)).collect::<Result<Vec<_>>>()?;
        let guard = rehearsal.judge(&outcomes, refines).remove(0);
        let ep_share = if refines { guard.shares[ladder.len() - 1] } else { 0.0 };
        // A whole step leaves nothing of the estimators below it.
        let lowest = guard.shares.iter().rposition(|&share| share == 1.0).unwrap_or(0);
        let needed =
            ladder.into_iter().zip(guard.shares).skip(lowest).filter(|(_, share)| *share > 0.0);
        Ok(Self { ladder: needed.collect(), ep_share, variance_factor: guard.variance_factor })
    }

    /// This estimator alone, with no check.
    #[doc(hidden)]
    pub fn new(estimator: impl Estimator + 'static) -> Self {
        Self { ladder: vec![(Box::new(estimator), 1.0)], ep_share: 0.0, variance_factor: 1.0 }
    }

    /// How far estimates go from the linear one (0) towards EP's (1).
    pub fn ep_share(&self) -> f32 {
        self.ep_share
    }

    /// If only a share of EP's correction is applied, has `build` make one estimator for that share. The two methods can then
    /// have work in common.
    #[doc(hidden)]
    pub fn joined<E: Estimator + 'static>(self, build: impl Fn(f32) -> Result<E>) -> Result<Self> {
        match self.ladder[..] {
            [_, _] if self.ep_share > 0.0 => {
                Ok(Self { ladder: vec![(Box::new(build(self.ep_share)?), 1.0)], ..self })
            }
            _ => Ok(self),
        }
    }
}

impl Rehearsal {
    /// For (T, N) probes in the receiver's units.
    pub fn of_one_user(probes: &Samples, receiver: &Receiver) -> Result<Self> {
        Self::new((probes, 1), DRAWS, |channels, seed| receiver.observe(channels, seed))
    }

    /// The first observation of each of one user's probes.
    pub fn first_draws(&self) -> Samples {
        self.observations.select(|t| t % DRAWS == 0)
    }

    fn run(&self, estimator: &dyn Estimator) -> Result<Outcome> {
        if !estimator.reports_variance() {
            return Ok(Outcome {
                means: estimator.estimate(&self.observations)?.into_vec(),
                variances: Vec::new(),
            });
        }
        let found = estimator.estimate_with_variance(&self.observations)?;
        Ok(Outcome { means: found.channels.into_vec(), variances: found.variances })
    }
}

impl std::fmt::Debug for Prepared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Prepared")
            .field("antennas", &self.antennas())
            .field("ep_share", &self.ep_share)
            .finish_non_exhaustive()
    }
}

impl Estimator for Prepared {
    fn antennas(&self) -> usize {
        self.ladder[0].0.antennas()
    }

    fn observation_len(&self) -> usize {
        self.ladder[0].0.observation_len()
    }

    fn reports_variance(&self) -> bool {
        self.ladder[0].0.reports_variance()
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let rows = if self.ladder.len() > 1 { TILE } else { 0 };
        Box::new(Guarded {
            ladder: self.ladder.iter().map(|(rung, share)| (rung.kernel(), *share)).collect(),
            scratch: Outcome {
                means: vec![Complex32::ZERO; rows * self.antennas()],
                variances: vec![0.0; rows],
            },
            variance_factor: self.variance_factor,
        })
    }
}

struct Guarded<'a> {
    ladder: Vec<(Box<dyn Kernel + 'a>, f32)>,
    scratch: Outcome,
    variance_factor: f32,
}

impl Kernel for Guarded<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        self.ladder[0].0.run(observations, estimates, variances.as_deref_mut())?;
        let variances = variances.unwrap_or_default();
        for (rung, share) in &mut self.ladder[1..] {
            let goals = &mut self.scratch.means[..estimates.len()];
            let theirs = &mut self.scratch.variances[..variances.len()];
            rung.run(observations, goals, Some(&mut *theirs).filter(|theirs| !theirs.is_empty()))?;
            blend((estimates, variances), (goals, theirs), *share);
        }
        variances
            .iter_mut()
            .for_each(|variance| *variance = (*variance * self.variance_factor).min(f32::MAX));
        Ok(())
    }
}
