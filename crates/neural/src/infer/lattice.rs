//! A lattice's forward pass, without burn.

use pulp::{Simd, WithSimd};
use qchest_core::internal::{Buffer, Lhs, Product, simd};

use super::layer::{Layer, Parameters};
use crate::{
    lattice::{DILATIONS, Lattice},
    shape::{CHANNELS, Shape, layers},
};

/// A line is stored with so many cells of its other end before and after it: the largest dilation.
const MARGIN: usize = 4;
/// The widest vectors work on so many cells at once.
const MOST_AT_ONCE: usize = 8;

/// The channels of one cell.
type Cell = [f32; CHANNELS];
/// For each channel that goes in, the weights of those that come out.
type Map = [Cell; CHANNELS];

/// It holds each line along the last axis cell by cell, and allocates only when made.
pub(crate) struct LatticeForward<'a> {
    lattice: Lattice,
    /// The maps into the channels and to the output.
    ends: [Parameters<'a>; 2],
    blocks: Vec<Block<'a>>,
    /// Whether all neighbours off the line have one map, and so count as their sum.
    are_tied: bool,
    /// The values of a line with its margins and padding.
    stride: usize,
    now: Buffer,
    next: Buffer,
    /// Each line's mean, and the mean line.
    means: [Buffer; 2],
    /// What those add to the hidden values.
    terms: [Buffer; 2],
    /// The sum of a line's tied neighbours.
    around: Buffer,
}

struct Block<'a> {
    /// The maps of a cell and of its neighbours, axis by axis.
    near: &'a [Map],
    /// Those of the mean along a line, and of the mean over the lines.
    of_means: [Layer; 2],
    /// That of the hidden values, with its biases.
    mixing: (&'a Map, &'a [f32]),
}

impl<'a> Block<'a> {
    fn new([(_, weights, biases), (_, mixing, offsets)]: [Parameters<'a>; 2]) -> Self {
        let maps = |weights: &'a [f32]| -> &'a [Map] { weights.as_chunks().0.as_chunks().0 };
        let (near, means) = maps(weights).split_at(maps(weights).len() - 2);
        let square = Shape { inputs: CHANNELS, outputs: CHANNELS };
        let layer = |map: &Map, biases| Layer::new((square, map.as_flattened(), biases));
        Self {
            near,
            of_means: [layer(&means[0], biases), layer(&means[1], &[0.0; CHANNELS])],
            mixing: (&maps(mixing)[0], offsets),
        }
    }
}

impl<'a> LatticeForward<'a> {
    pub(crate) fn new(lattice: Lattice, parameters: &'a [f32]) -> Self {
        let (lines, length) = (lattice.axes[0] * lattice.axes[1], lattice.axes[2]);
        let layers: Vec<_> = layers(&lattice.shapes(), parameters).collect();
        let blocks = Vec::from_iter(layers[1..].as_chunks().0.iter().copied().map(Block::new));
        let off_line = 2 * lattice.long_axes().filter(|&axis| axis < 2).count();
        let is_tied =
            |block: &Block| block.near[1..=off_line].iter().all(|map| *map == block.near[1]);
        let stride = (length.next_multiple_of(MOST_AT_ONCE) + 2 * MARGIN) * CHANNELS;
        let means = || [lines * CHANNELS, stride].map(Buffer::zeros);
        Self {
            lattice,
            ends: [layers[0], layers[layers.len() - 1]],
            are_tied: off_line > 0 && blocks.iter().all(is_tied),
            blocks,
            stride,
            now: Buffer::zeros(lines * stride),
            next: Buffer::zeros(lines * stride),
            means: means(),
            terms: means(),
            around: Buffer::zeros(stride),
        }
    }

    /// From features, cell by cell, to one output a cell.
    pub(crate) fn run(&mut self, features: &[f32], out: &mut [f32]) {
        let inputs = self.lattice.inputs;
        self.run_with(out, |first| Lhs::Rows(&features[first * inputs..], inputs));
    }

