//! A lattice's forward pass, without burn.

use qchest_core::internal::{Buffer, Lhs, Product, padded, simd};

use super::layer::rectify;
use crate::{
    lattice::{DILATIONS, Lattice},
    shape::{CHANNELS, Shape, layers},
};

/// It holds each line along the last axis as (channels, cells), and allocates only when made.
pub(crate) struct LatticeForward<'a> {
    lattice: Lattice,
    layers: Vec<(Shape, &'a [f32], &'a [f32])>,
    /// A line's length, padded.
    stride: usize,
    now: Buffer,
    next: Buffer,
    /// One line's inputs to a layer, its hidden values, and the terms that all lines share.
    seen: Buffer,
    hidden: Buffer,
    shared: Buffer,
}

impl<'a> LatticeForward<'a> {
    pub(crate) fn new(lattice: Lattice, parameters: &'a [f32]) -> Self {
        let stride = padded(lattice.axes[2]);
        let lines = |count: usize| Buffer::zeros(count * CHANNELS * stride);
        let all = lattice.axes[0] * lattice.axes[1];
        Self {
            lattice,
            layers: layers(&lattice.shapes(), parameters).collect(),
            stride,
            now: lines(all),
            next: lines(all),
            seen: lines(1),
            hidden: lines(1),
            shared: lines(1),
        }
    }

    /// From features, cell by cell, to one output a cell.
    pub(crate) fn run(&mut self, features: &[f32], out: &mut [f32]) {
        let (length, inputs, stride) = (self.lattice.axes[2], self.lattice.inputs, self.stride);
        let (_, weights, biases) = self.layers[0];
        for (line, features) in
            self.now.chunks_exact_mut(CHANNELS * stride).zip(features.chunks_exact(length * inputs))
        {
            for (input, row) in self.seen.chunks_exact_mut(stride).take(inputs).enumerate() {
                row.iter_mut()
                    .zip(features.chunks_exact(inputs))
                    .for_each(|(to, cell)| *to = cell[input]);
            }
            line.chunks_exact_mut(stride).zip(biases).for_each(|(row, &bias)| row.fill(bias));
            add_map(weights, &self.seen, line);
        }
        for (index, dilation) in DILATIONS.into_iter().enumerate() {
            simd::run(
                #[inline(always)]
                || self.block(1 + 2 * index, dilation),
            );
        }
        let (_, weights, biases) = self.layers[self.layers.len() - 1];
        for (out, line) in
            out.chunks_exact_mut(length).zip(self.now.chunks_exact(CHANNELS * stride))
        {
            out.fill(biases[0]);
            line.chunks_exact(stride)
                .zip(weights)
                .for_each(|(row, &weight)| simd::add_scaled(out, weight, row));
        }
    }

    #[inline(always)]
    fn block(&mut self, layer: usize, dilation: usize) {
        let Self { lattice, stride, .. } = *self;
        let ([rows, columns, length], size) = (lattice.axes, CHANNELS * stride);
        let ((_, weights, biases), (_, mixing, offsets)) =
            (self.layers[layer], self.layers[layer + 1]);
        let square = CHANNELS * CHANNELS;
        let (near, means) = weights.split_at(weights.len() - 2 * square);
        let line = |index: usize| &self.now[index * size..][..size];

        self.hidden.fill(0.0);
        (0..rows * columns).for_each(|index| {
            simd::add_scaled(&mut self.hidden, ((rows * columns) as f32).recip(), line(index))
        });
        self.shared.chunks_exact_mut(stride).zip(biases).for_each(|(row, &bias)| row.fill(bias));
        add_map(&means[square..], &self.hidden, &mut self.shared);

        for (index, out) in self.next.chunks_exact_mut(size).enumerate() {
            let own = line(index);
            let mut level = [0.0; CHANNELS];
            for (row, weights) in own.chunks_exact(stride).zip(means.chunks_exact(CHANNELS)) {
                simd::add_scaled(&mut level, simd::sum(&row[..length]) / length as f32, weights);
            }
            for ((hidden, shared), level) in self
                .hidden
                .chunks_exact_mut(stride)
                .zip(self.shared.chunks_exact(stride))
                .zip(level)
            {
                hidden.iter_mut().zip(shared).for_each(|(hidden, shared)| *hidden = shared + level);
            }
            add_map(&near[..square], own, &mut self.hidden);
            let (i, j) = (index / columns, index % columns);
            for (axis, weights) in lattice.long_axes().zip(near[square..].chunks_exact(2 * square))
            {
                for (step, weights) in
                    lattice.steps(axis, dilation).into_iter().zip(weights.chunks_exact(square))
                {
                    let neighbours = match axis {
                        0 => line((i + step) % rows * columns + j),
                        1 => line(i * columns + (j + step) % columns),
                        _ => {
                            for (to, from) in
                                self.seen.chunks_exact_mut(stride).zip(own.chunks_exact(stride))
                            {
                                to[..length - step].copy_from_slice(&from[step..length]);
                                to[length - step..length].copy_from_slice(&from[..step]);
                            }
                            &self.seen
                        }
                    };
                    add_map(weights, neighbours, &mut self.hidden);
                }
            }
            rectify(&mut self.hidden);
            for ((out, own), offset) in
                out.chunks_exact_mut(stride).zip(own.chunks_exact(stride)).zip(offsets)
            {
                out.iter_mut().zip(own).for_each(|(out, own)| *out = own + offset);
            }
            add_map(mixing, &self.hidden, out);
        }
        std::mem::swap(&mut self.now, &mut self.next);
    }
}

/// Adds to a line's channels the map of `inputs` by these (inputs, channels) weights.
fn add_map(weights: &[f32], inputs: &[f32], line: &mut [f32]) {
    let (stride, depth) = (line.len() / CHANNELS, weights.len() / CHANNELS);
    Product {
        rows: CHANNELS,
        columns: stride,
        depth,
        lhs: Lhs::Columns(weights, CHANNELS),
        rhs: (inputs, stride),
    }
    .add_to(line, stride);
}
