//! The paths behind an observation, under a spectrum over directions and a dictionary's columns.
//!
//! Paths fill few of the delays, so the filter works only in the subspace where the spectrum comes near the noise.

use qchest_core::{
    Result,
    internal::{Table, simd},
};

use crate::{Dictionary, Precision, Solver, Subspace};

/// What is found of one dictionary's paths.
pub struct Posterior {
    /// Each antenna's (N, C) mean.
    pub paths: Table,
    /// The (N, K) coordinates of the observation in the subspace, and those of the mean.
    pub seen: Table,
    /// See above.
    pub fitted: Table,
    /// Where the filter works.
    pub subspace: Subspace,
    /// The filter.
    pub solver: Solver,
    /// Each column's expected energy, and the part of it that the filter leaves out.
    energies: Vec<f32>,
    left_out: Vec<f32>,
}

impl Posterior {
    /// From the (N, C) inner `products` of the dictionary with rows in white `noise`, for (N, A) `directions` and an (A, C)
    /// `spectrum`.
    pub fn new(
        dictionary: &Dictionary,
        (products, noise): (&Table, f32),
        (directions, spectrum): (&Table, &[f32]),
        precision: Precision,
    ) -> Result<Self> {
        let by_direction = || spectrum.chunks_exact(dictionary.size());
        let (mut energies, mut snrs) =
            (vec![0.0; dictionary.size()], vec![0.0f64; dictionary.size()]);
        for (a, cells) in by_direction().enumerate() {
            let gain: f32 = (0..directions.rows()).map(|n| directions.row(n)[a].norm_sqr()).sum();
            simd::add_scaled(&mut energies, 1.0, cells);
            snrs.iter_mut()
                .zip(cells)
                .for_each(|(sum, cell)| *sum += f64::from(gain * cell).powi(2));
        }
        // Leaving out a faint dimension adds the square of its SNR to the error.
        let oversampling = directions.columns() as f64 / directions.rows() as f64;
        let snr = |squares: &f64| {
            ((oversampling * squares).sqrt() / f64::from(noise)).clamp(1e-30, 1e30) as f32
        };
        let subspace =
            Subspace::new(dictionary, &Vec::from_iter(snrs.iter().map(snr)), precision.least_snrs);

        let kept =
            by_direction().flat_map(|cells| subspace.columns().iter().map(|&column| cells[column]));
        let mut solver = Solver::new(directions, subspace.responses(), kept.collect(), noise)?;
        let seen = subspace.coordinates(products);
        let (fitted, paths) = solver.fit(&seen, precision);
        Ok(Self {
            paths: paths.spread(subspace.columns(), dictionary.size()),
            left_out: subspace.left_out(dictionary, &energies),
            seen,
            fitted,
            subspace,
            solver,
            energies,
        })
    }

    /// The paths' expected energy.
    pub fn energy(&self) -> f32 {
        simd::sum(&self.energies)
    }

    /// The error of the mean on the rows, over the noise's variance.
    pub fn freedom(&self) -> f32 {
        self.solver.freedom() + simd::sum(&self.left_out) / self.solver.noise()
    }

    /// The error energy of one stream on each subcarrier, summed over the antennas: the part that is owed to noise, and the part of
    /// which the pilots show nothing.
    pub fn errors(&self, dictionary: &Dictionary, stream: usize) -> Vec<[f32; 2]> {
        let (own, kept) = (dictionary.columns(stream), self.subspace.columns());
        let [first, end] =
            [own.start, own.end].map(|edge| kept.partition_point(|&column| column < edge));
        let places: Vec<usize> = kept[first..end].iter().map(|column| column - own.start).collect();
        let (gains, shares) = self.solver.errors(first..end);
        let [noisy, shown] = dictionary.atoms().summed_powers(&gains, &places, &shares);
        let [whole, faint] = [&self.energies, &self.left_out]
            .map(|all| dictionary.atoms().powers(&all[own.clone()]));
        // Rounding alone leaves a difference of 10⁻⁵.
        (0..whole.len())
            .map(|f| {
                [noisy[f] + faint[f], (whole[f] * (1.0 - 1e-5) - faint[f] - shown[f]).max(0.0)]
            })
            .collect()
    }
}
