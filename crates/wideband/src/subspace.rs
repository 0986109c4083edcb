//! The few dimensions in which a dictionary's columns matter. White noise stays white there, whatever the pilots.

use qchest_core::{
    Matrix,
    internal::{Table, linalg, narrow, simd, widen},
};

use crate::{
    Dictionary,
    pivots::{Line, Pivots, RIDGE},
};

/// A column lies in the subspace once less than this share of its energy is outside. That is an error of −65 dB.
const LEAST_NEW_SHARE: f64 = 3.0 * RIDGE;

/// An orthonormal basis of K vectors, for the C columns that are kept of a dictionary.
pub struct Subspace {
    /// Those columns, in order, and the number of all.
    columns: Vec<usize>,
    size: usize,
    /// The columns that make the basis, and the Cholesky factor of their inner products.
    pivots: Vec<usize>,
    factor: Matrix,
    /// Each kept column's energy outside the basis.
    norms: Vec<f64>,
    /// (K, C).
    responses: Table,
}

impl Subspace {
    /// That of all columns.
    pub fn whole(dictionary: &Dictionary) -> Self {
        Self::new(dictionary, &vec![1.0; dictionary.size()], 0.0)
    }

    /// For columns with these `weights`. Those below the `least` are not kept. The basis grows until no column has more weight than
    /// that outside it, but has at least one vector.
    pub fn new(dictionary: &Dictionary, weights: &[f32], least: f32) -> Self {
        let largest = weights.iter().copied().fold(0.0, f32::max);
        let columns: Vec<usize> =
            (0..weights.len()).filter(|&column| weights[column] >= least.min(largest)).collect();
        let energies = dictionary.energies();
        let mut pivots = Pivots::new(columns.iter().map(|&column| energies[column]));
        let own: Vec<f64> = columns.iter().map(|&column| weights[column].into()).collect();
        let mut outside = own.clone();
        loop {
            simd::run(
                #[inline(always)]
                || {
                    for ((outside, weight), &norm) in
                        outside.iter_mut().zip(&own).zip(&pivots.norms)
                    {
                        *outside = if norm > LEAST_NEW_SHARE { norm * weight } else { 0.0 };
                    }
                },
            );
            let best = simd::place_of_largest(&outside).unwrap_or(0);
            if !pivots.places.is_empty() && outside[best] <= least.into() {
                break;
            }
            // A mode may have nothing on the pilots.
            pivots.norms[best] = pivots.norms[best].max(LEAST_NEW_SHARE);
            let products = dictionary.products_with(columns[best]);
            pivots.add(best, Line::from_fn(columns.len(), |place| products[columns[place]]));
        }
        Self {
            responses: Table::from_fn(pivots.lines.len(), columns.len(), |k, place| {
                narrow(pivots.lines[k].get(place).conj())
            }),
            size: weights.len(),
            pivots: pivots.places.iter().map(|&place| columns[place]).collect(),
            factor: pivots.factor(pivots.places.len()),
            norms: pivots.norms.into_iter().map(|norm| (norm - LEAST_NEW_SHARE).max(0.0)).collect(),
            columns,
        }
    }

    /// The dictionary's columns that are kept.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// Their (K, C) coordinates.
    pub fn responses(&self) -> &Table {
        &self.responses
    }

    /// Takes the energy of each of the dictionary's columns to the part of it that is left out.
    pub(crate) fn left_out(&self, dictionary: &Dictionary, energies: &[f32]) -> Vec<f32> {
        let mut norms = dictionary.energies();
        for (&column, &norm) in self.columns.iter().zip(&self.norms) {
            norms[column] = norm;
        }
        norms.into_iter().zip(energies).map(|(norm, energy)| norm as f32 * energy).collect()
    }

    /// The (N, K) coordinates of rows that have these (N, all) inner `products` with the dictionary.
    pub fn coordinates(&self, products: &Table) -> Table {
        let own = Matrix::from_fn(self.pivots.len(), products.rows(), |k, n| {
            widen(products.row(n)[self.pivots[k]])
        });
        Table::of(&linalg::solve_lower(&self.factor, &own)).transposed()
    }

    /// The (N, all) gains of the dictionary's columns that make up these (N, K) coordinates.
    pub fn paths(&self, coordinates: &Table) -> Table {
        let gains = linalg::solve_adjoint(&self.factor, &coordinates.transposed().to_matrix());
        Table::of(&gains).transposed().spread(&self.pivots, self.size)
    }
}