    /// The same from a plane of cells for each feature. The planes are so far `apart`.
    pub(crate) fn run_on_planes(&mut self, (planes, apart): (&[f32], usize), out: &mut [f32]) {
        self.run_with(out, |first| Lhs::Columns(&planes[first..], apart));
    }

    /// `features` gives those of the cells from a first one on.
    fn run_with<'b>(&mut self, out: &mut [f32], features: impl Fn(usize) -> Lhs<'b>) {
        let ([(_, weights, biases), (_, last, offset)], rows) = (self.ends, self.lattice.axes[2]);
        for (index, line) in self.now.chunks_exact_mut(self.stride).enumerate() {
            let (cells, lhs) = (&mut line[MARGIN * CHANNELS..], features(index * rows));
            cells.as_chunks_mut().0.fill(*as_cell(biases));
            let (columns, depth) = (CHANNELS, self.lattice.inputs);
            Product { rows, columns, depth, lhs, rhs: (weights, CHANNELS) }.add_to(cells, CHANNELS);
        }
        for block in 0..self.blocks.len() {
            simd::instruction_set().dispatch(Pass(self, block));
            std::mem::swap(&mut self.now, &mut self.next);
        }
        for (out, line) in out.chunks_exact_mut(rows).zip(self.now.chunks_exact(self.stride)) {
            simd::row_products(&line[MARGIN * CHANNELS..], CHANNELS, last, out);
            out.iter_mut().for_each(|output| *output += offset[0]);
        }
    }

    /// Fills the lines' margins, and finds the terms of their means in a block.
    #[inline(always)]
    fn share(&mut self, block: usize) {
        let ([rows, columns, length], [along, across]) = (self.lattice.axes, &mut self.means);
        across.fill(0.0);
        let lines = self.now.chunks_exact_mut(self.stride);
        for (line, mean) in lines.zip(along.as_chunks_mut::<CHANNELS>().0) {
            let (cells, mut sum) = (line.as_chunks_mut::<CHANNELS>().0, [0.0; CHANNELS]);
            for step in 0..MARGIN {
                cells[MARGIN + length + step] = cells[MARGIN + step];
                cells[MARGIN - 1 - step] = cells[MARGIN - 1 - step + length];
            }
            let own = &cells[MARGIN..][..length];
            for cell in own {
                sum = std::array::from_fn(|channel| sum[channel] + cell[channel]);
            }
            *mean = sum.map(|sum| sum / length as f32);
            simd::add_scaled(across, ((rows * columns) as f32).recip(), own.as_flattened());
        }
        let [of_line, of_place] = &self.blocks[block].of_means;
        of_line.apply(along, CHANNELS, rows * columns, &mut self.terms[0]);
        of_place.apply(across, CHANNELS, length, &mut self.terms[1]);
    }

    /// Runs a block on so many `CELLS` at a time, each of so many `VECTORS`.
    #[inline(always)]
    fn block<S: Simd, const CELLS: usize, const VECTORS: usize>(&mut self, simd: S, block: usize) {
        self.share(block);
        let (lattice, stride, dilation) = (self.lattice, self.stride, DILATIONS[block]);
        let ([rows, columns, length], Block { near, mixing, .. }) =
            (lattice.axes, &self.blocks[block]);
        let line = |index: usize| &self.now[index * stride..][..stride];
        for (index, out) in self.next.chunks_exact_mut(stride).enumerate() {
            // Each input with its map, from the neighbour of the line's first cell on.
            let (i, j, own) = (index / columns, index % columns, line(index));
            let (mut inputs, mut count) = ([(from(own, MARGIN), &near[0]); 7], 1);
            for axis in lattice.long_axes() {
                for (side, step) in lattice.steps(axis, dilation).into_iter().enumerate() {
                    let cells = match axis {
                        0 => from(line((i + step) % rows * columns + j), MARGIN),
                        1 => from(line(i * columns + (j + step) % columns), MARGIN),
                        _ => from(own, [MARGIN + dilation, MARGIN - dilation][side]),
                    };
                    inputs[count] = (cells, &near[count]);
                    count += 1;
                }
            }
            if self.are_tied {
                let end = if length > 1 { count - 2 } else { count };
                let [a, b] = [inputs[1].0, inputs[2].0].map(<[Cell]>::as_flattened);
                self.around.iter_mut().zip(a.iter().zip(b)).for_each(|(to, (a, b))| *to = a + b);
                for (cells, _) in &inputs[3..end] {
                    simd::add_scaled(&mut self.around, 1.0, cells.as_flattened());
                }
                inputs[1].0 = from(&self.around, 0);
                inputs.copy_within(end..count, 2);
                count -= end - 2;
            }
            let (bias, shared) = (&self.terms[0][index * CHANNELS..], from(&self.terms[1], 0));
            let out = &mut out.as_chunks_mut().0[MARGIN..];
            for first in (0..length).step_by(CELLS) {
                let mut sums = Sums::<S, CELLS, VECTORS>::new(simd, &shared[first..], bias);
                for (cells, map) in &inputs[..count] {
                    sums.add_map(map, &cells[first..]);
                }
                let mut hidden = [[0.0; CHANNELS]; CELLS];
                sums.write(0.0, &mut hidden);
                sums = Sums::new(simd, &inputs[0].0[first..], mixing.1);
                sums.add_map(mixing.0, &hidden);
                sums.write(f32::NEG_INFINITY, &mut out[first..]);
            }
        }
    }
}

