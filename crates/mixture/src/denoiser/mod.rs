//! A mixture as a denoiser. In a component's eigenbasis any noise level is a diagonal.
//!
//! Eigenvectors come in blocks that fill one SIMD vector. Those whose eigenvalues are nearly alike
//! beside the noise count as white, and are never projected on. The blocks of all components lie in
//! the order in which a falling noise level calls for them, so one product gives all that a row needs.

mod kernel;
mod tables;

use qchest_core::{
    Complex64, Denoiser, DenoiserKernel, Result,
    internal::{Factor, check, linalg::Eigen, padded},
};
use qchest_quant::EstimatorConfig;
use rayon::prelude::*;
use tables::{BLOCK, Basis, Component, MixtureDenoiser, PANEL};

use crate::{Mixture, Structure};

impl Mixture {
    /// This prior as a denoiser. One eigendecomposition for each component serves every noise level.
    /// Of `config`, only `skip_below` counts.
    pub fn denoiser(&self, config: EstimatorConfig) -> Result<impl Denoiser + use<>> {
        check::within("skip threshold", config.skip_below, 0.0, 0.5)?;
        let (components, basis) = match self.structure {
            Structure::Circulant => self.in_fourier_basis(),
            _ => self.in_eigenbases()?,
        };
        let terms = self.terms().into_iter();
        let mut log_weights =
            Vec::from_iter(terms.map(|term| (term.weight.ln() as f32).max(-1e30)));
        log_weights.resize(padded(log_weights.len()), f32::MIN);
        Ok(MixtureDenoiser {
            geometry: self.geometry,
            power: self.power,
            components,
            levels: self.levels.clone(),
            log_weights,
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
            Factor::from_fn(antennas, PANEL * BLOCK, |n, column| match panel.get(column / BLOCK) {
                Some(&(k, b)) if b * BLOCK + column % BLOCK < antennas => {
                    eigens[k].vectors[(n, b * BLOCK + column % BLOCK)].conj()
                }
                _ => Complex64::ZERO,
            })
        };
        let panels = order.par_chunks(PANEL).map(of_panel).collect();
        let synthesis =
            |eigen: &Eigen| Factor::from_fn(antennas, antennas, |j, n| eigen.vectors[(n, j)]);
        let syntheses = eigens.par_iter().map(synthesis).collect();
        Ok((components, Basis::Eigen { panels, needed_below, syntheses }))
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
