//! The few dimensions in which a dictionary's columns matter. White noise stays white there, whatever the pilots.

use qchest_core::{
    Complex64,
    internal::{Table, narrow, widen},
};

use crate::{
    Dictionary,
    pivots::{Line, Pivots},
};

/// A column lies in the subspace once less than this share of its energy is outside. That is an error of −60 dB.
const LEAST_NEW_SHARE: f64 = 1e-6;

/// An orthonormal basis of K vectors, for the C columns that are kept of a dictionary.
pub struct Subspace {
    /// Those columns, in order, and the number of all.
    columns: Vec<usize>,
    size: usize,
    pivots: Pivots,
    /// (K, C).
    responses: Table,
}

impl Subspace {
    /// That of all columns.
    pub fn whole(dictionary: &Dictionary) -> Self {
        Self::new(dictionary, &vec![1.0; dictionary.size()], [0.0; 2])
    }

    /// For columns with these `weights`. Those below the first bound are not kept. The basis grows until no column has more weight
    /// outside it than the second, but has at least one vector.
    pub fn new(
        dictionary: &Dictionary,
        weights: &[f32],
        [least_kept, most_outside]: [f32; 2],
    ) -> Self {
        let least_kept = weights.iter().copied().fold(0.0, f32::max).min(least_kept);
        let columns: Vec<usize> =
            (0..weights.len()).filter(|&column| weights[column] >= least_kept).collect();
        let mut pivots =
            Pivots::new(columns.iter().map(|&column| dictionary.energy(column)).collect());
        loop {
            let (mut best, mut most) = (0, 0.0);
            for (place, (&column, &norm)) in columns.iter().zip(&pivots.norms).enumerate() {
                let outside = norm * f64::from(weights[column]);
                if outside > most && norm > LEAST_NEW_SHARE {
                    (best, most) = (place, outside);
                }
            }
            if most <= most_outside.into() && !pivots.places.is_empty() {
                break;
            }
            // A mode may have nothing on the pilots.
            pivots.norms[best] = pivots.norms[best].max(LEAST_NEW_SHARE);
            let mut product = dictionary.products_with(columns[best]);
            pivots.add(best, Line::from_fn(columns.len(), |place| product(columns[place])));
        }
        let responses = Table::from_fn(pivots.lines.len(), columns.len(), |k, place| {
            narrow(pivots.lines[k].get(place).conj())
        });
        Self { columns, size: weights.len(), pivots, responses }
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
        let mut norms: Vec<f64> = (0..self.size).map(|column| dictionary.energy(column)).collect();
        for (&column, &norm) in self.columns.iter().zip(&self.pivots.norms) {
            norms[column] = if norm > LEAST_NEW_SHARE { norm } else { 0.0 };
        }
        norms.into_iter().zip(energies).map(|(norm, energy)| norm as f32 * energy).collect()
    }

    /// The (N, K) coordinates of rows that have these (N, all) inner `products` with the dictionary.
    pub fn coordinates(&self, products: &Table) -> Table {
        let (antennas, places) = (products.rows(), &self.pivots.places);
        let of_pivot = |&place: &usize| {
            (0..antennas).map(move |n| widen(products.row(n)[self.columns[place]]))
        };
        let mut values: Vec<Complex64> = places.iter().flat_map(of_pivot).collect();
        self.pivots.to_coordinates(&mut values, antennas);
        Table::from_fn(antennas, places.len(), |n, k| narrow(values[k * antennas + n]))
    }

    /// The (N, all) gains of the dictionary's columns that make up these (N, K) coordinates.
    pub fn paths(&self, coordinates: &Table) -> Table {
        let (antennas, places) = (coordinates.rows(), &self.pivots.places);
        let of_pivot = |k: usize| (0..antennas).map(move |n| widen(coordinates.row(n)[k]));
        let mut values: Vec<Complex64> = (0..places.len()).flat_map(of_pivot).collect();
        self.pivots.to_gains(&mut values, antennas);
        let columns: Vec<usize> = places.iter().map(|&place| self.columns[place]).collect();
        Table::from_fn(antennas, places.len(), |n, k| narrow(values[k * antennas + n]))
            .spread(&columns, self.size)
    }
}
