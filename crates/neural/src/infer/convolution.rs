//! The spectral network on a line, without burn.
//!
//! Its inner convolutions are most of an estimate's arithmetic. They use Winograd's F(3, 3): three outputs of three
//! taps take five products rather than nine.

use pulp::{Simd, WithSimd};
use qchest_core::internal::{Buffer, LANES, Lhs, Product, simd};

use super::layer::{Layer, Parameters, rectify};
use crate::{
    architecture::{CONVOLUTIONS, SPECTRAL_INPUTS, TAPS},
    shape::{CHANNELS, Shape},
};

/// Outputs in a tile, and taps in a group.
const TILE: usize = 3;
const GROUPS: usize = TAPS / TILE;
const POINTS: usize = 5;
const _: () = assert!(TAPS == GROUPS * TILE && CHANNELS == LANES);

/// The transforms of inputs, taps and outputs, for the points 0, 1, −1, 2 and ∞.
#[rustfmt::skip]
const OF_INPUTS: [[f32; POINTS]; POINTS] = [
    [2.0, -1.0, -2.0, 1.0, 0.0], [0.0, -2.0, -1.0, 1.0, 0.0], [0.0, 2.0, -3.0, 1.0, 0.0],
    [0.0, -1.0, 0.0, 1.0, 0.0], [0.0, 2.0, -1.0, -2.0, 1.0],
];
/// In sixths.
const OF_TAPS: [[f32; TILE]; POINTS] =
    [[3.0, 0.0, 0.0], [-3.0, -3.0, -3.0], [-1.0, 1.0, -1.0], [1.0, 2.0, 4.0], [0.0, 0.0, 6.0]];
const OF_OUTPUTS: [[f32; POINTS]; TILE] =
    [[1.0, 1.0, 1.0, 1.0, 0.0], [0.0, 1.0, -1.0, 2.0, 0.0], [0.0, 1.0, 1.0, 4.0, 1.0]];

pub(super) struct Convolutions {
    first: Layer,
    /// Each with its (points, groups, channels, channels) weights, and the map from its input's mean to its offsets.
    inner: Vec<(Buffer, Layer)>,
    /// From a bin's channels to what it adds through each tap. That fills a vector, and the single output would not.
    last: Layer,
}

impl Convolutions {
    /// From the convolutions, and then the inner ones' pooled terms.
    pub(super) fn new(layers: &[Parameters]) -> Self {
        let square = CHANNELS * CHANNELS;
        let inner =
            |(&(_, weights, biases), &(shape, pooling, offsets)): (&Parameters, &Parameters)| {
                let mut table = Buffer::zeros(POINTS * GROUPS * square);
                for (at, value) in table.iter_mut().enumerate() {
                    let (point, group) = (at / square / GROUPS, at / square % GROUPS);
                    *value = (0..TILE)
                        .map(|tap| {
                            OF_TAPS[point][tap]
                                * weights[(group * TILE + tap) * square + at % square]
                        })
                        .sum::<f32>()
                        / 6.0;
                }
                let both: Vec<f32> = biases.iter().zip(offsets).map(|(a, b)| a + b).collect();
                (table, Layer::new((shape, pooling, &both)))
            };
        let (_, weights, biases) = layers[CONVOLUTIONS - 1];
        let by_tap: Vec<f32> =
            (0..CHANNELS * TAPS).map(|at| weights[at % TAPS * CHANNELS + at / TAPS]).collect();
        Self {
            first: Layer::new(layers[0]),
            inner: layers[1..].iter().zip(&layers[CONVOLUTIONS..]).map(inner).collect(),
            last: Layer::new((
                Shape { inputs: CHANNELS, outputs: TAPS },
                &by_tap,
                &[biases[0] / TAPS as f32; TAPS],
            )),
        }
    }
}

/// It allocates only when made.
pub(super) struct ConvolutionForward<'a> {
    network: &'a Convolutions,
    /// Bin by bin, the channels.
    values: Buffer,
    /// Tile by tile, the points before and after the products.
    points: [Buffer; 2],
}

