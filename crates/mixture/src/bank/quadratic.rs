//! Dense Hermitian forms as real matrix products.
//!
//! The features of a vector x of length D are the cyclic diagonals of x xᴴ: for each lag d up to
//! D/2, the real and then the imaginary parts of x₍ᵢ₊d₎·xᵢ*. Lag 0 has no imaginary parts.

use qchest_core::{
    Complex32,
    internal::{Buffer, Lhs, Product, simd},
};

use super::form::Form;

/// Observations and features per product, sized so that both operands stay in the first cache.
const SAMPLES: usize = 96;
const FEATURES: usize = 64;

/// Each run of D features: its lag, and whether it holds imaginary parts.
fn runs(size: usize) -> impl Iterator<Item = (usize, bool)> {
    [(0, false)].into_iter().chain((1..=size / 2).flat_map(|lag| [(lag, false), (lag, true)]))
}

/// The weights whose inner product with the features of x is this form.
pub(super) fn weights(form: &Form, size: usize) -> Vec<f32> {
    let mut weights = Vec::with_capacity(runs(size).count() * size);
    for (lag, imaginary) in runs(size) {
        // The middle diagonal has each entry twice.
        let share = if 2 * lag == size { 0.5 } else { 1.0 };
        let weight = |i: usize| {
            let entry = if i + lag < size {
                form.entry(i + lag, i)
            } else {
                form.entry(i, i + lag - size).conj()
            };
            share * if imaginary { entry.im } else { entry.re }
        };
        weights.extend((0..size).map(weight));
    }
    weights
}

pub(super) struct Scratch {
    size: usize,
    /// Entry by entry and then sample by sample, twice over, so that a lag needs no wrapping.
    re: Buffer,
    im: Buffer,
    features: Buffer,
}

impl Scratch {
    pub(super) fn new(size: usize) -> Self {
        let planar = || Buffer::zeros(2 * size * SAMPLES);
        Self { size, re: planar(), im: planar(), features: Buffer::zeros(FEATURES * SAMPLES) }
    }

    /// Adds each observation's features times `table` (features × `stride`) to `scores`.
    pub(super) fn score(
        &mut self,
        table: &[f32],
        stride: usize,
        observations: &[Complex32],
        scores: &mut [f32],
    ) {
        let size = self.size;
        let (re, im, features) = (&mut *self.re, &mut *self.im, &mut *self.features);
        for (group, scores) in
            observations.chunks(SAMPLES * size).zip(scores.chunks_mut(SAMPLES * stride))
        {
            let rows = group.len() / size;
            for (t, x) in group.chunks_exact(size).enumerate() {
                for (i, x) in x.iter().enumerate() {
                    (re[i * rows + t], im[i * rows + t]) = (x.re, x.im);
                }
            }
            re.copy_within(..size * rows, size * rows);
            im.copy_within(..size * rows, size * rows);
            for (run, (lag, imaginary)) in runs(size).enumerate() {
                for first in (0..size).step_by(FEATURES) {
                    let depth = FEATURES.min(size - first);
                    let (here, there, len) = (first * rows, (first + lag) * rows, depth * rows);
                    let (x, y) = (&re[here..][..len], &im[here..][..len]);
                    let (u, v) = (&re[there..][..len], &im[there..][..len]);
                    let out = &mut features[..len];
                    simd::run(
                        #[inline(always)]
                        || {
                            let parts = out.iter_mut().zip(x.iter().zip(y)).zip(u.iter().zip(v));
                            match imaginary {
                                false => {
                                    parts.for_each(|((out, (x, y)), (u, v))| *out = u * x + v * y)
                                }
                                true => {
                                    parts.for_each(|((out, (x, y)), (u, v))| *out = v * x - u * y)
                                }
                            }
                        },
                    );
                    let (lhs, rhs) = (
                        Lhs::Columns(out, rows),
                        (&table[(run * size + first) * stride..], stride),
                    );
                    Product { rows, columns: stride, depth, lhs, rhs }.add_to(scores, stride);
                }
            }
        }
    }
}
