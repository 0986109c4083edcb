//! The layers that all networks are made of.

/// The channels of every convolution.
pub(crate) const CHANNELS: usize = 16;

/// An affine map. Its parameters are `inputs × outputs` weights, row-major, then `outputs` biases.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Shape {
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
}

impl Shape {
    pub(crate) fn parameters(self) -> usize {
        (self.inputs + 1) * self.outputs
    }
}

/// Each layer's shape, weights and biases.
pub(crate) fn layers<'a>(
    shapes: &[Shape],
    mut parameters: &'a [f32],
) -> impl Iterator<Item = (Shape, &'a [f32], &'a [f32])> {
    shapes.iter().map(move |&shape| {
        let (own, rest) = parameters.split_at(shape.parameters());
        parameters = rest;
        let (weights, biases) = own.split_at(shape.inputs * shape.outputs);
        (shape, weights, biases)
    })
}
