//! The networks' forward passes, without burn.

use qchest_core::{
    Result,
    internal::{Buffer, LANES, simd},
};

use super::{
    lattice::LatticeForward,
    layer::{Layer, rectify},
};
use crate::{
    Architecture, Network,
    architecture::{CHANNELS, CONVOLUTIONS, SPECTRAL_INPUTS, TAPS, VAE_DEPTH, layers},
    lattice::Lattice,
};

/// Observations that go through a dense network together.
pub(super) const BATCH: usize = 24;

/// A network's parameters, in the form that its forward pass wants.
pub(super) struct Weights {
    architecture: Architecture,
    layers: Vec<Layer>,
    /// In place of the layers.
    lattice: Option<(Lattice, Vec<f32>)>,
}

impl Weights {
    pub(super) fn new(network: &Network) -> Result<Self> {
        let Network { architecture, geometry, ref parameters, .. } = *network;
        let mut weights = Self { architecture, layers: Vec::new(), lattice: None };
        match architecture.lattice(geometry) {
            Some(lattice) => weights.lattice = Some((lattice, parameters.clone())),
            None => {
                let shapes = architecture.shapes(geometry, network.pilots.count())?;
                weights.layers.extend(layers(&shapes, parameters).map(Layer::new));
            }
        }
        Ok(weights)
    }
}

/// Runs a network on up to [`BATCH`] rows of features. It allocates only when made.
pub(super) struct Forward<'a> {
    architecture: Architecture,
    layers: &'a [Layer],
    lattice: Option<LatticeForward<'a>>,
    features: usize,
    now: Buffer,
    next: Buffer,
    spectra: Vec<f32>,
}

impl<'a> Forward<'a> {
    pub(super) fn new(weights: &'a Weights, features: usize) -> Self {
        let Weights { architecture, ref layers, ref lattice } = *weights;
        let widest = layers.iter().map(|layer| layer.stride).fold(features, usize::max);
        // The 1 × 1 convolutions pad each of their few channels to a whole vector.
        let room = (BATCH * widest).max(2 * LANES * features) + TAPS * CHANNELS;
        let spectra = vec![0.0; BATCH * features / SPECTRAL_INPUTS];
        Self {
            architecture,
            layers,
            lattice: lattice
                .as_ref()
                .map(|(lattice, parameters)| LatticeForward::new(*lattice, parameters)),
            features,
            now: Buffer::zeros(room),
            next: Buffer::zeros(room),
            spectra,
        }
    }

    /// The outputs, and the distance between their rows. `features` is used up.
    pub(super) fn run(&mut self, features: &mut [f32]) -> (&[f32], usize) {
        let (rows, layers) = (features.len() / self.features, self.layers);
        let stride = match self.architecture {
            Architecture::Spectral => {
                features
                    .chunks_exact(self.features)
                    .enumerate()
                    .for_each(|(t, input)| self.convolve(input, t));
                return (&self.spectra, self.features / SPECTRAL_INPUTS);
            }
            Architecture::Dnn { .. } => {
                self.now[..features.len()].copy_from_slice(features);
                self.perceptron(layers, self.features, rows)
            }
            Architecture::Vae { .. } => {
                let (merging, coder) = layers.split_at(layers.len() - 2 * VAE_DEPTH);
                if let Some(first) = merging.first() {
                    for row in features.chunks_exact_mut(self.features) {
                        self.now[..row.len()].copy_from_slice(row);
                        let positions = row.len() / first.inputs;
                        let stride = self.perceptron(merging, first.inputs, positions);
                        (0..positions).for_each(|i| row[i] = self.now[i * stride]);
                    }
                }
                self.now[..features.len()].copy_from_slice(features);
                // The latent mean leads each row of the encoder's output; the decoder reads just it.
                let stride = self.perceptron(&coder[..VAE_DEPTH], self.features, rows);
                self.perceptron(&coder[VAE_DEPTH..], stride, rows)
            }
        };
        (&self.now, stride)
    }

    /// Applies layers with ReLUs between them to `now`. Returns the new distance between rows.
    fn perceptron(&mut self, layers: &[Layer], mut stride: usize, rows: usize) -> usize {
        for (i, layer) in layers.iter().enumerate() {
            if i > 0 {
                rectify(&mut self.now[..rows * stride]);
            }
            layer.apply(&self.now, stride, rows, &mut self.next);
            std::mem::swap(&mut self.now, &mut self.next);
            stride = layer.stride;
        }
        stride
    }

    /// Writes row `t` of `spectra`.
    fn convolve(&mut self, input: &[f32], t: usize) {
        let bins = input.len() / SPECTRAL_INPUTS;
        if let Some(lattice) = &mut self.lattice {
            return lattice.run(input, &mut self.spectra[t * bins..][..bins]);
        }
        let (convolutions, pools) = self.layers.split_at(CONVOLUTIONS);
        self.now[..input.len()].copy_from_slice(input);
        for (i, layer) in convolutions.iter().enumerate() {
            let channels = layer.inputs / TAPS;
            self.now.copy_within(..(TAPS - 1) * channels, bins * channels);
            layer.apply(&self.now, channels, bins, &mut self.next);
            if let Some(pool) = i.checked_sub(1).and_then(|i| pools.get(i)) {
                let (mut mean, mut shared) = ([0.0; CHANNELS], [0.0; CHANNELS]);
                let share = (bins as f32).recip();
                self.now
                    .chunks_exact(CHANNELS)
                    .take(bins)
                    .for_each(|bin| simd::add_scaled(&mut mean, share, bin));
                pool.apply(&mean, CHANNELS, 1, &mut shared);
                self.next
                    .chunks_exact_mut(CHANNELS)
                    .take(bins)
                    .for_each(|bin| simd::add_scaled(bin, 1.0, &shared));
            }
            std::mem::swap(&mut self.now, &mut self.next);
            if i + 1 < CONVOLUTIONS {
                rectify(&mut self.now[..bins * CHANNELS]);
            }
        }
        (0..bins).for_each(|f| self.spectra[t * bins + f] = self.now[f * LANES]);
    }
}
