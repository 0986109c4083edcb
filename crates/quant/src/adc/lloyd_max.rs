//! The quantizer of least squared error for a standard normal input.

use crate::adc::normal::{density, tail, tail_inverse};

/// Stands for infinity: the density there is below 10⁻¹⁹⁰.
const FAR: f64 = 30.0;

/// The positive labels of the quantizer with `cells` cells on each side of zero. Its thresholds
/// are the midpoints of neighbouring labels.
///
/// Lloyd's iteration needs some 10⁵ rounds at 8 bits, so this solves the same conditions by
/// Newton's method, from the high-resolution optimum (a point density of N(0, 3)).
pub(crate) fn positive_labels(cells: usize) -> Vec<f64> {
    let start = |i: usize| 3f64.sqrt() * tail_inverse(0.5 - 0.5 * i as f64 / cells as f64);
    let mut edges: Vec<f64> = [0.0].into_iter().chain((1..cells).map(start)).chain([FAR]).collect();
    for _ in 0..20 {
        let cell: Vec<_> = edges.windows(2).map(|edge| Cell::new(edge[0], edge[1])).collect();
        // The Jacobian is tridiagonal: eliminate forwards, then substitute backwards.
        let (mut upper, mut step) = (vec![0.0; cells + 1], vec![0.0; cells + 1]);
        for i in 1..cells {
            let (below, above) = (&cell[i - 1], &cell[i]);
            let residual = 2.0 * edges[i] - below.centroid - above.centroid;
            let pivot = 2.0 - below.by_high - above.by_low + below.by_low * upper[i - 1];
            upper[i] = -above.by_high / pivot;
            step[i] = (residual + below.by_low * step[i - 1]) / pivot;
        }
        for i in (1..cells).rev() {
            step[i] -= upper[i] * step[i + 1];
            edges[i] -= step[i];
        }
    }
    edges.windows(2).map(|edge| Cell::new(edge[0], edge[1]).centroid).collect()
}

/// A cell's centroid, and its derivatives by the cell's two edges.
struct Cell {
    centroid: f64,
    by_low: f64,
    by_high: f64,
}

impl Cell {
    fn new(low: f64, high: f64) -> Self {
        let mass = tail(low) - tail(high);
        let centroid = (density(low) - density(high)) / mass;
        Self {
            centroid,
            by_low: density(low) * (centroid - low) / mass,
            by_high: density(high) * (high - centroid) / mass,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_table_of_max_1960() {
        for table in [&[0.7979][..], &[0.4528, 1.510], &[0.2451, 0.7560, 1.344, 2.152]] {
            for (label, expected) in positive_labels(table.len()).iter().zip(table) {
                assert!((label - expected).abs() < 5e-4);
            }
        }
    }

    #[test]
    fn eight_bits_meet_the_centroid_condition() {
        let labels = positive_labels(128);
        for three in labels.windows(3) {
            let cell = Cell::new(0.5 * (three[0] + three[1]), 0.5 * (three[1] + three[2]));
            assert!((cell.centroid - three[1]).abs() < 1e-9);
        }
    }
}
