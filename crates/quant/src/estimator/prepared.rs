//! The estimator that a prior hands out, checked on the prior's probe channels.

use qchest_core::{
    Complex32, Estimator, Kernel, Result, Samples,
    internal::{TILE, check},
};

use super::guard::{Outcome, Rehearsal};
use crate::{EstimatorConfig, Method, Receiver};

/// A prior prepared for one receiver. Use it through the [`Estimator`] trait.
pub struct Prepared {
    main: Box<dyn Estimator>,
    /// A plainer estimator that is blended in, and its share.
    plain: Option<(Box<dyn Estimator>, f32)>,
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
        let mut prepared = Self::new(build(config)?);
        prepared.ep_share = if refines { 1.0 } else { 0.0 };
        let Some(probes) = probes.filter(|probes| !probes.is_empty()) else { return Ok(prepared) };
        check::length("the length of a probe channel", prepared.antennas(), probes.width())?;
        let rehearsal = Rehearsal::new(probes, receiver)?;
        let mut outcome = rehearsal.run(&prepared)?;
        if refines && config.guard_ep {
            let linear = build(config.with_method(Method::Bussgang))?;
            prepared.ep_share = prepared.blend(linear, &rehearsal, &mut outcome)?;
        }
        prepared.variance_factor =
            rehearsal.yardstick.variance_factor(&outcome.0, &outcome.1, prepared.ep_share > 0.0);
        Ok(prepared)
    }

    /// `main` alone, with no check.
    #[doc(hidden)]
    pub fn new(main: impl Estimator + 'static) -> Self {
        Self { main: Box::new(main), plain: None, ep_share: 0.0, variance_factor: 1.0 }
    }

    /// `main`, drawn towards `plain` as far as that helps on the `probes`.
    #[doc(hidden)]
    pub fn blended(
        main: impl Estimator + 'static,
        plain: impl Estimator + 'static,
        receiver: &Receiver,
        probes: &Samples,
    ) -> Result<Self> {
        let mut prepared = Self::new(main);
        let rehearsal = Rehearsal::new(probes, receiver)?;
        let mut outcome = rehearsal.run(&prepared)?;
        prepared.blend(plain, &rehearsal, &mut outcome)?;
        Ok(prepared)
    }

    /// Blends `plain` in, and brings `outcome` up to date. Returns the share that is left to the main
    /// estimator.
    fn blend(
        &mut self,
        plain: impl Estimator + 'static,
        rehearsal: &Rehearsal,
        outcome: &mut Outcome,
    ) -> Result<f32> {
        let of_plain = rehearsal.run(&plain)?;
        let share = rehearsal.yardstick.best_share(&of_plain.0, &outcome.0);
        if share == 0.0 {
            self.main = Box::new(plain);
            *outcome = of_plain;
        } else if share < 1.0 {
            self.plain = Some((Box::new(plain), 1.0 - share));
            *outcome = rehearsal.run(self)?;
        }
        Ok(share)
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
        if let Some((plain, share)) = &self.plain {
            inner = Box::new(Blend {
                main: inner,
                plain: plain.kernel(),
                share: *share,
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
    main: Box<dyn Kernel + 'a>,
    plain: Box<dyn Kernel + 'a>,
    /// The plain estimate's share.
    share: f32,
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
        let plain = &mut self.scratch[..estimates.len()];
        self.plain.run(observations, plain, None)?;
        self.main.run(observations, estimates, variances.as_deref_mut())?;
        for (at, (estimate, plain)) in estimates.iter_mut().zip(plain.iter()).enumerate() {
            let step = (plain - *estimate) * self.share;
            *estimate += step;
            if let Some(variances) = &mut variances {
                variances[at / antennas] += step.norm_sqr() / antennas as f32;
            }
        }
        Ok(())
    }
}
