//! A lattice as a burn graph.

use burn::tensor::{Tensor, activation::relu};
use qchest_core::{Seed, internal::random};

use super::graph::{Affine, Graph};
use crate::{
    lattice::{DILATIONS, Lattice},
    shape::CHANNELS,
};

impl Graph {
    /// From (samples, cells × inputs) features to (samples, cells) outputs.
    ///
    /// Values are held as (channels, all cells), so that the back end's loops are long.
    pub(super) fn lattice(&self, lattice: Lattice, features: Tensor<2>) -> Tensor<2> {
        let ([rows, columns, length], samples) = (lattice.axes, features.dims()[0]);
        let (lines, all) = (rows * columns, samples * lattice.cells());
        let map = |layer: &Affine, x: Tensor<2>| {
            layer.weights.clone().transpose().matmul(x) + layer.biases.clone().transpose()
        };
        let mut x = map(&self.layers[0], features.reshape([all, lattice.inputs]).transpose());
        for (block, dilation) in self.layers[1..].chunks_exact(2).zip(DILATIONS) {
            let weights = |index: usize| {
                block[0].weights.clone().narrow(0, index * CHANNELS, CHANNELS).transpose()
            };
            let mut hidden = weights(0).matmul(x.clone());
            let mut index = 1;
            for axis in lattice.long_axes() {
                let inner: usize = lattice.axes[axis + 1..].iter().product();
                let turn = lattice.axes[axis] * inner;
                let circles = x.clone().reshape([CHANNELS * all / turn, turn]);
                for step in lattice.steps(axis, dilation) {
                    let neighbours = rolled(circles.clone(), step * inner).reshape([CHANNELS, all]);
                    hidden = hidden + weights(index).matmul(neighbours);
                    index += 1;
                }
            }
            let cube = x.clone().reshape([CHANNELS * samples, lines, length]);
            let of_line = weights(index).matmul(
                cube.clone().sum_dim(2).reshape([CHANNELS, samples * lines]) / length as f32,
            );
            let of_place = weights(index + 1)
                .matmul(cube.sum_dim(1).reshape([CHANNELS, samples * length]) / lines as f32)
                + block[0].biases.clone().transpose();
            let hidden = hidden.reshape([CHANNELS * samples, lines, length])
                + of_line.reshape([CHANNELS * samples, lines, 1])
                + of_place.reshape([CHANNELS * samples, 1, length]);
            x = x + map(&block[1], relu(hidden.reshape([CHANNELS, all])));
        }
        map(&self.layers[self.layers.len() - 1], x).reshape([samples, lattice.cells()])
    }
}

/// Each row, started from its entry `first`.
fn rolled(x: Tensor<2>, first: usize) -> Tensor<2> {
    let length = x.dims()[1];
    match first {
        0 => x,
        _ => {
            Tensor::cat(vec![x.clone().narrow(1, first, length - first), x.narrow(1, 0, first)], 1)
        }
    }
}

/// The parameters that training starts from: each block adds little, and the output is near zero.
pub(super) fn initial(lattice: Lattice, seed: Seed) -> Vec<f32> {
    let mut rng = random::rng(seed.named("weights"));
    let mut all = Vec::new();
    for (index, shape) in lattice.shapes().into_iter().enumerate() {
        let spread = match (index, shape.outputs) {
            (0, _) => 1.0,
            (_, 1) => 0.1,
            _ if index % 2 == 1 => 1.0,
            _ => 0.4,
        };
        let deviation = spread * (2.0 / shape.inputs as f64).sqrt();
        all.extend(
            (0..shape.inputs * shape.outputs)
                .map(|_| (deviation * random::normal(&mut rng)) as f32),
        );
        all.extend(std::iter::repeat_n(0.0, shape.outputs));
    }
    all
}
