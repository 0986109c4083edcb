//! The paths behind an observation, under a spectrum over directions and a dictionary's columns.
//!
//! Paths fill few of the delays, so the filter works only in the subspace where the spectrum comes near the noise.

use qchest_core::{
    Result,
    internal::{Table, check, simd},
};

use crate::{Dictionary, Precision, Solver, Subspace};

/// The columns that are left out may add about this share to the error, which is 0.04 dB.
const MOST_FAINT_SHARE: f32 = 0.01;

/// What is found of one dictionary's paths.
pub struct Posterior {
    /// Each antenna's (N, C) mean.
    pub paths: Table,
    /// The (N, K) coordinates of the observation in the subspace.
    pub seen: Table,
    /// Those of the mean.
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
    /// From the (N, C) inner `products` of the dictionary with rows in white `noise`, for (N, A) `directions` of any norms and
    /// an (A, C) `spectrum`.
    pub fn new(
        dictionary: &Dictionary,
        (products, noise): (&Table, f32),
        (directions, spectrum): (&Table, &[f32]),
        precision: Precision,
    ) -> Result<Self> {
        // The solver's directions have a norm of one, so their gains go into the spectrum.
        let gain = |a: usize| directions.column(a).map(|x| x.norm_sqr()).sum();
        let gains: Vec<f32> = (0..directions.columns()).map(gain).collect();
        let by_direction = || spectrum.chunks_exact(dictionary.size()).zip(&gains);
        let mut directions = directions.clone();
        directions.weigh(&Vec::from_iter(
            gains.iter().map(|gain| gain.max(f32::MIN_POSITIVE).sqrt().recip()),
        ));
        let (mut energies, mut snrs) =
            (vec![0.0; dictionary.size()], vec![0.0f64; dictionary.size()]);
        for (cells, &gain) in by_direction() {
            simd::add_scaled(&mut energies, gain, cells);
            snrs.iter_mut()
                .zip(cells)
                .for_each(|(sum, cell)| *sum += f64::from(gain * cell).powi(2));
        }
        if !(noise.is_finite() && snrs.iter().all(|squares| squares.is_finite())) {
            return Err(check::overflow());
        }
        // Leaving out a faint dimension adds the square of its SNR to the error.
        let oversampling = directions.columns() as f64 / directions.rows() as f64;
        let snr = |squares: &f64| {
            ((oversampling * squares).sqrt() / f64::from(noise.max(f32::MIN_POSITIVE)))
                .clamp(1e-30, 1e30) as f32
        };
        let snrs: Vec<f32> = snrs.iter().map(snr).collect();
        let freedom = simd::sum_pairs(spectrum, spectrum, |cell, _| cell / (cell + noise))
            / (2.0 * oversampling as f32);
        let subspace = Subspace::new(dictionary, &snrs, least_snr(&snrs, freedom, precision));

        let kept = by_direction().flat_map(|(cells, gain)| {
            subspace.columns().iter().map(move |&column| gain * cells[column])
        });
        let mut solver = Solver::new(&directions, subspace.responses(), kept.collect(), noise)?;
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

/// That of the subspace, for columns of these `snrs` and an error of about `freedom` times the noise. It falls where many faint
/// columns add up, as in a dense channel at a low SNR.
fn least_snr(snrs: &[f32], freedom: f32, precision: Precision) -> f32 {
    let loss =
        |bound: f32| snrs.iter().filter(|&&snr| snr < bound).map(|snr| snr * snr).sum::<f32>();
    std::iter::successors(Some(precision.least_snr), |bound| Some(0.5 * bound))
        .find(|&bound| bound == 0.0 || loss(bound) <= MOST_FAINT_SHARE * freedom)
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use qchest_core::{
        Complex32, Complex64, Matrix, Seed,
        internal::{linalg, narrow, random, widen},
    };

    use super::*;
    use crate::{Atoms, array::directions};

    const LENGTH: usize = 41;
    const WIDTH: usize = 42;
    const COUNT: usize = 18;

    fn response(f: usize, d: usize) -> Complex64 {
        Complex64::cis(-PI * (f * d) as f64 / WIDTH as f64)
    }

    /// Two streams share irregular pilots on part of the band. A few cells are strong, and most are far below the noise.
    #[test]
    fn it_equals_the_dense_wiener_filter() {
        let mut rng = random::rng(Seed::new(0));
        let (mut directions, noise) = (directions("2x2".parse().unwrap()), 0.05);
        // As a site's have behind a whitening.
        directions.weigh(&Vec::from_iter((0..16).map(|a| [1.0, 1.6, 1.3][a % 3])));
        let subcarriers = Vec::from_iter((3..LENGTH).filter(|f| f % 5 != 1));
        let (antennas, rows, columns) = (directions.rows(), subcarriers.len(), 2 * COUNT);
        let scale = (rows as f32).sqrt().recip();
        let weights = [(); 2].map(|()| {
            Vec::from_iter(
                (0..rows).map(|_| Complex32::cis(9.0 * random::normal(&mut rng) as f32) * scale),
            )
        });
        let mut energy = |cell: usize| {
            (2.0 * random::normal(&mut rng) + if cell % COUNT % 7 < 2 { -2.0 } else { -13.0 }).exp()
                as f32
        };
        let spectrum: Vec<f32> = (0..directions.columns() * columns).map(&mut energy).collect();

        // From independent gains of a power of one to the rows, and to the first stream's channel.
        let of_cell = |n: usize, cell: usize| {
            widen(directions.row(n)[cell / columns]) * f64::from(spectrum[cell]).sqrt()
        };
        let to_rows = Matrix::from_fn(antennas * rows, spectrum.len(), |i, cell| {
            of_cell(i / rows, cell)
                * widen(weights[cell % columns / COUNT][i % rows])
                * response(subcarriers[i % rows], cell % COUNT)
        });
        let to_channel = Matrix::from_fn(antennas * LENGTH, spectrum.len(), |i, cell| {
            of_cell(i / LENGTH, cell)
                * response(i % LENGTH, cell % COUNT)
                * f64::from(cell % columns < COUNT)
        });
        let mut observed = linalg::product(
            &to_rows,
            &Matrix::from_fn(spectrum.len(), 1, |_, _| random::complex_normal(&mut rng)),
        );
        observed
            .as_mut_slice()
            .iter_mut()
            .for_each(|x| *x += random::complex_normal(&mut rng) * f64::sqrt(noise));
        let covariance = linalg::Cholesky::new(
            &linalg::product(&to_rows, &linalg::adjoint(&to_rows)).shifted(noise),
        )
        .unwrap();
        let cross = linalg::product(&to_channel, &linalg::adjoint(&to_rows));
        let mean = linalg::product(&cross, &covariance.solve(&observed));
        let mut errors = linalg::product(&to_channel, &linalg::adjoint(&to_channel));
        linalg::add_scaled(
            &mut errors,
            -1.0,
            &linalg::product(&cross, &covariance.solve(&linalg::adjoint(&cross))),
        );

        let modes = Table::from_fn(LENGTH, COUNT, |f, d| narrow(response(f, d)));
        for atoms in [Atoms::Delays { length: LENGTH, width: WIDTH }, Atoms::Modes(modes)] {
            let dictionary =
                Dictionary::new(atoms, &subcarriers, weights.iter().map(|own| (COUNT, &own[..])));
            let products = dictionary.correlate(&Table::from_fn(antennas, rows, |n, m| {
                narrow(observed[(n * rows + m, 0)])
            }));
            let mut dimensions = Vec::new();
            for (precision, share) in [(Precision::FULL, 1e-4), (Precision::USUAL, 0.01)] {
                let found = Posterior::new(
                    &dictionary,
                    (&products, noise as f32),
                    (&directions, &spectrum),
                    precision,
                )
                .unwrap();
                let mut gap = dictionary.atoms().along_band(&found.paths.part(0..COUNT));
                gap.combine(
                    1.0,
                    -1.0,
                    &Table::from_fn(antennas, LENGTH, |n, f| narrow(mean[(n * LENGTH + f, 0)])),
                );
                let excess = f64::from(gap.dot(&gap)) / errors.trace();
                assert!(excess < share, "{excess}");
                // The diagonal overstates the error a little.
                for (f, [noisy, hidden]) in found.errors(&dictionary, 0).into_iter().enumerate() {
                    let exact: f64 =
                        (0..antennas).map(|n| errors[(n * LENGTH + f, n * LENGTH + f)].re).sum();
                    let ratio = f64::from(noisy + hidden) / exact;
                    assert!((0.9..1.3).contains(&ratio), "{f}: {ratio}");
                }
                dimensions.push(found.seen.columns());
            }
            assert!(3 * dimensions[1] < 2 * dimensions[0], "{dimensions:?}");
        }
    }
}
