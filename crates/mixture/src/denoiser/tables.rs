//! A mixture's eigenvalues and eigenvectors, in blocks.

use qchest_core::{
    Geometry,
    internal::{Factor, LANES, linalg::Eigen},
};

use crate::mixture::Level;

/// Eigenvectors in a block.
pub(super) const BLOCK: usize = LANES / 2;
/// Blocks in one product.
pub(super) const PANEL: usize = 4;
/// The rest of a component counts as white once no eigenvalue stands out from its mean by more than this share of
/// that mean plus the noise. A gain that is wrong by so little adds about 1 % to the error of its direction.
const WHITE_WITHIN_SHARE: f64 = 0.25;

pub(super) struct MixtureDenoiser {
    pub(super) geometry: Geometry,
    pub(super) power: f64,
    pub(super) components: Vec<Component>,
    pub(super) levels: Vec<Level>,
    /// For each component at each level. Padding gets no weight.
    pub(super) log_weights: Vec<f32>,
    pub(super) basis: Basis,
    pub(super) skip_below: f32,
}

pub(super) enum Basis {
    /// All components share the DFT.
    Fourier,
    Eigen {
        /// From a row to its coordinates in [`PANEL`] blocks each.
        panels: Vec<Factor>,
        /// For each panel, as for its first block.
        needed_below: Vec<f32>,
        /// For each component, from coordinates back to a row.
        syntheses: Vec<Factor>,
    },
}

pub(super) struct Component {
    pub(super) blocks: Vec<Block>,
}

pub(super) struct Block {
    /// Each eigenvalue twice, for a real and an imaginary part. Padding is zero.
    pub(super) values: [f32; LANES],
    /// The mean of the eigenvalues from this block on.
    pub(super) rest: f32,
    /// The noise variance below which this block and those after it are not white.
    pub(super) needed_below: f32,
    /// Where its coordinates are among those of all blocks.
    pub(super) place: usize,
}

impl Component {
    /// One that always needs all its blocks.
    pub(super) fn new(values: &[f64]) -> Self {
        let block = |(place, own): (usize, &[f64])| Block {
            values: std::array::from_fn(|lane| {
                own.get(lane / 2).map_or(0.0, |v| v.max(0.0) as f32)
            }),
            rest: 0.0,
            needed_below: f32::INFINITY,
            place,
        };
        Self { blocks: values.chunks(BLOCK).enumerate().map(block).collect() }
    }

    pub(super) fn with_white_rest(eigen: &Eigen) -> Self {
        let mut component = Self::new(&eigen.values);
        let mut needed_below = 0.0f64;
        for (b, block) in component.blocks.iter_mut().enumerate().rev() {
            let values = &eigen.values[b * BLOCK..];
            let rest = (values.iter().sum::<f64>() / values.len() as f64).max(0.0);
            let spread = (values[0] - rest).max(rest - values[values.len() - 1]);
            needed_below = needed_below.max(spread / WHITE_WITHIN_SHARE - rest);
            block.rest = rest as f32;
            // However strong the noise, an estimate needs the leading directions.
            block.needed_below = if b == 0 { f32::INFINITY } else { needed_below as f32 };
        }
        component
    }
}