/// The cells of a line from the `first` on.
#[inline(always)]
fn from(line: &[f32], first: usize) -> &[Cell] {
    &line.as_chunks().0[first..]
}

#[inline(always)]
fn as_cell(values: &[f32]) -> &Cell {
    &values.as_chunks().0[0]
}

/// One block, by its index.
struct Pass<'a, 'b>(&'a mut LatticeForward<'b>, usize);

impl WithSimd for Pass<'_, '_> {
    type Output = ();

    /// Two multipliers need eight sums to keep busy.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        match S::F32_LANES {
            16 => self.0.block::<S, MOST_AT_ONCE, 1>(simd, self.1),
            8 => self.0.block::<S, 4, 2>(simd, self.1),
            4 => self.0.block::<S, 2, 4>(simd, self.1),
            _ => self.0.block::<_, 1, CHANNELS>(pulp::Scalar::new(), self.1),
        }
    }
}

/// The channels of a few cells, held in registers.
struct Sums<S: Simd, const CELLS: usize, const VECTORS: usize> {
    simd: S,
    cells: [[S::f32s; VECTORS]; CELLS],
}

impl<S: Simd, const CELLS: usize, const VECTORS: usize> Sums<S, CELLS, VECTORS> {
    /// The first of these `cells`, each plus the `biases`.
    #[inline(always)]
    fn new(simd: S, cells: &[Cell], biases: &[f32]) -> Self {
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; CELLS];
        let biases = S::as_simd_f32s(as_cell(biases)).0;
        for (sums, cell) in sums.iter_mut().zip(&cells[..CELLS]) {
            for (v, sum) in sums.iter_mut().enumerate() {
                *sum = simd.add_f32s(S::as_simd_f32s(cell).0[v], biases[v]);
            }
        }
        Self { simd, cells: sums }
    }

    #[inline(always)]
    fn add_map(&mut self, map: &Map, inputs: &[Cell]) {
        let (simd, inputs) = (self.simd, &inputs[..CELLS]);
        for (channel, weights) in map.iter().enumerate() {
            for (sums, input) in self.cells.iter_mut().zip(inputs) {
                let input = simd.splat_f32s(input[channel]);
                for (sum, &weight) in sums.iter_mut().zip(S::as_simd_f32s(weights).0) {
                    *sum = simd.mul_add_e_f32s(input, weight, *sum);
                }
            }
        }
    }

    /// Writes them, each raised to the `least`.
    #[inline(always)]
    fn write(&self, least: f32, out: &mut [Cell]) {
        for (sums, cell) in self.cells.iter().zip(&mut out[..CELLS]) {
            for (&sum, out) in sums.iter().zip(S::as_mut_simd_f32s(cell).0) {
                *out = self.simd.max_f32s(self.simd.splat_f32s(least), sum);
            }
        }
    }
}
