//! The estimator that a prior hands out, checked on the prior's probe channels.

use qchest_core::{
    Complex32, Estimator, Kernel, Result, Samples,
    internal::{TILE, check},
};

use super::guard::Rehearsal;
use crate::{EstimatorConfig, Method, Receiver};

/// A prior prepared for one receiver. Use it through the [`Estimator`] trait.
pub struct Prepared {
    main: Box<dyn Estimator>,
    /// The linear estimator, if it is blended with EP.
    linear: Option<Box<dyn Estimator>>,
    ep_share: f32,
    pub(super) variance_factor: f32,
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
        let refines = config.method == Method::Ep && !receiver.quantizer().is_unquantized();
        let mut prepared = Self {
            main: Box::new(build(config)?),
            linear: None,
            ep_share: if refines { 1.0 } else { 0.0 },
            variance_factor: 1.0,
        };
        let Some(probes) = probes.filter(|probes| !probes.is_empty()) else { return Ok(prepared) };
        check::length("the length of a probe channel", prepared.antennas(), probes.width())?;
        let rehearsal = Rehearsal::new(probes, receiver)?;
        let mut outcome = rehearsal.run(&prepared)?;
        if refines && config.guard_ep {
            let linear = build(config.with_method(Method::Bussgang))?;
            let plain = rehearsal.run(&linear)?;
            prepared.ep_share = rehearsal.best_share(&plain.0, &outcome.0);
            if prepared.ep_share == 0.0 {
                prepared.main = Box::new(linear);
                outcome = plain;
            } else if prepared.ep_share < 1.0 {
                prepared.linear = Some(Box::new(linear));
                outcome = rehearsal.run(&prepared)?;
            }
        }
        prepared.variance_factor = rehearsal.variance_factor(&outcome, prepared.ep_share > 0.0);
        Ok(prepared)
    }

    /// How far estimates go from the linear one (0) towards EP's (1).
    pub fn ep_share(&self) -> f32 {
        self.ep_share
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
        self.main.antennas()
    }

    fn observation_len(&self) -> usize {
        self.main.observation_len()
    }

    fn reports_variance(&self) -> bool {
        self.main.reports_variance()
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let mut inner = self.main.kernel();
        if let Some(linear) = &self.linear {
            inner = Box::new(Blend {
                ep: inner,
                linear: linear.kernel(),
                rest: 1.0 - self.ep_share,
                scratch: vec![Complex32::ZERO; TILE * self.antennas()],
            });
        }
        Box::new(Calibrated { inner, factor: self.variance_factor })
    }
}

struct Calibrated<'a> {
    inner: Box<dyn Kernel + 'a>,
    factor: f32,
}

impl Kernel for Calibrated<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        self.inner.run(observations, estimates, variances.as_deref_mut())?;
        for variance in variances.unwrap_or_default() {
            *variance = (*variance * self.factor).min(f32::MAX);
        }
        Ok(())
    }
}

struct Blend<'a> {
    ep: Box<dyn Kernel + 'a>,
    linear: Box<dyn Kernel + 'a>,
    /// The linear estimate's share.
    rest: f32,
    scratch: Vec<Complex32>,
}

impl Kernel for Blend<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let antennas = self.scratch.len() / TILE;
        let linear = &mut self.scratch[..estimates.len()];
        self.linear.run(observations, linear, None)?;
        self.ep.run(observations, estimates, variances.as_deref_mut())?;
        for (at, (estimate, linear)) in estimates.iter_mut().zip(linear.iter()).enumerate() {
            let step = (linear - *estimate) * self.rest;
            *estimate += step;
            if let Some(variances) = &mut variances {
                variances[at / antennas] += step.norm_sqr() / antennas as f32;
            }
        }
        Ok(())
    }
}
