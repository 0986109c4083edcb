//! A mixture as a denoiser. In a component's eigenbasis any noise level is a diagonal.
//!
//! Eigenvectors come in blocks that fill one SIMD vector. Those whose eigenvalues are nearly alike
//! beside the noise count as white, and are never projected on. The blocks of all components lie in
//! the order in which a falling noise level calls for them, so one product gives all that a row needs.

mod kernel;

use qchest_core::{
    Complex64, Denoiser, DenoiserKernel, Geometry, Result,
    internal::{Buffer, LANES, check, linalg::Eigen},
};
use qchest_quant::EstimatorConfig;
use rayon::prelude::*;

use crate::{Mixture, Structure, mixture::Level};

/// Eigenvectors in a block.
const BLOCK: usize = LANES / 2;
/// Blocks in one product.
const PANEL: usize = 4;
/// The rest of a component counts as white once no eigenvalue stands out from its mean by more than
/// this share of that mean plus the noise.
const NEGLIGIBLE: f64 = 0.25;

impl Mixture {
    /// This prior as a denoiser. One eigendecomposition for each component serves every noise level.
    /// Of `config`, only `skip_below` counts.
    pub fn denoiser(&self, config: EstimatorConfig) -> Result<impl Denoiser + use<>> {
        check::within("skip threshold", config.skip_below, 0.0, 0.5)?;
        let (mut components, basis) = match self.structure {
            Structure::Circulant => self.in_fourier_basis(),
            _ => self.in_eigenbases()?,
        };
        for (component, weight) in components.iter_mut().zip(&self.weights) {
            component.log_weight = (weight.ln() as f32).max(-1e30);
        }
        Ok(MixtureDenoiser {
            geometry: self.geometry,
            power: self.power,
            components,
            levels: self.levels.clone(),
            basis,
            skip_below: config.skip_below as f32,
        })
    }

    fn in_fourier_basis(&self) -> (Vec<Component>, Basis) {
        let spectra = self.covariances.iter().filter_map(|covariance| covariance.spectrum());
        (spectra.map(Component::new).collect(), Basis::Fourier)
    }

    fn in_eigenbases(&self) -> Result<(Vec<Component>, Basis)> {
        let (count, antennas) = (self.weights.len(), self.geometry.antennas());
        check::memory("preparing the mixture", 64.0 * (count * antennas * antennas) as f64)?;
        let decompose = |k| Eigen::new(&self.matrix(k));
        let eigens = (0..count).into_par_iter().map(decompose).collect::<Result<Vec<_>>>()?;
        let mut components: Vec<_> = eigens.iter().map(Component::with_white_rest).collect();

        let blocks = antennas.div_ceil(BLOCK);
        let mut order: Vec<_> = (0..count).flat_map(|k| (0..blocks).map(move |b| (k, b))).collect();
        let need = |&(k, b): &(usize, usize)| components[k].blocks[b].needed_below;
        order.sort_by(|a, b| need(b).total_cmp(&need(a)));
        let needed_below = order.chunks(PANEL).map(|panel| need(&panel[0])).collect();
        for (place, &(k, b)) in order.iter().enumerate() {
            components[k].blocks[b].place = place;
        }
        let of_panel = |panel: &[(usize, usize)]| {
            Buffer::of_complex_map(antennas, PANEL * BLOCK, |n, column| {
                match panel.get(column / BLOCK) {
                    Some(&(k, b)) if b * BLOCK + column % BLOCK < antennas => {
                        eigens[k].vectors[(n, b * BLOCK + column % BLOCK)].conj()
                    }
                    _ => Complex64::ZERO,
                }
            })
        };
        let panels = order.par_chunks(PANEL).map(of_panel).collect();
        let synthesis = |eigen: &Eigen| {
            Buffer::of_complex_map(antennas, antennas, |j, n| eigen.vectors[(n, j)])
        };
        let syntheses = eigens.par_iter().map(synthesis).collect();
        Ok((components, Basis::Eigen { panels, needed_below, syntheses }))
    }
}

struct MixtureDenoiser {
    geometry: Geometry,
    power: f64,
    components: Vec<Component>,
    levels: Vec<Level>,
    basis: Basis,
    skip_below: f32,
}

enum Basis {
    /// All components share the DFT.
    Fourier,
    Eigen {
        /// From a row to its coordinates in [`PANEL`] blocks each.
        panels: Vec<Buffer>,
        /// For each panel, as for its first block.
        needed_below: Vec<f32>,
        /// For each component, from coordinates back to a row.
        syntheses: Vec<Buffer>,
    },
}

struct Component {
    log_weight: f32,
    blocks: Vec<Block>,
}

struct Block {
    /// Each eigenvalue twice, for a real and an imaginary part. Padding is zero.
    values: [f32; LANES],
    /// The mean of the eigenvalues from this block on.
    rest: f32,
    /// The noise variance below which this block and those after it are not white.
    needed_below: f32,
    /// Where its coordinates are among those of all blocks.
    place: usize,
}

impl Component {
    /// One that always needs all its blocks.
    fn new(values: &[f64]) -> Self {
        let block = |(place, own): (usize, &[f64])| Block {
            values: std::array::from_fn(|lane| {
                own.get(lane / 2).map_or(0.0, |v| v.max(0.0) as f32)
            }),
            rest: 0.0,
            needed_below: f32::INFINITY,
            place,
        };
        Self { log_weight: 0.0, blocks: values.chunks(BLOCK).enumerate().map(block).collect() }
    }

    fn with_white_rest(eigen: &Eigen) -> Self {
        let mut component = Self::new(&eigen.values);
        let mut needed_below = 0.0f64;
        for (b, block) in component.blocks.iter_mut().enumerate().rev() {
            let values = &eigen.values[b * BLOCK..];
            let rest = (values.iter().sum::<f64>() / values.len() as f64).max(0.0);
            let spread = (values[0] - rest).max(rest - values[values.len() - 1]);
            needed_below = needed_below.max(spread / NEGLIGIBLE - rest);
            block.rest = rest as f32;
            // However strong the noise, an estimate needs the leading directions.
            block.needed_below = if b == 0 { f32::INFINITY } else { needed_below as f32 };
        }
        component
    }
}

impl Denoiser for MixtureDenoiser {
    fn antennas(&self) -> usize {
        self.geometry.antennas()
    }

    fn power(&self) -> f64 {
        self.power
    }

    fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
        Box::new(kernel::MixtureKernel::new(self))
    }
}
