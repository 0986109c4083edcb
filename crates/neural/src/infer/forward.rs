//! The networks' forward passes, without burn.

use qchest_core::{
    Result,
    internal::{Buffer, LANES},
};

use super::{
    convolution::{ConvolutionForward, Convolutions},
    lattice::LatticeForward,
    layer::{Layer, rectify},
};
use crate::{
    Architecture, Network,
    architecture::{SPECTRAL_INPUTS, VAE_DEPTH, layers},
    lattice::Lattice,
};

/// Observations that go through a dense network together.
pub(super) const BATCH: usize = 24;

/// A network's parameters, in the form that its forward pass wants.
pub(super) struct Weights {
    architecture: Architecture,
    layers: Vec<Layer>,
    /// In place of the layers, those of a spectral network on a panel or on a line.
    lattice: Option<(Lattice, Vec<f32>)>,
    line: Option<Convolutions>,
}

impl Weights {
    pub(super) fn new(network: &Network) -> Result<Self> {
        let Network { architecture, geometry, ref parameters, .. } = *network;
        let mut weights = Self { architecture, layers: Vec::new(), lattice: None, line: None };
        let all: Vec<_> =
            layers(&architecture.shapes(geometry, network.pilots.count())?, parameters).collect();
        match architecture.lattice(geometry) {
            Some(lattice) => weights.lattice = Some((lattice, parameters.clone())),
            None if architecture == Architecture::Spectral => {
                weights.line = Some(Convolutions::new(&all))
            }
            None => weights.layers.extend(all.into_iter().map(Layer::new)),
        }
        Ok(weights)
    }
}

/// Runs a network on up to [`BATCH`] rows of features. It allocates only when made.
pub(super) struct Forward<'a> {
    architecture: Architecture,
    layers: &'a [Layer],
    lattice: Option<LatticeForward<'a>>,
    line: Option<ConvolutionForward<'a>>,
    features: usize,
    now: Buffer,
    next: Buffer,
    spectra: Vec<f32>,
}

impl<'a> Forward<'a> {
    pub(super) fn new(weights: &'a Weights, features: usize) -> Self {
        let Weights { architecture, ref layers, ref lattice, ref line } = *weights;
        let widest = layers.iter().map(|layer| layer.stride).fold(features, usize::max);
        // The 1 × 1 convolutions pad each of their few channels to a whole vector.
        let room = (BATCH * widest).max(2 * LANES * features);
        let spectra = vec![0.0; BATCH * features / SPECTRAL_INPUTS];
        Self {
            architecture,
            layers,
            lattice: lattice
                .as_ref()
                .map(|(lattice, parameters)| LatticeForward::new(*lattice, parameters)),
            line: line
                .as_ref()
                .map(|line| ConvolutionForward::new(line, features / SPECTRAL_INPUTS)),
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
                let bins = self.features / SPECTRAL_INPUTS;
                for (input, out) in
                    features.chunks_exact(self.features).zip(self.spectra.chunks_exact_mut(bins))
                {
                    self.lattice.iter_mut().for_each(|lattice| lattice.run(input, out));
                    self.line.iter_mut().for_each(|line| line.run(input, out));
                }
                return (&self.spectra, bins);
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
}
