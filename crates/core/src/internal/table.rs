//! Single-precision complex matrices, whose products are real ones.

use std::{borrow::Cow, ops::Range};

use pulp::{Simd, WithSimd};

use super::{Buffer, LANES, Lhs, Product, linalg, narrow, padded, simd, transpose, widen};
use crate::{Complex32, Complex64, Matrix};

/// A row of up to four antennas takes only so many numbers, which halves the memory of a slot's long tables.
const NARROW: usize = LANES / 2;
/// A scatter adds up so many rows in single precision.
const SCATTERED_AT_ONCE: usize = 128;

/// A row-major complex matrix. Each row is padded with zeros to whole vectors.
#[derive(Debug, Default)]
pub struct Table {
    values: Buffer,
    rows: usize,
    columns: usize,
    stride: usize,
}

/// A [`Table`] as the right factor of a product: each row, and then i times that row.
#[derive(Debug)]
pub struct Factor(Table);

impl Table {
    /// The zero matrix.
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let mut table = Self::default();
        table.reset(rows, columns);
        table
    }

    /// Makes it the zero matrix, in its own memory if that is enough.
    pub fn reset(&mut self, rows: usize, columns: usize) {
        self.stride = if 2 * columns <= NARROW { NARROW } else { padded(2 * columns) };
        (self.rows, self.columns) = (rows, columns);
        self.values.reset(rows * self.stride);
    }

    fn with_stride(rows: usize, columns: usize, stride: usize) -> Self {
        Self { values: Buffer::zeros(rows * stride), rows, columns, stride }
    }

    /// The matrix with the entries `entry(row, column)`.
    pub fn from_fn(
        rows: usize,
        columns: usize,
        entry: impl FnMut(usize, usize) -> Complex32,
    ) -> Self {
        Self::zeros(rows, columns).filled(entry)
    }

    fn filled(mut self, mut entry: impl FnMut(usize, usize) -> Complex32) -> Self {
        for i in 0..self.rows {
            self.row_mut(i).iter_mut().enumerate().for_each(|(j, value)| *value = entry(i, j));
        }
        self
    }

    /// `matrix`, rounded.
    pub fn of(matrix: &Matrix) -> Self {
        Self::from_fn(matrix.rows(), matrix.columns(), |i, j| narrow(matrix[(i, j)]))
    }

    /// In double precision.
    pub fn to_matrix(&self) -> Matrix {
        Matrix::from_fn(self.rows, self.columns, |i, j| widen(self.row(i)[j]))
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// One row.
    #[inline(always)]
    pub fn row(&self, index: usize) -> &[Complex32] {
        bytemuck::cast_slice(&self.values[index * self.stride..][..2 * self.columns])
    }

    /// One row.
    #[inline(always)]
    pub fn row_mut(&mut self, index: usize) -> &mut [Complex32] {
        let start = index * self.stride;
        bytemuck::cast_slice_mut(&mut self.values[start..][..2 * self.columns])
    }

    /// One column.
    #[inline(always)]
    pub fn column(&self, index: usize) -> impl Iterator<Item = Complex32> {
        let rows = bytemuck::cast_slice(&self.values).chunks_exact(self.stride / 2);
        rows.map(move |row: &[Complex32]| row[index])
    }

    /// Its entries row after row, without the padding.
    pub fn flattened(&self) -> Cow<'_, [Complex32]> {
        match self.stride == 2 * self.columns {
            true => Cow::Borrowed(bytemuck::cast_slice(&self.values)),
            false => (0..self.rows).flat_map(|i| self.row(i)).copied().collect(),
        }
    }

    /// For each `(own, theirs, factor)`, adds a row of another table of its width, times that factor, to one of its own.
    pub fn add_rows(
        &mut self,
        other: &Self,
        terms: impl Iterator<Item = (usize, usize, Complex32)>,
    ) {
        struct Job<'a, T>(&'a mut Table, &'a Table, T);
        impl<T: Iterator<Item = (usize, usize, Complex32)>> WithSimd for Job<'_, T> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(table, other, terms) = self;
                let vectors = table.stride / 2 / S::C32_LANES;
                let to = S::as_mut_simd_c32s(bytemuck::cast_slice_mut(&mut table.values)).0;
                let from = S::as_simd_c32s(bytemuck::cast_slice(&other.values)).0;
                for (own, theirs, factor) in terms {
                    let sums = &mut to[own * vectors..][..vectors];
                    simd::add_turned_vectors(simd, sums, factor, &from[theirs * vectors..]);
                }
            }
        }
        simd::instruction_set_for(self.stride).dispatch(Job(self, other, terms));
    }

    /// Its rows with their padding, and the distance between them.
    #[inline(always)]
    pub(super) fn parts_mut(&mut self) -> (&mut [f32], usize) {
        (&mut self.values, self.stride)
    }

    /// The transpose.
    pub fn transposed(&self) -> Self {
        let mut other = Self::zeros(self.columns, self.rows);
        let stride = other.stride / 2;
        transpose(
            (bytemuck::cast_slice::<_, Complex32>(&self.values), self.stride / 2),
            (bytemuck::cast_slice_mut(&mut other.values), stride),
            [self.rows, self.columns],
        );
        other
    }

    /// Some of its columns.
    pub fn part(&self, columns: Range<usize>) -> Self {
        let mut part = Self::zeros(self.rows, columns.len());
        (0..self.rows).for_each(|i| part.row_mut(i).copy_from_slice(&self.row(i)[columns.clone()]));
        part
    }

    /// Some of its rows.
    pub fn pick(&self, rows: &[usize]) -> Self {
        let mut picked = Self::zeros(rows.len(), self.columns);
        let (to, from) =
            (picked.values.as_chunks_mut::<NARROW>().0, self.values.as_chunks::<NARROW>().0);
        let vectors = self.stride / NARROW;
        for (to, row) in to.chunks_exact_mut(vectors).zip(rows) {
            to.iter_mut().zip(&from[row * vectors..]).for_each(|(to, from)| *to = *from);
        }
        picked
    }

    /// With its columns at these `places` among so many, and zeros between them.
    pub fn spread(&self, places: &[usize], columns: usize) -> Self {
        let mut wide = Self::zeros(self.rows, columns);
        for i in 0..self.rows {
            let row = wide.row_mut(i);
            places.iter().zip(self.row(i)).for_each(|(&place, value)| row[place] = *value);
        }
        wide
    }

    /// The complex conjugate.
    pub fn conjugated(mut self) -> Self {
        self.values.as_chunks_mut::<2>().0.iter_mut().for_each(|[_, im]| *im = -*im);
        self
    }

    /// The conjugate transpose.
    pub fn adjoint(&self) -> Self {
        self.transposed().conjugated()
    }

    /// Some tables of one width, one under the other.
    pub fn stacked(tables: &[&Self]) -> Self {
        let columns = tables.first().map_or(0, |first| first.columns);
        let (mut all, mut at) =
            (Self::zeros(tables.iter().map(|table| table.rows).sum(), columns), 0);
        for table in tables {
            all.values[at..][..table.values.len()].copy_from_slice(&table.values);
            at += table.values.len();
        }
        all
    }

    /// The sum of x·xᴴ over its rows x.
    pub fn scatter(&self) -> Matrix {
        let ends = (1..=self.rows.div_ceil(SCATTERED_AT_ONCE))
            .map(|count| self.rows.min(count * SCATTERED_AT_ONCE));
        let mut sums = linalg::zeros(self.columns, self.columns);
        self.for_each_scatter(ends, |own| {
            sums.as_mut_slice().iter_mut().zip(own).for_each(|(sum, &own)| *sum += widen(own));
        });
        sums
    }

    /// Hands `visit` that sum for each of the runs of rows that have these `ends`.
    pub fn for_each_scatter(
        &self,
        ends: impl Iterator<Item = usize>,
        mut visit: impl FnMut(&[Complex32]),
    ) {
        let (stride, parts, mut first) = (self.stride, 2 * self.columns, 0);
        let (mut real, mut sums) =
            (Buffer::zeros(parts * stride), vec![Complex32::ZERO; self.columns.pow(2)]);
        for end in ends {
            let some = &self.values[first * stride..end * stride];
            let (lhs, rhs) = (Lhs::Columns(some, stride), (some, stride));
            Product { rows: parts, columns: stride, depth: end - first, lhs, rhs }.write(&mut real);
            for (sums, pair) in
                sums.chunks_exact_mut(self.columns).zip(real.chunks_exact(2 * stride))
            {
                let (of_re, of_im) = (pair[..stride].as_chunks().0, pair[stride..].as_chunks().0);
                for (sum, (&[a, b], &[c, d])) in sums.iter_mut().zip(of_re.iter().zip(of_im)) {
                    *sum = Complex32::new(a + d, c - b);
                }
            }
            visit(&sums);
            first = end;
        }
    }

    /// Each entry's squared modulus, row after row.
    pub fn powers(&self) -> Vec<f32> {
        let mut powers = vec![0.0; self.rows * self.columns];
        for i in 0..self.rows {
            simd::add_powers(&mut powers[i * self.columns..], 1.0, self.row(i));
        }
        powers
    }

    /// The real part of the inner product with a table of the same shape.
    pub fn dot(&self, other: &Self) -> f32 {
        simd::run(
            #[inline(always)]
            || simd::dot(&self.values, &other.values),
        )
    }

    /// self ← keep·self + factor·other, for a table of the same shape.
    pub fn combine(&mut self, keep: f32, factor: f32, other: &Self) {
        simd::run(
            #[inline(always)]
            || {
                self.values
                    .iter_mut()
                    .zip(&*other.values)
                    .for_each(|(y, x)| *y = keep * *y + factor * x)
            },
        );
    }

    /// Multiplies each entry by its weight. They come row after row, and start again if they run out.
    pub fn weigh(&mut self, weights: &[f32]) {
        simd::run(
            #[inline(always)]
            || {
                for (i, weights) in
                    weights.chunks_exact(self.columns).cycle().take(self.rows).enumerate()
                {
                    self.row_mut(i).iter_mut().zip(weights).for_each(|(x, weight)| *x *= weight);
                }
            },
        );
    }

    /// self ← left·right.
    pub fn set_product(&mut self, left: &Self, right: &Factor) {
        left.product(right).write(&mut self.values);
    }

    /// The same for some `rows` alone.
    pub fn set_product_on(&mut self, rows: Range<usize>, left: &Self, right: &Factor) {
        let lhs = Lhs::Rows(&left.values[rows.start * left.stride..], left.stride);
        Product { rows: rows.len(), lhs, ..left.product(right) }
            .write(&mut self.values[rows.start * self.stride..]);
    }

    fn product<'a>(&'a self, Factor(right): &'a Factor) -> Product<'a> {
        let (lhs, rhs) = (Lhs::Rows(&self.values, self.stride), (&*right.values, right.stride));
        Product { rows: self.rows, columns: right.stride, depth: right.rows, lhs, rhs }
    }

    /// self·right.
    pub fn times(&self, right: &Factor) -> Self {
        let mut product = Self::zeros(self.rows, right.0.columns);
        self.product(right).add_to(&mut product.values, right.0.stride);
        product
    }

    /// This matrix as a right factor.
    pub fn factor(&self) -> Factor {
        let mut factor = Factor(Self::with_stride(2 * self.rows, self.columns, self.stride));
        factor.set(self);
        factor
    }
}

