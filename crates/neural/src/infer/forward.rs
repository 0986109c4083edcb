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
    architecture::{SPECTRAL_INPUTS, VAE_DEPTH},
    lattice::Lattice,
    shape::layers,
};

/// Observations that go through a dense network together.
pub(super) const BATCH: usize = 24;

/// A network's parameters, in the form that its forward pass wants.
pub(super) enum Weights {
    Dnn(Vec<Layer>),
    Vae(Vec<Layer>),
    /// Of a spectral network on a line, and on a panel.
    Line(Convolutions),
    Panel(Lattice, Vec<f32>),
}

impl Weights {
    pub(super) fn new(network: &Network) -> Result<Self> {
        let Network { architecture, geometry, ref parameters, .. } = *network;
        let all: Vec<_> =
            layers(&architecture.shapes(geometry, network.pilots.count())?, parameters).collect();
        Ok(match architecture {
            _ if let Some(lattice) = architecture.lattice(geometry) => {
                Self::Panel(lattice, parameters.clone())
            }
            Architecture::Spectral => Self::Line(Convolutions::new(&all)),
            Architecture::Dnn { .. } => Self::Dnn(all.into_iter().map(Layer::new).collect()),
            Architecture::Vae { .. } => Self::Vae(all.into_iter().map(Layer::new).collect()),
        })
    }
}

/// Runs a network on up to [`BATCH`] rows of features. It allocates only when made.
pub(super) struct Forward<'a> {
    pass: Pass<'a>,
    features: usize,
    values: Values,
}

enum Pass<'a> {
    Dnn(&'a [Layer]),
    Vae(&'a [Layer]),
    Line(ConvolutionForward<'a>),
    Panel(Box<LatticeForward<'a>>),
}

/// The rows before a layer and after it.
struct Values {
    now: Buffer,
    next: Buffer,
}

impl<'a> Forward<'a> {
    pub(super) fn new(weights: &'a Weights, features: usize) -> Self {
        let (pass, layers) = match weights {
            Weights::Dnn(layers) => (Pass::Dnn(layers), &layers[..]),
            Weights::Vae(layers) => (Pass::Vae(layers), &layers[..]),
            Weights::Line(line) => {
                (Pass::Line(ConvolutionForward::new(line, features / SPECTRAL_INPUTS)), &[][..])
            }
            Weights::Panel(lattice, parameters) => {
                (Pass::Panel(LatticeForward::new(*lattice, parameters).into()), &[][..])
            }
        };
        let widest = layers.iter().map(|layer| layer.stride).fold(features, usize::max);
        // The 1 × 1 convolutions pad each of their few channels to a whole vector.
        let room = (BATCH * widest).max(2 * LANES * features);
        Self {
            pass,
            features,
            values: Values { now: Buffer::zeros(room), next: Buffer::zeros(room) },
        }
    }

    /// The outputs, and the distance between their rows. `features` is used up.
    pub(super) fn run(&mut self, features: &mut [f32]) -> (&[f32], usize) {
        let (width, values) = (self.features, &mut self.values);
        let (rows, bins) = (features.len() / width, width / SPECTRAL_INPUTS);
        let mut by_row = |run: &mut dyn FnMut(&[f32], &mut [f32])| {
            features
                .chunks_exact(width)
                .zip(values.now.chunks_exact_mut(bins))
                .for_each(|(input, out)| run(input, out));
            bins
        };
        let stride = match &mut self.pass {
            Pass::Line(line) => by_row(&mut |input, out| line.run(input, out)),
            Pass::Panel(panel) => by_row(&mut |input, out| panel.run(input, out)),
            Pass::Dnn(layers) => {
                values.now[..features.len()].copy_from_slice(features);
                values.perceptron(layers, width, rows)
            }
            Pass::Vae(layers) => {
                let (merging, coder) = layers.split_at(layers.len() - 2 * VAE_DEPTH);
                if let Some(first) = merging.first() {
                    for row in features.chunks_exact_mut(width) {
                        values.now[..row.len()].copy_from_slice(row);
                        let positions = row.len() / first.inputs;
                        let stride = values.perceptron(merging, first.inputs, positions);
                        (0..positions).for_each(|i| row[i] = values.now[i * stride]);
                    }
                }
                values.now[..features.len()].copy_from_slice(features);
                // The latent mean leads each row of the encoder's output; the decoder reads just it.
                let stride = values.perceptron(&coder[..VAE_DEPTH], width, rows);
                values.perceptron(&coder[VAE_DEPTH..], stride, rows)
            }
        };
        (&values.now, stride)
    }
}

impl Values {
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
