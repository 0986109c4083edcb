//! One Gaussian as a denoiser: a Wiener gain on each of its eigenvectors.

use qchest_core::{
    Complex32, Denoiser, DenoiserKernel, Result,
    internal::{Buffer, Factor, Lhs, Product, check, linalg::Eigen, padded},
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

impl DenoiserKernel for WienerKernel<'_> {
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let Wiener { values, analysis, synthesis, .. } = self.prior;
        let (depth, columns) = (2 * values.len(), padded(2 * values.len()));
        let noisy: &[f32] = bytemuck::cast_slice(noisy);
        let means: &mut [f32] = bytemuck::cast_slice_mut(means);
        for first in (0..noise.len()).step_by(GROUP) {
            let rows = GROUP.min(noise.len() - first);
            let lhs = Lhs::Rows(&noisy[first * depth..], depth);
            Product { rows, columns, depth, lhs, rhs: (analysis, columns) }
                .write(&mut self.coordinates);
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
