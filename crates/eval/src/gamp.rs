//! The compressed-sensing baseline.

use qchest_core::{
    Complex32, Estimator, Geometry, Kernel, Result,
    internal::{Dft, narrow, padded, simd},
};
use qchest_quant::{
    EstimatorConfig, Receiver,
    internal::{Cells, Link, Truncated},
};

use crate::sparse_prior::SparsePrior;

/// The paper does not give this or the damping. They are fixed, and the manual names them.
const ITERATIONS: usize = 25;
const DAMPING: f32 = 0.5;

/// EM-GM-GAMP (Mo, Schniter and Heath, 2018): generalised approximate message passing in the DFT
/// domain, with the true quantizer likelihood and a sparse prior learnt from each observation.
///
/// It uses scalar variances, a damping of 0.5 and 25 iterations. It is given the mean channel power,
/// which defines the SNR, but nothing about the single channel.
#[derive(Debug, Clone)]
pub struct Gamp {
    link: Link,
    geometry: Geometry,
}

impl Gamp {
    /// Prepares the estimator for channels with this mean power per antenna.
    pub fn new(geometry: Geometry, channel_power: f64, receiver: &Receiver) -> Result<Self> {
        Ok(Self { link: Link::new(receiver, channel_power, EstimatorConfig::default())?, geometry })
    }
}

impl Estimator for Gamp {
    fn antennas(&self) -> usize {
        self.geometry.antennas()
    }

    fn observation_len(&self) -> usize {
        self.antennas() * self.link.pilots()
    }

    fn reports_variance(&self) -> bool {
        false
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        let (antennas, quantizer) = (self.antennas(), self.link.receiver.quantizer());
        let zeros = |n| vec![Complex32::ZERO; n];
        let kernel = GampKernel {
            link: &self.link,
            dft: Dft::new(self.geometry),
            cells: quantizer
                .bits()
                .finite()
                .map(|_| Cells::new(quantizer, antennas, self.link.pilots())),
            prior: SparsePrior::new(antennas),
            residuals: zeros(self.observation_len()),
            averaged: zeros(antennas),
            work: zeros(antennas),
            shrinkages: vec![0.0; antennas],
        };
        self.link.in_user_units(antennas, kernel)
    }
}

struct GampKernel<'a> {
    link: &'a Link,
    dft: Dft<f32>,
    cells: Option<Cells>,
    prior: SparsePrior,
    /// GAMP's ŝ.
    residuals: Vec<Complex32>,
    /// The damped channel estimate.
    averaged: Vec<Complex32>,
    work: Vec<Complex32>,
    shrinkages: Vec<f32>,
}

impl Kernel for GampKernel<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        _: Option<&mut [f32]>,
    ) -> Result<()> {
        let rows = observations
            .chunks_exact(self.residuals.len())
            .zip(estimates.chunks_exact_mut(self.work.len()));
        for (observation, estimate) in rows {
            self.cells.iter_mut().for_each(|cells| cells.set(observation));
            simd::run(
                #[inline(always)]
                || self.iterate(observation, estimate),
            );
        }
        Ok(())
    }
}

impl GampKernel<'_> {
    #[inline(always)]
    fn iterate(&mut self, observation: &[Complex32], estimate: &mut [Complex32]) {
        self.prior.reset();
        self.residuals.fill(Complex32::ZERO);
        self.averaged.fill(Complex32::ZERO);
        estimate.fill(Complex32::ZERO);
        let unitary = (estimate.len() as f32).sqrt().recip();
        let (mut variance, mut precision) = (1.0, 0.0);
        for iteration in 0..ITERATIONS {
            let step = if iteration == 0 { 1.0 } else { DAMPING };
            precision +=
                step * (self.output_step(observation, estimate, variance, step) - precision);
            let noise = precision.max(1e-6).recip();
            for ((h, averaged), back) in estimate.iter_mut().zip(&mut self.averaged).zip(&self.work)
            {
                *averaged += (*h - *averaged) * step;
                *h = (*averaged + back * noise) * unitary;
            }
            self.dft.forward(estimate);
            variance += step * (self.prior.denoise(estimate, noise).max(1e-9) - variance);
            self.dft.inverse(estimate);
            estimate.iter_mut().for_each(|h| *h *= unitary);
        }
    }

    /// Updates ŝ, leaves Aᴴŝ in `work`, and returns the precision of the coefficients' noise.
    #[inline(always)]
    fn output_step(
        &mut self,
        observation: &[Complex32],
        estimate: &[Complex32],
        variance: f32,
        step: f32,
    ) -> f32 {
        let (antennas, receiver) = (estimate.len(), &self.link.receiver);
        let (work, shrinkages) = (&mut self.work[..antennas], &mut self.shrinkages[..antennas]);
        work.fill(Complex32::ZERO);
        let mut precision = 0.0;
        for (p, residuals) in self.residuals.chunks_exact_mut(antennas).enumerate() {
            let symbol = narrow(receiver.pilots().symbols()[p]);
            let spread = symbol.norm_sqr() * variance;
            let total = spread + receiver.noise_variance() as f32;
            let predicted = |h: Complex32, s: Complex32| symbol * h - s * spread;
            match &self.cells {
                None => {
                    for ((s, &h), r) in
                        residuals.iter_mut().zip(estimate).zip(&observation[p * antennas..])
                    {
                        *s += ((r - predicted(h, *s)) / total - *s) * step;
                    }
                    shrinkages.fill(1.0);
                }
                Some(cells) => {
                    let scale = (0.5 * total).sqrt().recip();
                    let [re, im] = [0, 1].map(|part| {
                        let at = (2 * p + part) * padded(antennas);
                        (&cells.low[at..][..antennas], &cells.high[at..][..antennas])
                    });
                    for n in 0..antennas {
                        let mean = predicted(estimate[n], residuals[n]);
                        let x = Truncated::new(
                            (re.0[n] - mean.re) * scale,
                            (re.1[n] - mean.re) * scale,
                        );
                        let y = Truncated::new(
                            (im.0[n] - mean.im) * scale,
                            (im.1[n] - mean.im) * scale,
                        );
                        residuals[n] = residuals[n] * (1.0 - step)
                            + Complex32::new(x.mean, y.mean) * (0.5 * scale * step);
                        shrinkages[n] = 0.5 * (x.shrinkage + y.shrinkage);
                    }
                }
            }
            work.iter_mut().zip(residuals.iter()).for_each(|(back, s)| *back += symbol.conj() * s);
            precision += symbol.norm_sqr() * simd::sum(shrinkages) / (antennas as f32 * total);
        }
        precision
    }
}