impl<'a> ConvolutionForward<'a> {
    pub(super) fn new(network: &'a Convolutions, bins: usize) -> Self {
        let tiles = bins.div_ceil(TILE) + GROUPS;
        Self {
            network,
            values: Buffer::zeros(tiles * TILE * CHANNELS),
            points: [(); 2].map(|()| Buffer::zeros(tiles * POINTS * CHANNELS)),
        }
    }

    /// From features, bin by bin, to one output a bin.
    pub(super) fn run(&mut self, features: &[f32], out: &mut [f32]) {
        let Self { network, values, points: [before, after] } = self;
        let (bins, tiles) = (out.len(), out.len().div_ceil(TILE));
        before[..features.len()].copy_from_slice(features);
        before.copy_within(..(TAPS - 1) * SPECTRAL_INPUTS, features.len());
        network.first.apply(before, SPECTRAL_INPUTS, bins, values);
        let close_circle = |values: &mut [f32]| {
            rectify(&mut values[..bins * CHANNELS]);
            values.copy_within(..(TAPS - 1) * CHANNELS, bins * CHANNELS);
        };
        for (weights, pool) in &network.inner {
            close_circle(values);
            let (mut mean, mut offsets, share) =
                ([0.0; CHANNELS], [0.0; CHANNELS], [(bins as f32).recip()]);
            Product {
                rows: 1,
                columns: CHANNELS,
                depth: bins,
                lhs: Lhs::Columns(&share, 0),
                rhs: (values, CHANNELS),
            }
            .write(&mut mean);
            pool.apply(&mean, CHANNELS, 1, &mut offsets);

            let plane = (tiles + GROUPS - 1) * CHANNELS;
            simd::instruction_set().dispatch(Transform {
                matrix: OF_INPUTS,
                tiles: tiles + GROUPS - 1,
                from: (values, [TILE * CHANNELS, CHANNELS]),
                to: (before, [CHANNELS, plane]),
                offsets: [0.0; CHANNELS],
            });
            for (point, weights) in weights.chunks_exact(GROUPS * CHANNELS * CHANNELS).enumerate() {
                let (lhs, rhs) =
                    (Lhs::Rows(&before[point * plane..], CHANNELS), (weights, CHANNELS));
                Product { rows: tiles, columns: CHANNELS, depth: GROUPS * CHANNELS, lhs, rhs }
                    .write(&mut after[point * plane..]);
            }
            simd::instruction_set().dispatch(Transform {
                matrix: OF_OUTPUTS,
                tiles,
                from: (after, [CHANNELS, plane]),
                to: (values, [TILE * CHANNELS, CHANNELS]),
                offsets,
            });
        }
        close_circle(values);
        network.last.apply(values, CHANNELS, bins + TAPS - 1, after);
        for (out, taps) in out.iter_mut().zip(after.as_chunks::<LANES>().0.windows(TAPS)) {
            *out = (0..TAPS).map(|tap| taps[tap][tap]).sum();
        }
    }
}

/// Applies a small matrix to each tile's vectors of channels, and adds the offsets.
struct Transform<'a, const ROWS: usize> {
    matrix: [[f32; POINTS]; ROWS],
    tiles: usize,
    /// Each with the distances between tiles, and between a tile's vectors.
    from: (&'a [f32], [usize; 2]),
    to: (&'a mut [f32], [usize; 2]),
    offsets: [f32; CHANNELS],
}

impl<const ROWS: usize> WithSimd for Transform<'_, ROWS> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (from, [from_tile, from_step]) =
            (S::as_simd_f32s(self.from.0).0, self.from.1.map(|step| step / S::F32_LANES));
        let (to, [to_tile, to_step]) =
            (S::as_mut_simd_f32s(self.to.0).0, self.to.1.map(|step| step / S::F32_LANES));
        for (part, &offset) in S::as_simd_f32s(&self.offsets).0.iter().enumerate() {
            for tile in 0..self.tiles {
                let mut sums = [offset; ROWS];
                for k in 0..POINTS {
                    let value = from[tile * from_tile + k * from_step + part];
                    for (sum, row) in sums.iter_mut().zip(&self.matrix) {
                        *sum = simd.mul_add_e_f32s(simd.splat_f32s(row[k]), value, *sum);
                    }
                }
                for (i, sum) in sums.into_iter().enumerate() {
                    to[tile * to_tile + i * to_step + part] = sum;
                }
            }
        }
    }
}
