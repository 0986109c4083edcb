//! Rows of complex numbers as planes of real ones, so that mixing rows is one real matrix product.

use qchest_core::{
    Complex32, Matrix,
    internal::{Buffer, Lhs, Product, padded},
};

/// For each pilot or user, the antennas' real parts and then their imaginary parts, each padded with
/// zeros to whole vectors. That is the order of a quantizer's cells too.
pub struct Planes {
    pub(crate) values: Buffer,
    stride: usize,
}

impl Planes {
    /// All zero.
    pub fn zeros(rows: usize, antennas: usize) -> Self {
        let stride = padded(antennas);
        Self { values: Buffer::zeros(2 * rows * stride), stride }
    }

    /// Both parts of a row.
    #[inline(always)]
    pub fn row(&self, index: usize) -> &[f32] {
        &self.values[2 * index * self.stride..][..2 * self.stride]
    }

    #[inline(always)]
    pub(crate) fn row_mut(&mut self, index: usize) -> &mut [f32] {
        &mut self.values[2 * index * self.stride..][..2 * self.stride]
    }

    /// Replaces a row.
    pub fn set(&mut self, index: usize, values: impl Iterator<Item = Complex32>) {
        let stride = self.stride;
        let (re, im) = self.row_mut(index).split_at_mut(stride);
        for ((re, im), value) in re.iter_mut().zip(im).zip(values) {
            *re = value.re;
            *im = value.im;
        }
    }

    /// A row, with its padding.
    pub fn get(&self, index: usize) -> impl Iterator<Item = Complex32> {
        let (re, im) = self.row(index).split_at(self.stride);
        re.iter().zip(im).map(|(&re, &im)| Complex32::new(re, im))
    }

    /// self ← M·other.
    pub(crate) fn set_product(&mut self, mixer: &Mixer, other: &Self) {
        let (columns, depth) = (self.stride, other.values.len() / other.stride);
        let (lhs, rhs) = (Lhs::Rows(&mixer.0, depth), (&*other.values, columns));
        Product { rows: mixer.0.len() / depth, columns, depth, lhs, rhs }.write(&mut self.values);
    }
}

/// A complex matrix, as the real one that acts on planes.
pub(crate) struct Mixer(Vec<f32>);

impl Mixer {
    pub(crate) fn new(matrix: &Matrix) -> Self {
        let mut values = Vec::with_capacity(4 * matrix.as_slice().len());
        for row in matrix.as_slice().chunks_exact(matrix.columns()) {
            values.extend(row.iter().flat_map(|a| [a.re as f32, -a.im as f32]));
            values.extend(row.iter().flat_map(|a| [a.im as f32, a.re as f32]));
        }
        Self(values)
    }
}