impl Clone for Table {
    fn clone(&self) -> Self {
        Self { values: self.values.clone(), ..*self }
    }

    fn clone_from(&mut self, source: &Self) {
        if (self.rows, self.columns) != (source.rows, source.columns) {
            *self = Self::zeros(source.rows, source.columns);
        }
        self.values.copy_from_slice(&source.values);
    }
}

impl std::ops::Deref for Factor {
    type Target = [f32];

    /// The real matrix that takes a row x to the row x·M, where rows hold real and imaginary parts in turn.
    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.0.values
    }
}

impl Factor {
    /// The matrix M with these entries, for use as a slice. Its rows are always padded to whole vectors.
    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> Complex64) -> Self {
        let table = Table::with_stride(rows, columns, padded(2 * columns));
        table.filled(|i, j| narrow(entry(i, j))).factor()
    }

    /// Takes the values of a table of its own shape.
    pub fn set(&mut self, table: &Table) {
        let stride = table.stride;
        simd::run(
            #[inline(always)]
            || {
                for (pair, row) in self
                    .0
                    .values
                    .chunks_exact_mut(2 * stride)
                    .zip(table.values.chunks_exact(stride))
                {
                    let (same, turned) = pair.split_at_mut(stride);
                    same.copy_from_slice(row);
                    for (to, &[re, im]) in
                        turned.as_chunks_mut::<2>().0.iter_mut().zip(row.as_chunks::<2>().0)
                    {
                        *to = [-im, re];
                    }
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Seed,
        internal::{linalg, random},
    };

    #[test]
    fn products_equal_those_in_double_precision() {
        let mut rng = random::rng(Seed::new(0));
        for (rows, depth, columns) in [(1, 1, 1), (300, 4, 3), (7, 9, 5), (13, 70, 33)] {
            let [a, b] = [(rows, depth), (columns, depth)].map(|(rows, columns)| {
                Matrix::from_fn(rows, columns, |_, _| random::complex_normal(&mut rng))
            });
            let mut gap = Table::of(&a).times(&Table::of(&b).adjoint().factor());
            gap.combine(1.0, -1.0, &Table::of(&linalg::product(&a, &linalg::adjoint(&b))));
            assert!(gap.dot(&gap) < 1e-7);
            let transposed = Table::of(&a).transposed().to_matrix();
            let mut gap = linalg::product(&transposed, &linalg::adjoint(&transposed));
            linalg::add_scaled(&mut gap, -1.0, &Table::of(&a).scatter());
            assert!(linalg::inner(&gap, &gap) < 1e-7);
        }
    }

    #[test]
    fn rows_add_at_any_width() {
        for columns in [1, 4, 5, 8, 19] {
            let table =
                |rows| Table::from_fn(rows, columns, |i, j| Complex32::new(i as f32, j as f32));
            let (mut sums, other) = (table(2), table(3));
            sums.add_rows(&other, [(1, 2, Complex32::I), (1, 0, 2.0.into())].into_iter());
            let term =
                |j: usize| other.row(1)[j] + Complex32::I * other.row(2)[j] + 2.0 * other.row(0)[j];
            let wanted = Vec::from_iter(other.row(0).iter().copied().chain((0..columns).map(term)));
            assert_eq!(*sums.flattened(), wanted);
            assert!(sums.column(columns - 1).eq([wanted[columns - 1], wanted[2 * columns - 1]]));
        }
    }
}
