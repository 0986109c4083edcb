//! A lattice's forward pass, without burn.

use qchest_core::internal::{Buffer, Lhs, Product, padded, simd};

use super::layer::rectify;
use crate::{
    lattice::{DILATIONS, Lattice},
    shape::{CHANNELS, Shape, layers},
};

/// The weights of one map between channels.
const SQUARE: usize = CHANNELS * CHANNELS;

/// It holds each line along the last axis as (channels, cells), and allocates only when made.
pub(crate) struct LatticeForward<'a> {
    lattice: Lattice,
    layers: Vec<(Shape, &'a [f32], &'a [f32])>,
    /// Each block's map of a cell and its neighbours.
    near: Vec<Vec<f32>>,
    /// Whether all neighbours off the line have one map, and so count as their sum.
    are_tied: bool,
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
        let layers: Vec<_> = layers(&lattice.shapes(), parameters).collect();
        let off_line = 2 * lattice.long_axes().filter(|&axis| axis < 2).count();
        let maps = |block: usize| {
            let weights = layers[1 + 2 * block].1;
            weights[..weights.len() - 2 * SQUARE].as_chunks::<SQUARE>().0
        };
        let blocks = || (0..DILATIONS.len()).map(maps);
        let are_tied = off_line > 0
            && blocks().all(|maps| maps[1..=off_line].iter().all(|map| *map == maps[1]));
        let near: Vec<Vec<f32>> = match are_tied {
            true => blocks()
                .map(|maps| [&maps[..1], &maps[off_line..]].concat().into_flattened())
                .collect(),
            false => blocks().map(|maps| maps.as_flattened().into()).collect(),
        };
        Self {
            lattice,
            seen: lines(near[0].len() / SQUARE),
            layers,
            near,
            are_tied,
            stride,
            now: lines(all),
            next: lines(all),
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
                || self.block(index, dilation),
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
    fn block(&mut self, block: usize, dilation: usize) {
        let Self { lattice, stride, .. } = *self;
        let ([rows, columns, length], size) = (lattice.axes, CHANNELS * stride);
        let ((_, weights, biases), (_, mixing, offsets)) =
            (self.layers[1 + 2 * block], self.layers[2 + 2 * block]);
        let means = &weights[weights.len() - 2 * SQUARE..];
        let line = |index: usize| &self.now[index * size..][..size];

        self.hidden.fill(0.0);
        (0..rows * columns).for_each(|index| {
            simd::add_scaled(&mut self.hidden, ((rows * columns) as f32).recip(), line(index))
        });
        self.shared.chunks_exact_mut(stride).zip(biases).for_each(|(row, &bias)| row.fill(bias));
        add_map(&means[SQUARE..], &self.hidden, &mut self.shared);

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
            // With the cell and its neighbours one under the other, a single product maps them all.
            let (i, j, mut filled) = (index / columns, index % columns, 1);
            self.seen[..size].copy_from_slice(own);
            for axis in lattice.long_axes() {
                for step in lattice.steps(axis, dilation) {
                    let other = match axis {
                        0 => line((i + step) % rows * columns + j),
                        1 => line(i * columns + (j + step) % columns),
                        _ => own,
                    };
                    if axis < 2 && self.are_tied && filled > 1 {
                        simd::add_scaled(&mut self.seen[size..], 1.0, other);
                        continue;
                    }
                    let (to, shift) =
                        (&mut self.seen[filled * size..][..size], if axis < 2 { 0 } else { step });
                    rotate(other, to, [stride, length], shift);
                    filled += 1;
                }
            }
            add_map(&self.near[block], &self.seen, &mut self.hidden);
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

/// Copies rows that are `stride` apart, with their first `length` values moved `step` places towards the start on a circle.
#[inline(always)]
fn rotate(from: &[f32], to: &mut [f32], [stride, length]: [usize; 2], step: usize) {
    // One long copy moves most values. The few that go round follow.
    let (ahead, all) = (2 * step <= length, from.len());
    if ahead {
        to[..all - step].copy_from_slice(&from[step..]);
    } else {
        to[length - step..].copy_from_slice(&from[..all - (length - step)]);
    }
    let (places, moved) =
        if ahead { (length - step..length, 0..step) } else { (0..length - step, step..length) };
    for (place, moved) in places.zip(moved) {
        (0..CHANNELS).for_each(|row| to[row * stride + place] = from[row * stride + moved]);
    }
}
