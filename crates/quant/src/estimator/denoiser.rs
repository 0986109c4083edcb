//! One Gaussian as a denoiser: a Wiener gain on each of its eigenvectors.

use qchest_core::{
    Complex32, Denoiser, DenoiserKernel, Result,
    internal::{Buffer, Factor, Lhs, Product, check, linalg::Eigen, padded, simd},
};

use crate::Gaussian;

/// Rows in one product.
const GROUP: usize = 24;

impl Gaussian {
    /// This prior as a denoiser. One eigendecomposition serves every noise level.
    pub fn denoiser(&self) -> Result<impl Denoiser + use<>> {
        check::memory("the denoiser", 128.0 * self.parameters() as f64)?;
        let Eigen { values, vectors } =
            Eigen::new(&self.covariance().clone().scaled(self.power().recip()))?;
        let size = values.len();
        Ok(Wiener {
            power: self.power(),
            values: values.iter().map(|value| value.max(0.0) as f32).collect(),
            analysis: Factor::from_fn(size, size, |n, j| vectors[(n, j)].conj()),
            synthesis: Factor::from_fn(size, size, |j, n| vectors[(n, j)]),
        })
    }
}

struct Wiener {
    power: f64,
    values: Vec<f32>,
    analysis: Factor,
    synthesis: Factor,
}

impl Denoiser for Wiener {
    fn antennas(&self) -> usize {
        self.values.len()
    }

    fn power(&self) -> f64 {
        self.power
    }

    fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
        let buffer = || Buffer::zeros(GROUP * padded(2 * self.antennas()));
        Box::new(WienerKernel { prior: self, coordinates: buffer(), means: buffer() })
    }
}

struct WienerKernel<'a> {
    prior: &'a Wiener,
    coordinates: Buffer,
    means: Buffer,
}

impl WienerKernel<'_> {
    /// Finds the coordinates of the first so many `rows`.
    fn project(&mut self, noisy: &[Complex32], rows: usize) {
        let (depth, columns) = (2 * self.prior.antennas(), padded(2 * self.prior.antennas()));
        let (lhs, rhs) =
            (Lhs::Rows(bytemuck::cast_slice(noisy), depth), (&*self.prior.analysis, columns));
        Product { rows, columns, depth, lhs, rhs }.write(&mut self.coordinates);
    }
}

impl DenoiserKernel for WienerKernel<'_> {
    fn evidence(&mut self, noisy: &[Complex32], noise: &[f32]) -> Option<f64> {
        let (values, mut cost) = (&self.prior.values, 0.0);
        for (rows, noise) in noisy.chunks(GROUP * values.len()).zip(noise.chunks(GROUP)) {
            self.project(rows, noise.len());
            for (row, noise) in self.coordinates.chunks_exact(padded(2 * values.len())).zip(noise) {
                for ([re, im], value) in row.as_chunks().0.iter().zip(values) {
                    cost +=
                        f64::from(simd::ln(value + noise) + (re * re + im * im) / (value + noise));
                }
            }
        }
        Some(-cost)
    }

    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let Wiener { values, synthesis, .. } = self.prior;
        let (depth, columns) = (2 * values.len(), padded(2 * values.len()));
        let means: &mut [f32] = bytemuck::cast_slice_mut(means);
        for first in (0..noise.len()).step_by(GROUP) {
            let rows = GROUP.min(noise.len() - first);
            self.project(&noisy[first * values.len()..], rows);
            for (t, row) in (first..first + rows).zip(self.coordinates.chunks_exact_mut(columns)) {
                let mut gains = 0.0;
                for (pair, value) in row.as_chunks_mut::<2>().0.iter_mut().zip(values) {
                    let gain = value / (value + noise[t]);
                    *pair = pair.map(|part| part * gain);
                    gains += gain;
                }
                variances[t] = noise[t] * gains / values.len() as f32;
            }
            let lhs = Lhs::Rows(&self.coordinates, columns);
            Product { rows, columns, depth, lhs, rhs: (synthesis, columns) }.write(&mut self.means);
            let outputs = means[first * depth..].chunks_exact_mut(depth).take(rows);
            for (out, mean) in outputs.zip(self.means.chunks_exact(columns)) {
                out.copy_from_slice(&mean[..depth]);
            }
        }
        Ok(())
    }
}
