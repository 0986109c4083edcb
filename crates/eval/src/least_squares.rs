//! The Bussgang least-squares baseline.

use qchest_core::{
    Complex32, Estimator, Kernel, Matrix, Result,
    internal::{linalg, narrow},
};
use qchest_quant::{Receiver, internal::Linearization};

/// The paper's BLS: ĥ = A⁺B⁺r.
#[derive(Debug, Clone)]
pub struct LeastSquares {
    antennas: usize,
    /// One per entry of an observation.
    weights: Vec<Complex32>,
}

impl LeastSquares {
    /// Prepares the estimator. The channel covariance serves only for the gain B.
    pub fn new(covariance: &Matrix, receiver: &Receiver) -> Result<Self> {
        linalg::check_covariance(covariance)?;
        let (antennas, pilots) = (covariance.rows(), receiver.pilots());
        let weight = |at: usize| {
            let (symbol, n) = (pilots.symbols()[at / antennas], at % antennas);
            let input =
                symbol.norm_sqr() * covariance[(n, n)].re.max(0.0) + receiver.noise_variance();
            narrow(
                symbol.conj()
                    / (pilots.energy() * Linearization::new(receiver.quantizer(), input).gain),
            )
        };
        Ok(Self { antennas, weights: (0..antennas * pilots.count()).map(weight).collect() })
    }
}

impl Estimator for LeastSquares {
    fn antennas(&self) -> usize {
        self.antennas
    }

    fn observation_len(&self) -> usize {
        self.weights.len()
    }

    fn reports_variance(&self) -> bool {
        false
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        Box::new(Weights(self))
    }
}

struct Weights<'a>(&'a LeastSquares);

impl Kernel for Weights<'_> {
    fn run(
        &mut self,
        observations: &[Complex32],
        estimates: &mut [Complex32],
        _: Option<&mut [f32]>,
    ) -> Result<()> {
        let LeastSquares { antennas, weights } = self.0;
        estimates.fill(Complex32::ZERO);
        for (r, estimate) in
            observations.chunks_exact(weights.len()).zip(estimates.chunks_exact_mut(*antennas))
        {
            for (r, weights) in r.chunks_exact(*antennas).zip(weights.chunks_exact(*antennas)) {
                estimate.iter_mut().zip(r.iter().zip(weights)).for_each(|(h, (r, w))| *h += r * w);
            }
        }
        Ok(())
    }
}
