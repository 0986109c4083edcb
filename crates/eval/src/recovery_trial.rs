//! How well a covariance is estimated from quantized samples.

use qchest_core::{
    Matrix, Result, Samples, Seed,
    internal::{linalg, narrow, random, widen},
};
use qchest_quant::{Bits, Inversion, Quantizer, RecoveryConfig, recover_covariance};

/// Samples drawn at a time.
const BLOCK: usize = 1024;

/// A way to estimate a covariance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CovarianceEstimator {
    /// The sample covariance of the quantizer's output.
    Sample,
    /// [`recover_covariance`], with a variance per antenna.
    Recovered(Inversion),
}

/// The outcome of one estimate.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RecoveryScore {
    /// ‖C − Ĉ‖².
    pub error: f64,
    /// ‖C‖².
    pub energy: f64,
    /// The mean number of Gauss–Newton iterations.
    pub iterations: f64,
}

/// Noise-free Gaussian samples of one covariance.
pub struct RecoveryTrial {
    covariance: Matrix,
    samples: Samples,
    /// The samples as they were last quantized.
    quantized: (Bits, Samples),
}

impl RecoveryTrial {
    /// Draws `count` samples.
    pub fn new(covariance: Matrix, count: usize, seed: Seed) -> Result<Self> {
        linalg::check_covariance(&covariance)?;
        let (size, mut rng) = (covariance.rows(), random::rng(seed));
        let root = linalg::Eigen::new(&covariance)?.factor(size, 0.0);
        let transposed = Matrix::from_fn(root.columns(), size, |i, j| root[(j, i)]);
        let mut values = Vec::new();
        for first in (0..count).step_by(BLOCK) {
            let white = Matrix::from_fn(BLOCK.min(count - first), root.columns(), |_, _| {
                random::complex_normal(&mut rng)
            });
            values.extend(
                linalg::product(&white, &transposed).as_slice().iter().copied().map(narrow),
            );
        }
        let samples = Samples::new(values, size)?;
        Ok(Self { covariance, quantized: (Bits::INFINITE, samples.clone()), samples })
    }

    /// Estimates the covariance from the first `count` samples, through the uniform quantizer.
    pub fn run(
        &mut self,
        estimator: CovarianceEstimator,
        bits: Bits,
        count: usize,
    ) -> Result<RecoveryScore> {
        let size = self.covariance.rows();
        let quantizer = Quantizer::uniform(bits, self.covariance.trace() / size as f64)?;
        if self.quantized.0 != bits {
            let values = self.samples.as_slice().iter().map(|&h| quantizer.quantize(widen(h)));
            self.quantized = (bits, Samples::new(values.collect(), size)?);
        }
        let samples = self.quantized.1.select(|row| row < count);
        let (mut error, iterations) = match estimator {
            CovarianceEstimator::Sample => (samples.covariance()?, 0.0),
            CovarianceEstimator::Recovered(inversion) => {
                let recovery = recover_covariance(
                    &samples,
                    None,
                    &quantizer,
                    RecoveryConfig::default().with_inversion(inversion),
                )?;
                (
                    recovery.covariance,
                    recovery.iterations.iter().sum::<usize>() as f64 / size as f64,
                )
            }
        };
        linalg::add_scaled(&mut error, -1.0, &self.covariance);
        Ok(RecoveryScore {
            error: linalg::inner(&error, &error),
            energy: linalg::inner(&self.covariance, &self.covariance),
            iterations,
        })
    }
}
