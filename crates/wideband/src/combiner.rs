//! Combining the symbols of each subcarrier into as few values as keep all that some streams put there.

use qchest_core::{
    Complex32, Complex64,
    internal::{Table, narrow, widen},
};

/// A stream with less than this share of its energy outside the others' span lies inside it. That is −80 dB.
const LEAST_NEW_SHARE: f64 = 1e-8;

/// An orthonormal map from M elements to rows, each of one subcarrier. White noise stays white.
pub struct Combiner {
    /// Each row's subcarrier.
    pub subcarriers: Vec<usize>,
    /// Each stream's weight on each row.
    pub weights: Vec<Vec<Complex32>>,
    /// A row, an element, and the row's basis vector there.
    taps: Vec<(usize, usize, Complex32)>,
}

impl Combiner {
    /// For elements on these `subcarriers`, and each stream's weights on them.
    pub fn new(subcarriers: &[usize], streams: &[&[Complex32]]) -> Self {
        match streams {
            [stream] => Self::of_one(subcarriers, stream),
            _ => Self::of_several(subcarriers, streams),
        }
    }

    /// Each subcarrier has one row, along the stream.
    fn of_one(subcarriers: &[usize], stream: &[Complex32]) -> Self {
        let mut energies = vec![0.0; subcarriers.iter().max().map_or(0, |last| last + 1)];
        subcarriers
            .iter()
            .zip(stream)
            .for_each(|(&f, &weight)| energies[f] += widen(weight).norm_sqr());
        let used: Vec<usize> = (0..energies.len()).filter(|&f| energies[f] > 0.0).collect();
        let (mut rows, mut weights) =
            (vec![(0, 0.0); energies.len()], Vec::with_capacity(used.len()));
        for (row, &f) in used.iter().enumerate() {
            rows[f] = (row, energies[f].sqrt().recip());
            weights.push(Complex32::from(energies[f].sqrt() as f32));
        }
        let mut taps = Vec::with_capacity(stream.len());
        for (element, (&f, &weight)) in subcarriers.iter().zip(stream).enumerate() {
            if weight != Complex32::ZERO {
                taps.push((rows[f].0, element, narrow(widen(weight) * rows[f].1)));
            }
        }
        Self { subcarriers: used, weights: vec![weights], taps }
    }

    fn of_several(subcarriers: &[usize], streams: &[&[Complex32]]) -> Self {
        let mut order: Vec<usize> = (0..subcarriers.len()).collect();
        order.sort_by_key(|&element| subcarriers[element]);
        let mut all = Self {
            subcarriers: Vec::new(),
            weights: vec![Vec::new(); streams.len()],
            taps: Vec::new(),
        };
        let mut basis: Vec<Complex64> = Vec::new();
        for elements in order.chunk_by(|&a, &b| subcarriers[a] == subcarriers[b]) {
            basis.clear();
            for stream in streams {
                extend(&mut basis, elements.iter().map(|&element| widen(stream[element])));
            }
            for vector in basis.chunks_exact(elements.len()) {
                let row = all.subcarriers.len();
                all.subcarriers.push(subcarriers[elements[0]]);
                let taps =
                    || elements.iter().zip(vector).filter(|(_, tap)| **tap != Complex64::ZERO);
                all.taps.extend(taps().map(|(&element, &tap)| (row, element, narrow(tap))));
                for (weights, stream) in all.weights.iter_mut().zip(streams) {
                    weights.push(narrow(
                        taps().map(|(&element, tap)| tap.conj() * widen(stream[element])).sum(),
                    ));
                }
            }
        }
        all
    }

    /// Takes (M, N) values to (rows, N).
    pub fn gather(&self, values: &Table) -> Table {
        let mut rows = Table::zeros(self.subcarriers.len(), values.columns());
        rows.add_rows(values, self.taps.iter().map(|&(row, at, tap)| (row, at, tap.conj())));
        rows
    }

    /// Adds (rows, N) values, times a factor, to the (M, N) ones that they stand for.
    pub fn add_to(&self, values: &mut Table, factor: f32, rows: &Table) {
        values.add_rows(rows, self.taps.iter().map(|&(row, at, tap)| (at, row, tap * factor)));
    }
}

/// Appends to orthonormal vectors what is new in one more, by Gram and Schmidt.
fn extend(basis: &mut Vec<Complex64>, vector: impl ExactSizeIterator<Item = Complex64>) {
    let (before, size) = (basis.len(), vector.len());
    basis.extend(vector);
    let (known, new) = basis.split_at_mut(before);
    let energy = |values: &[Complex64]| values.iter().map(Complex64::norm_sqr).sum::<f64>();
    let whole = energy(new);
    for other in known.chunks_exact(size) {
        let inner: Complex64 = other.iter().zip(&*new).map(|(a, b)| a.conj() * b).sum();
        new.iter_mut().zip(other).for_each(|(x, other)| *x -= inner * other);
    }
    let left = energy(new);
    if left > LEAST_NEW_SHARE * whole {
        new.iter_mut().for_each(|x| *x /= left.sqrt());
    } else {
        basis.truncate(before);
    }
}
