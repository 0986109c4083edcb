//! The networks as burn graphs.

use burn::tensor::{Device, Tensor, TensorData, activation::relu};
use qchest_core::{Error, Result};

use crate::{
    architecture::{CONVOLUTIONS, LOG_VARIANCE_RANGE, SPECTRAL_INPUTS, TAPS, VAE_DEPTH},
    shape::{CHANNELS, Shape, layers},
};

/// The back end. It is named, because burn's default one depends on the environment.
pub(super) fn device() -> Device {
    #[cfg(feature = "flex")]
    return Device::flex();
    #[cfg(not(feature = "flex"))]
    #[allow(deprecated, reason = "upstream prefers `flex`, which is a cargo feature here")]
    Device::ndarray()
}

pub(super) fn values<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f32>> {
    let data = tensor.into_data();
    let values = data
        .as_slice::<f32>()
        .map_err(|error| Error::Numerical(format!("burn failed: {error:?}")))?;
    Ok(values.to_vec())
}

pub(super) struct Affine {
    pub(super) weights: Tensor<2>,
    pub(super) biases: Tensor<2>,
}

impl Affine {
    fn apply(&self, input: Tensor<2>) -> Tensor<2> {
        input.matmul(self.weights.clone()) + self.biases.clone()
    }
}

/// A network's parameters as the leaves of one graph.
pub(super) struct Graph {
    pub(super) layers: Vec<Affine>,
    device: Device,
}

impl Graph {
    pub(super) fn new(shapes: &[Shape], parameters: &[f32], with_gradient: bool) -> Self {
        let device = if with_gradient { device().autodiff() } else { device() };
        let mut graph = Self { layers: Vec::new(), device };
        for (shape, weights, biases) in layers(shapes, parameters) {
            let [weights, biases] = [weights, biases].map(|values| {
                let leaf = graph.constant(values.to_vec(), shape.outputs);
                if with_gradient { leaf.require_grad() } else { leaf }
            });
            graph.layers.push(Affine { weights, biases });
        }
        graph
    }

    /// The matrix with these rows.
    pub(super) fn constant(&self, values: Vec<f32>, columns: usize) -> Tensor<2> {
        let rows = values.len() / columns;
        Tensor::from_data(TensorData::new(values, [rows, columns]), &self.device)
    }

    /// The gradient of `loss`, in the order of the parameters.
    pub(super) fn gradient(&self, loss: &Tensor<1>) -> Result<Vec<f32>> {
        let (mut gradients, mut flat) = (loss.backward(), Vec::new());
        for leaf in self.layers.iter().flat_map(|layer| [&layer.weights, &layer.biases]) {
            let missing = || Error::Numerical("a layer has no gradient".into());
            flat.extend(values(leaf.grad_remove(&mut gradients).ok_or_else(missing)?)?);
        }
        Ok(flat)
    }

    /// The DNN's estimate in the DFT domain.
    pub(super) fn dnn(&self, features: Tensor<2>) -> Tensor<2> {
        perceptron(&self.layers, features)
    }

    /// The VAE's latent mean and log standard deviation.
    pub(super) fn encode(&self, features: Tensor<2>) -> (Tensor<2>, Tensor<2>) {
        let (merging, coder) = self.layers.split_at(self.layers.len() - 2 * VAE_DEPTH);
        let [rows, len] = features.dims();
        let merged = match merging.first().map(|first| first.weights.dims()[0]) {
            None => features,
            Some(pilots) => perceptron(merging, features.reshape([rows * len / pilots, pilots]))
                .reshape([rows, len / pilots]),
        };
        let code = perceptron(&coder[..VAE_DEPTH], merged);
        let latent = code.dims()[1] / 2;
        (code.clone().narrow(1, 0, latent), code.narrow(1, latent, latent))
    }

    /// The VAE's log-variances.
    pub(super) fn decode(&self, latent: Tensor<2>) -> Tensor<2> {
        perceptron(&self.layers[self.layers.len() - VAE_DEPTH..], latent)
            .clamp(LOG_VARIANCE_RANGE.start, LOG_VARIANCE_RANGE.end)
    }

    /// The spectral network's log-variances.
    ///
    /// The back end's convolutions are slow, and products over 16 channels are too thin to be
    /// fast. So neighbouring bins are grouped into rows of up to 8 × 16 numbers, and a convolution
    /// is a few wide products with blocks of its banded matrix. Rows are ordered by group and then
    /// by sample, which makes a circular shift two plain copies.
    pub(super) fn spectral(&self, features: Tensor<2>) -> Tensor<2> {
        let [samples, len] = features.dims();
        let bins = len / SPECTRAL_INPUTS;
        let size = [8, 4].into_iter().find(|size| bins.is_multiple_of(*size)).unwrap_or(2);
        let groups = bins / size;
        let rows = groups * samples;
        let mut x = features
            .reshape([samples, groups, size * SPECTRAL_INPUTS])
            .swap_dims(0, 1)
            .reshape([rows, size * SPECTRAL_INPUTS]);
        for (i, layer) in self.layers[..CONVOLUTIONS].iter().enumerate() {
            let mut shared = layer.biases.clone();
            if (1..CONVOLUTIONS - 1).contains(&i) {
                let by_sample = x.clone().reshape([groups, samples * size * CHANNELS]).sum_dim(0);
                let sums = by_sample
                    .reshape([samples, size, CHANNELS])
                    .sum_dim(1)
                    .reshape([samples, CHANNELS]);
                shared = self.layers[CONVOLUTIONS + i - 1].apply(sums / bins as f32) + shared;
            } else {
                shared = self.constant(vec![1.0; samples], 1).matmul(shared);
            }
            let width = size * layer.biases.dims()[1];
            let shared = Tensor::cat(vec![shared; size], 1).reshape([1, samples * width]);
            let product = |block: usize| {
                let shift = block % groups * samples;
                let shifted = match shift {
                    0 => x.clone(),
                    _ => Tensor::cat(
                        vec![
                            x.clone().narrow(0, shift, rows - shift),
                            x.clone().narrow(0, 0, shift),
                        ],
                        0,
                    ),
                };
                shifted.matmul(self.band(&layer.weights, size, block))
            };
            let convolved =
                (1..=(TAPS - 1) / size).fold(product(0), |sum, block| sum + product(block));
            let out =
                (convolved.reshape([groups, samples * width]) + shared).reshape([rows, width]);
            x = if i + 1 < CONVOLUTIONS { relu(out) } else { out };
        }
        x.reshape([groups, samples, size]).swap_dims(0, 1).reshape([samples, bins])
    }

    /// The block of a convolution's matrix from a group of `size` bins to the one `block` below.
    fn band(&self, weights: &Tensor<2>, size: usize, block: usize) -> Tensor<2> {
        let [rows, outputs] = weights.dims();
        let inputs = rows / TAPS;
        let is_tap =
            |at: usize| f32::from(block * size + at / TAPS / size == at / TAPS % size + at % TAPS);
        let placement = self.constant((0..size * size * TAPS).map(is_tap).collect(), TAPS);
        let placed = placement.matmul(weights.clone().reshape([TAPS, inputs * outputs]));
        placed
            .reshape([size, size, inputs, outputs])
            .swap_dims(1, 2)
            .reshape([size * inputs, size * outputs])
    }
}

/// Layers with ReLUs between them.
fn perceptron(layers: &[Affine], input: Tensor<2>) -> Tensor<2> {
    layers
        .iter()
        .enumerate()
        .fold(input, |x, (i, layer)| layer.apply(if i > 0 { relu(x) } else { x }))
}
