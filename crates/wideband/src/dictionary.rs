//! What each delay or mode looks like to a receiver.
//!
//! Some *streams* each put a weighted sum of a window's atoms on M rows. The dictionary A has a column of norm one for each
//! atom of each stream, C in all. It is never formed: FFTs apply it, and give AᴴA too.

use std::{borrow::Cow, ops::Range};

use qchest_core::{
    Complex32, Complex64, Geometry, Matrix,
    internal::{Dft, Table, linalg, row_power, simd, widen},
};

use crate::Atoms;

/// Delays span half their number of dimensions, and to within 60 dB about so many more.
const EDGE_DIMENSIONS: usize = 6;

/// The responses of M rows to C atoms.
#[derive(Debug)]
pub struct Dictionary {
    atoms: Atoms,
    /// Each row's, in the window.
    subcarriers: Vec<usize>,
    /// Each stream's columns, and its weights on the rows, which have an energy of one.
    streams: Vec<(Range<usize>, Vec<Complex32>)>,
    gram: Gram,
}

/// AᴴA.
#[derive(Debug)]
enum Gram {
    /// For each pair of streams, by the first one's delay less the second one's, from 1 − C on.
    Lags(Vec<Vec<Complex64>>),
    /// Transposed.
    Whole(Matrix),
}

impl Dictionary {
    /// For rows on these `subcarriers`, and each stream's number of atoms and weights. Not all of those may be zero.
    pub fn new<'a>(
        atoms: Atoms,
        subcarriers: &[usize],
        streams: impl IntoIterator<Item = (usize, &'a [Complex32])>,
    ) -> Self {
        let mut columns = 0;
        let stream = |(count, weights): (usize, &[Complex32])| {
            let scale = (row_power(weights) * weights.len() as f64).sqrt().recip() as f32;
            columns += count;
            (columns - count..columns, weights.iter().map(|weight| weight * scale).collect())
        };
        let streams: Vec<(Range<usize>, Vec<Complex32>)> =
            streams.into_iter().map(stream).collect();
        let gram = match &atoms {
            Atoms::Delays { width, .. } => {
                let mut dft = Dft::<f64>::new(Geometry::signal(2 * width));
                let mut line = vec![Complex64::ZERO; 2 * width];
                let of_pair = |pair: usize| {
                    let [(first, a), (second, b)] =
                        [pair / streams.len(), pair % streams.len()].map(|index| &streams[index]);
                    line.fill(Complex64::ZERO);
                    for (&f, (&a, &b)) in subcarriers.iter().zip(a.iter().zip(b)) {
                        line[f] += widen(a).conj() * widen(b);
                    }
                    dft.inverse(&mut line);
                    let lowest = (1 - second.len() as i64).rem_euclid(line.len() as i64) as usize;
                    line.iter()
                        .cycle()
                        .skip(lowest)
                        .take(first.len() + second.len() - 1)
                        .copied()
                        .collect()
                };
                Gram::Lags((0..streams.len().pow(2)).map(of_pair).collect())
            }
            Atoms::Modes(shapes) => {
                let conjugate = Matrix::from_fn(subcarriers.len(), columns, |m, column| {
                    let (stream, mode) = (column / shapes.columns(), column % shapes.columns());
                    (widen(streams[stream].1[m]) * widen(shapes.row(subcarriers[m])[mode])).conj()
                });
                Gram::Whole(linalg::product(&linalg::adjoint(&conjugate), &conjugate))
            }
        };
        Self { atoms, subcarriers: subcarriers.into(), streams, gram }
    }

    /// What its streams are made of.
    pub fn atoms(&self) -> &Atoms {
        &self.atoms
    }

    /// C.
    pub fn size(&self) -> usize {
        self.streams.last().map_or(0, |(columns, _)| columns.end)
    }

    /// Those of a stream.
    pub fn columns(&self, stream: usize) -> Range<usize> {
        self.streams[stream].0.clone()
    }

    /// About the number of dimensions that it spans.
    pub fn dimensions(&self) -> usize {
        let of_stream = |(columns, _): &(Range<usize>, _)| match self.atoms {
            Atoms::Delays { .. } => columns.len().min(columns.len() / 2 + EDGE_DIMENSIONS),
            Atoms::Modes(_) => columns.len(),
        };
        self.streams.iter().map(of_stream).sum::<usize>().min(self.subcarriers.len())
    }

    /// Each column c's inner product cᴴp with the column p.
    pub fn products_with(&self, p: usize) -> Cow<'_, [Complex64]> {
        let pairs = match &self.gram {
            Gram::Lags(pairs) => pairs,
            Gram::Whole(whole) => return whole.as_slice()[p * self.size()..][..self.size()].into(),
        };
        let (count, second) =
            (self.streams.len(), self.streams.partition_point(|(columns, _)| columns.end <= p));
        let after = self.columns(second).end - 1 - p;
        let of_stream =
            |first: usize| &pairs[first * count + second][after..][..self.columns(first).len()];
        match count {
            1 => of_stream(0).into(),
            _ => Vec::from_iter((0..count).map(of_stream)).concat().into(),
        }
    }

    /// Those of the columns.
    pub(crate) fn energies(&self) -> Vec<f64> {
        let of_stream = |(index, (columns, _)): (usize, &(Range<usize>, _))| {
            let last = columns.len() - 1;
            columns.clone().map(move |c| match &self.gram {
                Gram::Lags(pairs) => pairs[index * (self.streams.len() + 1)][last].re,
                Gram::Whole(whole) => whole[(c, c)].re,
            })
        };
        self.streams.iter().enumerate().flat_map(of_stream).collect()
    }

    /// The (N, C) inner products of the columns with (N, M) `rows`. Their squares are the periodogram.
    pub fn correlate(&self, rows: &Table) -> Table {
        let mut all = Table::zeros(rows.rows(), self.size());
        for (columns, weights) in &self.streams {
            let mut lines = Table::zeros(rows.rows(), rows.columns());
            (0..rows.rows())
                .for_each(|n| simd::add_products::<true>(lines.row_mut(n), weights, rows.row(n)));
            let own = self.atoms.correlate(&lines, &self.subcarriers, columns.len());
            (0..rows.rows())
                .for_each(|n| all.row_mut(n)[columns.clone()].copy_from_slice(own.row(n)));
        }
        all
    }

    /// The (N, M) rows that (N, C) `paths` make.
    pub fn synthesise(&self, paths: &Table) -> Table {
        let mut rows = Table::zeros(paths.rows(), self.subcarriers.len());
        for (columns, weights) in &self.streams {
            let lines = self.atoms.synthesise(&paths.part(columns.clone()), &self.subcarriers);
            (0..paths.rows())
                .for_each(|n| simd::add_products::<false>(rows.row_mut(n), weights, lines.row(n)));
        }
        rows
    }
}
