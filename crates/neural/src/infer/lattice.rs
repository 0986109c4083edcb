//! A lattice's forward pass, without burn.

use qchest_core::internal::{Buffer, Lhs, Product, padded, simd};

use super::layer::{Parameters, rectify};
use crate::{
    lattice::{DILATIONS, Lattice},
    shape::{CHANNELS, layers},
};

/// The weights of one map between channels.
const SQUARE: usize = CHANNELS * CHANNELS;

/// It holds each line along the last axis as (channels, cells), and allocates only when made. The inputs of each map end with a row
/// of ones, whose weights are its biases.
pub(crate) struct LatticeForward<'a> {
    lattice: Lattice,
    /// The maps into the channels and to the output.
    ends: [Vec<f32>; 2],
    blocks: Vec<Block<'a>>,
    /// Whether all neighbours off the line have one map, and so count as their sum.
    are_tied: bool,
    /// A line's length, padded.
    stride: usize,
    /// Each cell's share of its line's mean.
    shares: Buffer,
    now: Buffer,
    next: Buffer,
    /// One line's features, its inputs to a block, its hidden values, and the terms that all lines share.
    inputs: Buffer,
    seen: Buffer,
    hidden: Buffer,
    shared: Buffer,
}

struct Block<'a> {
    /// The map of a cell and its neighbours. Each line sets its biases.
    near: Vec<f32>,
    /// Those of the mean along a line, of the mean over the lines, and of the hidden values.
    along: &'a [f32],
    across: Vec<f32>,
    mixing: Vec<f32>,
}

impl<'a> LatticeForward<'a> {
    pub(crate) fn new(lattice: Lattice, parameters: &'a [f32]) -> Self {
        let (all, length) = (lattice.axes[0] * lattice.axes[1], lattice.axes[2]);
        let layers: Vec<_> = layers(&lattice.shapes(), parameters).collect();
        let pairs = layers[1..].as_chunks::<2>().0;
        let off_line = 2 * lattice.long_axes().filter(|&axis| axis < 2).count();
        let are_tied = off_line > 0
            && pairs.iter().all(|[(_, weights, _), _]| {
                let maps = weights.as_chunks::<SQUARE>().0;
                maps[1..=off_line].iter().all(|map| *map == maps[1])
            });
        let block = |&[(_, weights, biases), (_, mixing, offsets)]: &[Parameters<'a>; 2]| {
            let (near, means) = weights.split_at(weights.len() - 2 * SQUARE);
            let others = &near[if are_tied { off_line } else { 1 } * SQUARE..];
            Block {
                near: [&near[..SQUARE], others, &[0.0; CHANNELS]].concat(),
                along: &means[..SQUARE],
                across: [&means[SQUARE..], biases].concat(),
                mixing: [mixing, offsets].concat(),
            }
        };
        let (blocks, stride) = (Vec::from_iter(pairs.iter().map(block)), padded(length));
        let with_ones = |rows: usize| {
            let mut buffer = Buffer::zeros((rows + 1) * stride);
            buffer[rows * stride..].fill(1.0);
            buffer
        };
        let mut shares = Buffer::zeros(stride);
        shares[..length].fill((length as f32).recip());
        Self {
            lattice,
            ends: [layers[0], layers[layers.len() - 1]]
                .map(|(_, weights, biases)| [weights, biases].concat()),
            seen: with_ones(blocks[0].near.len() / CHANNELS - 1),
            blocks,
            are_tied,
            stride,
            shares,
            now: Buffer::zeros(all * CHANNELS * stride),
            next: Buffer::zeros(all * CHANNELS * stride),
            inputs: with_ones(lattice.inputs),
            hidden: with_ones(CHANNELS),
            shared: Buffer::zeros(CHANNELS * stride),
        }
    }

    /// From features, cell by cell, to one output a cell.
    pub(crate) fn run(&mut self, features: &[f32], out: &mut [f32]) {
        let inputs = self.lattice.inputs;
        self.run_with(out, |[input, first], row| {
            let cells = features[first * inputs..].chunks_exact(inputs);
            row.iter_mut().zip(cells).for_each(|(to, cell)| *to = cell[input]);
        });
    }

    /// The same from a plane of cells for each feature. The planes are so far `apart`.
    pub(crate) fn run_on_planes(&mut self, (planes, apart): (&[f32], usize), out: &mut [f32]) {
        self.run_with(out, |[input, first], row| {
            row.copy_from_slice(&planes[input * apart + first..][..row.len()]);
        });
    }

    /// `read` gives one feature of a line's cells, which start at a given one.
    fn run_with(&mut self, out: &mut [f32], read: impl Fn([usize; 2], &mut [f32])) {
        let (length, stride, size) = (self.lattice.axes[2], self.stride, CHANNELS * self.stride);
        for (index, line) in self.now.chunks_exact_mut(size).enumerate() {
            for (input, row) in
                self.inputs.chunks_exact_mut(stride).take(self.lattice.inputs).enumerate()
            {
                read([input, index * length], &mut row[..length]);
            }
            line.fill(0.0);
            add_map(&self.ends[0], &self.inputs, line);
        }
        for (index, dilation) in DILATIONS.into_iter().enumerate() {
            simd::run(
                #[inline(always)]
                || self.block(index, dilation),
            );
        }
        let (weights, sums) = (&self.ends[1], &mut self.shared[..stride]);
        for (out, line) in out.chunks_exact_mut(length).zip(self.now.chunks_exact(size)) {
            sums.fill(weights[CHANNELS]);
            let (lhs, rhs) = (Lhs::Rows(weights, 0), (line, stride));
            Product { rows: 1, columns: stride, depth: CHANNELS, lhs, rhs }.add_to(sums, stride);
            out.copy_from_slice(&sums[..length]);
        }
    }

    #[inline(always)]
    fn block(&mut self, block: usize, dilation: usize) {
        let Self { lattice, stride, .. } = *self;
        let ([rows, columns, length], size) = (lattice.axes, CHANNELS * stride);
        let Block { near, along, across, mixing } = &mut self.blocks[block];
        let line = |index: usize| &self.now[index * size..][..size];

        self.hidden[..size].fill(0.0);
        for index in 0..rows * columns {
            simd::add_scaled(&mut self.hidden, ((rows * columns) as f32).recip(), line(index));
        }
        self.shared.fill(0.0);
        add_map(across, &self.hidden, &mut self.shared);

        for (index, out) in self.next.chunks_exact_mut(size).enumerate() {
            let (own, mut means, biases) = (line(index), [0.0; CHANNELS], near.len() - CHANNELS);
            simd::row_products(own, stride, &self.shares, &mut means);
            let (lhs, rhs) = (Lhs::Rows(&means, 0), (*along, CHANNELS));
            Product { rows: 1, columns: CHANNELS, depth: CHANNELS, lhs, rhs }
                .write(&mut near[biases..]);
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
            self.hidden[..size].copy_from_slice(&self.shared);
            add_map(near, &self.seen, &mut self.hidden[..size]);
            rectify(&mut self.hidden[..size]);
            out.copy_from_slice(own);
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
