//! An affine layer in the form that the SIMD product wants.

use qchest_core::internal::{Buffer, LANES, Lhs, Product, padded, simd};

use crate::shape::Shape;

/// A layer's shape, weights and biases, as they are stored.
pub(super) type Parameters<'a> = (Shape, &'a [f32], &'a [f32]);

pub(super) struct Layer {
    pub(super) inputs: usize,
    /// The outputs, padded to whole vectors.
    pub(super) stride: usize,
    weights: Buffer,
    biases: Buffer,
}

impl Layer {
    pub(super) fn new((shape, weights, biases): Parameters) -> Self {
        let stride = padded(shape.outputs);
        let pad = |values: &[f32]| {
            let mut buffer = Buffer::zeros(values.len() / shape.outputs * stride);
            for (to, from) in
                buffer.chunks_exact_mut(stride).zip(values.chunks_exact(shape.outputs))
            {
                to[..from.len()].copy_from_slice(from);
            }
            buffer
        };
        Self { inputs: shape.inputs, stride, weights: pad(weights), biases: pad(biases) }
    }

    /// Maps `rows` inputs that start `input_stride` apart. They may overlap, as a convolution's do.
    pub(super) fn apply(&self, input: &[f32], input_stride: usize, rows: usize, out: &mut [f32]) {
        let vectors = out[..rows * self.stride].as_chunks_mut::<LANES>().0.iter_mut();
        vectors
            .zip(self.biases.as_chunks::<LANES>().0.iter().cycle())
            .for_each(|(out, biases)| *out = *biases);
        let (lhs, rhs) = (Lhs::Rows(input, input_stride), (&*self.weights, self.stride));
        Product { rows, columns: self.stride, depth: self.inputs, lhs, rhs }
            .add_to(out, self.stride);
    }
}

pub(super) fn rectify(values: &mut [f32]) {
    simd::run(
        #[inline(always)]
        || values.iter_mut().for_each(|x| *x = x.max(0.0)),
    );
}
