//! The estimator that a prior hands out, with the guard on expectation propagation.
//!
//! EP finds the conditional mean *under the prior*, and so leans on the prior more than the linear
//! estimator does. Where the prior is wrong, as a fading prior is for a steady direct path at one
//! bit, EP can lose several dB, and no single observation shows it. So both methods are tried on
//! the prior's probe channels, and the estimate moves from the linear one towards EP's only as far
//! as helped there.

use qchest_core::{
    Complex32, Estimator, Kernel, Result, Samples, Seed,
    internal::{TILE, widen},
};

use crate::{EstimatorConfig, Method, Receiver, probes::Probes};

/// Noise draws per probe channel.
const DRAWS: u64 = 2;

/// A prior prepared for one receiver. Use it through the [`Estimator`] trait.
pub struct Prepared {
    main: Box<dyn Estimator>,
    /// The linear estimator, if it is blended with EP.
    linear: Option<Box<dyn Estimator>>,
    ep_share: f32,
}

impl Prepared {
    /// `build` makes the prior's estimator for given settings; `power` is the prior's.
    #[doc(hidden)]
    pub fn new<E: Estimator + 'static>(
        receiver: &Receiver,
        config: EstimatorConfig,
        (probes, power): (&Probes, f64),
        build: impl Fn(EstimatorConfig) -> Result<E>,
    ) -> Result<Self> {
        let alone =
            |estimator: E, ep_share| Self { main: Box::new(estimator), linear: None, ep_share };
        let asked = build(config)?;
        if config.method != Method::Ep || receiver.quantizer().is_unquantized() {
            return Ok(alone(asked, 0.0));
        }
        if !config.guard_ep || probes.count() == 0 {
            return Ok(alone(asked, 1.0));
        }
        let linear = build(config.with_method(Method::Bussgang))?;
        Ok(
            match best_share(&probes.channels(asked.antennas(), power)?, receiver, &linear, &asked)?
            {
                ..=0.0 => alone(linear, 0.0),
                1.0.. => alone(asked, 1.0),
                ep_share => {
                    Self { main: Box::new(asked), linear: Some(Box::new(linear)), ep_share }
                }
            },
        )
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

/// The share of EP's correction with the least squared error on `channels`. A share that could
/// well be one, as it is under a true prior, is taken to be one.
fn best_share(
    channels: &Samples,
    receiver: &Receiver,
    linear: &dyn Estimator,
    ep: &dyn Estimator,
) -> Result<f32> {
    // Per channel: the correction's inner product with the linear error, and with itself.
    let mut products = vec![(0.0, 0.0); channels.len()];
    for draw in 0..DRAWS {
        let observations = receiver.observe(channels, Seed::new(draw).named("probes"))?;
        let (linear, ep) = (linear.estimate(&observations)?, ep.estimate(&observations)?);
        let entries = channels.as_slice().iter().zip(linear.as_slice()).zip(ep.as_slice());
        for (at, ((h, linear), ep)) in entries.enumerate() {
            let (correction, sums) = (widen(ep - linear), &mut products[at / channels.width()]);
            *sums = (
                sums.0 + (correction.conj() * widen(h - linear)).re,
                sums.1 + correction.norm_sqr(),
            );
        }
    }
    let size = products.iter().map(|p| p.1).sum::<f64>().max(f64::MIN_POSITIVE);
    let share = products.iter().map(|p| p.0).sum::<f64>() / size;
    let standard_error =
        products.iter().map(|p| (p.0 - share * p.1).powi(2)).sum::<f64>().sqrt() / size;
    Ok(match share {
        ..0.1 => 0.0,
        0.75.. if share + 2.5 * standard_error >= 1.0 => 1.0,
        _ => share as f32,
    })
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
        let Some(linear) = &self.linear else { return self.main.kernel() };
        let scratch = vec![Complex32::ZERO; TILE * self.antennas()];
        Box::new(Blend {
            ep: self.main.kernel(),
            linear: linear.kernel(),
            rest: 1.0 - self.ep_share,
            scratch,
        })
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
