//! The prepared estimator of a mixture.

use qchest_core::{
    Complex32, Error, Estimator, Kernel, Result, Samples,
    internal::{Buffer, TILE, check, simd},
};
use qchest_quant::{
    EstimatorConfig, Method, Receiver,
    internal::{Link, LowRank},
};
use rayon::prelude::*;

use crate::{
    Mixture,
    bank::{Bank, FormsWorker, Purpose},
    refine::Refiner,
};

pub(crate) struct MixtureEstimator {
    link: Link,
    antennas: usize,
    bank: Bank,
    for_ep: Option<Vec<LowRank>>,
    log_weights: Vec<f32>,
}

impl MixtureEstimator {
    pub(crate) fn new(
        mixture: &Mixture,
        receiver: &Receiver,
        config: EstimatorConfig,
    ) -> Result<Self> {
        let link = Link::new(receiver, mixture.power, config)?;
        let bank = Bank::new(mixture, &link, Purpose::Estimating)?;
        let for_ep = (link.config.method == Method::Ep).then(|| {
            let covariances = mixture.covariances.par_iter();
            covariances.map(|c| LowRank::new(&c.to_matrix(mixture.geometry), &link)).collect()
        });
        let log_weights = mixture.weights.iter().map(|weight| weight.ln() as f32).collect();
        Ok(Self {
            antennas: mixture.geometry.antennas(),
            bank,
            for_ep: for_ep.transpose()?,
            log_weights,
            link,
        })
    }

    pub(crate) fn responsibilities(&self, observations: &Samples) -> Result<Vec<Vec<f32>>> {
        check::length(
            "the length of an observation",
            self.observation_len(),
            observations.width(),
        )?;
        let mut worker = self.bank.worker();
        let of_row = |row: &[Complex32]| {
            let scaled: Vec<_> = row.iter().map(|r| r * self.link.input_scale).collect();
            let mut out = vec![0.0; self.bank.stride()];
            if !self.bank.responsibilities(&mut *worker, &scaled, &mut out).is_finite() {
                return Err(Error::Numerical("an observation is not in the model's units".into()));
            }
            out.truncate(self.log_weights.len());
            Ok(out)
        };
        observations.rows().map(of_row).collect()
    }
}

impl Estimator for MixtureEstimator {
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
        let kernel = MixtureKernel {
            estimator: self,
            forms: self.bank.worker(),
            weights: Buffer::zeros(TILE * self.bank.stride()),
            refiner: (self.for_ep.as_deref())
                .map(|priors| Refiner::new(&self.link, self.antennas, priors, &self.log_weights)),
        };
        self.link.in_user_units(self.antennas, kernel)
    }
}

struct MixtureKernel<'a> {
    estimator: &'a MixtureEstimator,
    forms: Box<dyn FormsWorker + 'a>,
    weights: Buffer,
    refiner: Option<Refiner<'a>>,
}

impl Kernel for MixtureKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        mut variances: Option<&mut [f32]>,
    ) -> Result<()> {
        let (bank, antennas) = (&self.estimator.bank, self.estimator.antennas);
        let weights = &mut self.weights[..estimates.len() / antennas * bank.stride()];
        if !bank.responsibilities(&mut *self.forms, observations, weights).is_finite() {
            // The worker reports this as an overflow.
            estimates.fill(Complex32::from(f32::NAN));
            return Ok(());
        }
        if let Some(refiner) = &mut self.refiner {
            refiner.take_over(observations, weights, bank.stride());
        }
        // The error variance is the posterior's second moment less the estimate's power.
        for (variance, row) in
            variances.iter_mut().flat_map(|v| v.iter_mut()).zip(weights.chunks_exact(bank.stride()))
        {
            let kept = |weight: f32| {
                if f64::from(weight) < self.estimator.link.config.skip_below { 0.0 } else { weight }
            };
            *variance = row
                .iter()
                .zip(&bank.error_variances)
                .map(|(&weight, error)| kept(weight) * error)
                .sum();
        }
        self.forms.combine(observations, weights, estimates, variances.as_deref_mut());
        if let Some(refiner) = &self.refiner {
            refiner.add_to(estimates, variances.as_deref_mut());
        }
        for (variance, estimate) in
            variances.unwrap_or_default().iter_mut().zip(estimates.chunks_exact(antennas))
        {
            *variance -= power(estimate);
        }
        Ok(())
    }
}

/// ‖x‖²/N.
pub(crate) fn power(x: &[Complex32]) -> f32 {
    let parts: &[f32] = bytemuck::cast_slice(x);
    simd::dot(parts, parts) / x.len() as f32
}
