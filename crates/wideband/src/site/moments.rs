//! Sums of outer products of views, over the subcarriers and over the antennas. Those of separate chunks can be merged.

use std::ops::Range;

use qchest_core::{
    Complex32, Complex64, Matrix, Result,
    internal::{Scatter, linalg},
};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::View;

/// A wider band is cut into windows, each with a covariance of its own.
pub(super) const MOST_WIDTH: usize = 1024;

/// The windows of a band of so many subcarriers.
pub(super) fn windows(subcarriers: usize) -> impl ExactSizeIterator<Item = Range<usize>> {
    let count = subcarriers.div_ceil(MOST_WIDTH);
    (0..count).map(move |i| i * subcarriers / count..(i + 1) * subcarriers / count)
}

/// The sums of some views. The default is that of none.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Moments {
    /// For each window: the sum over its subcarriers, and the weight that each pair of them has in it. Both are packed.
    of_windows: Vec<[Vec<f64>; 2]>,
    /// The part of each subcarrier's energy that is noise.
    noises: Vec<f64>,
    /// Packed.
    of_antennas: Vec<f64>,
    /// The number of views, and the sum of their powers.
    totals: [f64; 2],
}

/// A sample covariance without its noise.
pub(super) struct Sample {
    /// Its rows and columns are zero for subcarriers that no view has.
    pub(super) covariance: Matrix,
    /// The mean variance of the noise that was taken out.
    pub(super) noise: f64,
    /// The number of vectors behind an entry.
    pub(super) vectors: f64,
}

impl Moments {
    /// Those of views of one shape.
    pub fn of(views: &[&View]) -> Self {
        let Some(first) = views.first() else { return Self::default() };
        let (subcarriers, antennas) = (first.weights.len(), first.antennas());
        // Noise would otherwise rule where the channel is faint.
        let weight = |view: &View| (1.0 + view.noise).powi(-2);
        let of_window = |window: Range<usize>| {
            let [mut sum, mut pairs] = [(); 2].map(|_| Scatter::new(window.len()));
            let along = |view: &View, n: usize| {
                (
                    Vec::from_iter(window.clone().map(|f| view.values()[f * antennas + n])),
                    weight(view),
                )
            };
            sum.add(views.iter().flat_map(|view| (0..antennas).map(|n| along(view, n))), 1.0);
            let is_there = |own: &[Complex32]| {
                Complex32::from(f32::from(own.iter().any(|h| *h != Complex32::ZERO)))
            };
            let mask = |view: &&View| {
                let own = view.values()[window.start * antennas..window.end * antennas]
                    .chunks_exact(antennas);
                (Vec::from_iter(own.map(is_there)), antennas as f32 * weight(view))
            };
            pairs.add(views.iter().map(mask), 1.0);
            [sum.packed(), pairs.packed()]
        };
        let across = || {
            let (mut sum, mut rows) = (Scatter::new(antennas), Vec::new());
            for view in views {
                let seen = view
                    .values()
                    .chunks_exact(antennas)
                    .zip(&view.weights)
                    .filter(|(_, own)| **own > 0.0);
                rows.extend(seen.map(|(own, _)| (own, weight(view))));
            }
            sum.add(rows.into_iter(), 1.0);
            sum.packed()
        };
        let (of_windows, of_antennas) = rayon::join(
            || Vec::from_iter(windows(subcarriers)).into_par_iter().map(of_window).collect(),
            across,
        );
        let noise = |f: usize| {
            let own = views.iter().filter(|view| view.weights[f] > 0.0);
            own.map(|view| {
                f64::from(antennas as f32 * weight(view) * view.noise / view.weights[f].powi(2))
            })
            .sum()
        };
        Self {
            of_windows,
            noises: (0..subcarriers).map(noise).collect(),
            of_antennas,
            totals: [views.len() as f64, views.iter().map(|view| view.power).sum()],
        }
    }

    /// Adds those of other views.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        self.of_windows
            .resize_with(self.of_windows.len().max(other.of_windows.len()), Default::default);
        for (sum, term) in
            self.of_windows.iter_mut().flatten().zip(other.of_windows.iter().flatten())
        {
            linalg::add_sums(sum, term)?;
        }
        linalg::add_sums(&mut self.noises, &other.noises)?;
        self.totals = [0, 1].map(|at| self.totals[at] + other.totals[at]);
        linalg::add_sums(&mut self.of_antennas, &other.of_antennas)
    }

    /// The number of views.
    pub fn count(&self) -> usize {
        self.totals[0] as usize
    }

    /// Their mean power.
    pub fn power(&self) -> f64 {
        self.totals[1] / self.totals[0]
    }

    pub(super) fn subcarriers(&self) -> usize {
        self.noises.len()
    }

    /// Over the subcarriers of each window.
    pub(super) fn over_subcarriers(&self) -> impl Iterator<Item = Sample> {
        self.of_windows.iter().zip(windows(self.subcarriers())).map(|([sum, pairs], window)| {
            let (sum, pairs, noises) =
                (linalg::unpack(sum), linalg::unpack(pairs), &self.noises[window]);
            let entry = |i: usize, j: usize| match pairs[(i, j)].re {
                0.0 => Complex64::ZERO,
                count => (sum[(i, j)] - f64::from(i == j) * noises[i]) / count,
            };
            let used = (0..noises.len()).filter(|&f| pairs[(f, f)].re > 0.0).count();
            Sample {
                covariance: linalg::hermitian(noises.len(), entry),
                noise: noises.iter().sum::<f64>() / pairs.trace().max(f64::MIN_POSITIVE),
                vectors: pairs.trace() / used.max(1) as f64,
            }
        })
    }

    /// The covariance over the antennas, with a mean diagonal of one.
    pub(super) fn over_antennas(&self) -> Matrix {
        let sum = linalg::unpack(&self.of_antennas);
        let (antennas, trace) = (sum.rows() as f64, sum.trace());
        // Chance may leave no channel at all.
        let noise = self.noises.iter().sum::<f64>().min(0.99 * trace);
        sum.shifted(-noise / antennas).scaled(antennas / (trace - noise))
    }
}
