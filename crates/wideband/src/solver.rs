//! The Wiener filter of a spectrum over directions and delays, by conjugate gradients.
//!
//! An (N, K) observation is X = S·G·Eᵀ + white noise of variance v. S and E are the responses to directions
//! and delays, and the (A, C) paths G are independent with the energies γ. Their covariance C is never formed.
//! The work is done in the eigenbases of its two marginals, where its diagonal is a good preconditioner.

use std::ops::Range;

use qchest_core::{
    Result,
    internal::{Factor, Lhs, Product, Table, eigenbasis, padded, simd},
};

/// Below this share of the whole energy, single precision cannot tell noise from none.
const LEAST_NOISE: f32 = 1e-10;

/// When conjugate gradients stop, and what is too faint for them.
#[derive(Debug, Clone, Copy)]
pub struct Precision {
    /// What is left to gain, as a share of the estimate's error.
    tolerance: f32,
    most_steps: usize,
    /// A delay or a dimension with a lower SNR is left out.
    pub(crate) least_snr: f32,
}

impl Precision {
    /// It costs about 0.02 dB on simulated slots, and up to 0.1 dB under ripple, whose faint tails a network understates.
    pub const USUAL: Self = Self { tolerance: 3e-3, most_steps: 60, least_snr: 0.1 };
    /// For training.
    pub const ROUGH: Self = Self { tolerance: 1e-2, most_steps: 30, ..Self::FULL };
    /// With no shortcut.
    pub const FULL: Self = Self { tolerance: 1e-6, most_steps: 300, least_snr: 0.0 };

    /// The same, with nothing left out for being faint.
    pub fn with_all_delays(self) -> Self {
        Self { least_snr: Self::FULL.least_snr, ..self }
    }
}

/// The filter of one spectrum. Its own coordinates are those in the marginals' eigenbases.
pub struct Solver {
    spectrum: Vec<f32>,
    noise: f32,
    /// The eigenvectors over the antennas and over the K dimensions.
    bases: [Table; 2],
    /// Sᴴ and S, and Eᵀ and the conjugate of E, in those bases.
    directions: [Table; 2],
    delays: [Factor; 2],
    /// E, with each delay's column times its energy.
    weighted_delays: Table,
    delay_energies: Vec<f32>,
    /// The (N, K) diagonal of C.
    diagonal: Vec<f32>,
    /// Scratch memory: (N, C) and (A, C), each also as a factor.
    by_antenna: (Table, Factor),
    by_direction: (Table, Factor),
}

impl Solver {
    /// For (N, A) `directions`, (K, C) `delays` and an (A, C) `spectrum`.
    pub fn new(directions: &Table, delays: &Table, spectrum: Vec<f32>, noise: f32) -> Result<Self> {
        let columns = delays.columns();
        let direction_energies: Vec<f32> = spectrum.chunks_exact(columns).map(simd::sum).collect();
        let mut delay_energies = vec![0.0; columns];
        spectrum
            .chunks_exact(columns)
            .for_each(|row| simd::add_scaled(&mut delay_energies, 1.0, row));
        let (over_antennas, directions) = diagonalised(directions, &direction_energies)?;
        let (over_dimensions, delays) = diagonalised(delays, &delay_energies)?;

        let transposed = delays.transposed();
        let by_antenna = real_product(&directions.powers(), &spectrum, columns);
        let diagonal = real_product(&by_antenna, &transposed.powers(), delays.rows());
        let mut weighted = delays.clone();
        weighted.weigh(&delay_energies);
        let scratch = |rows| {
            let table = Table::zeros(rows, columns);
            let factor = table.factor();
            (table, factor)
        };
        Ok(Self {
            noise: noise.max(LEAST_NOISE * simd::sum(&delay_energies)),
            spectrum,
            bases: [over_antennas, over_dimensions],
            by_antenna: scratch(directions.rows()),
            by_direction: scratch(directions.columns()),
            directions: [directions.adjoint(), directions],
            delays: [transposed.factor(), delays.conjugated().factor()],
            weighted_delays: weighted,
            delay_energies,
            diagonal,
        })
    }

    /// v, as it is used.
    pub fn noise(&self) -> f32 {
        self.noise
    }

    /// About tr C(C + vI)⁻¹: the error of the posterior mean is v times that.
    pub fn freedom(&self) -> f32 {
        simd::run(
            #[inline(always)]
            || {
                simd::sum_pairs(&self.diagonal, &self.diagonal, |energy, _| {
                    energy / (energy + self.noise)
                })
            },
        )
    }

    /// Takes (N, K) coordinates in the dictionary to its own.
    pub fn rotated(&self, x: &Table) -> Table {
        self.bases[0]
            .adjoint()
            .times(&x.times(&self.bases[1].clone().conjugated().factor()).factor())
    }

    /// An (N, N) map over the antennas, for input in its own coordinates.
    pub fn behind(&self, map: &Table) -> Table {
        map.times(&self.bases[0].factor())
    }

    /// The (A, C) products of all paths' responses with `x`, which is in its own coordinates.
    pub fn correlate(&mut self, x: &Table) -> &Table {
        let (table, factor) = &mut self.by_antenna;
        table.set_product(x, &self.delays[1]);
        factor.set(table);
        self.by_direction.0.set_product(&self.directions[0], factor);
        &self.by_direction.0
    }

    /// out ← (C + vI)·x. The (N, C) paths that make up C·x stay in `by_antenna`.
    fn apply(&mut self, x: &Table, out: &mut Table) {
        self.correlate(x);
        let (table, factor) = &mut self.by_direction;
        table.weigh(&self.spectrum);
        factor.set(table);
        self.by_antenna.0.set_product(&self.directions[1], factor);
        out.set_product(&self.by_antenna.0, &self.delays[0]);
        out.combine(1.0, self.noise, x);
    }

    /// (C + vI)⁻¹x, in its own coordinates. The precision is relative to an error of `size` times v.
    pub fn solve(&mut self, x: &Table, precision: Precision, size: f32) -> Table {
        let inverse: Vec<f32> =
            self.diagonal.iter().map(|energy| (energy + self.noise).recip()).collect();
        let enough = precision.tolerance * size;
        let mut solution = Table::zeros(x.rows(), x.columns());
        let (mut direction, mut work, mut residual) =
            (solution.clone(), solution.clone(), x.clone());
        let mut before = f32::INFINITY;
        for _ in 0..precision.most_steps {
            work.clone_from(&residual);
            work.weigh(&inverse);
            let left = work.dot(&residual);
            if left <= enough {
                break;
            }
            direction.combine(left / before, 1.0, &work);
            self.apply(&direction, &mut work);
            let step = left / direction.dot(&work);
            if !(step > 0.0 && step.is_finite()) {
                break;
            }
            solution.combine(1.0, step, &direction);
            residual.combine(1.0, -step, &work);
            before = left;
        }
        solution
    }

    /// The posterior mean, given (N, K) coordinates in the dictionary: its own such coordinates, and each antenna's (N, C) paths.
    pub(crate) fn fit(&mut self, x: &Table, precision: Precision) -> (Table, Table) {
        let mut x = self.rotated(x);
        let solution = self.solve(&x, precision, self.freedom());
        // x − v·u converges far sooner than C·u, but says nothing of other subcarriers. So the gap between the
        // two is spread over the delays, in proportion to their energies.
        let mut gap = x.clone();
        self.apply(&solution, &mut gap);
        gap.combine(-1.0, 1.0, &x);
        let floor = 0.1 * self.noise * x.rows() as f32;
        gap.weigh(
            &self.marginal().iter().map(|energy| (energy + floor).recip()).collect::<Vec<_>>(),
        );
        let mut paths = gap.times(&self.delays[1]);
        paths.weigh(&self.delay_energies);
        paths.combine(1.0, 1.0, &self.by_antenna.0);

        x.combine(1.0, -self.noise, &solution);
        let coordinates = x.times(&self.bases[1].transposed().factor());
        (self.bases[0].times(&coordinates.factor()), self.bases[0].times(&paths.factor()))
    }

    /// The energy in each of the K dimensions.
    fn marginal(&self) -> Vec<f32> {
        let mut sums = vec![0.0; self.bases[1].rows()];
        self.diagonal
            .chunks_exact(self.bases[1].rows())
            .for_each(|row| simd::add_scaled(&mut sums, 1.0, row));
        sums
    }

    /// How the error is shared among the antennas once an (N, N) `colouring` is applied, relative to its mean before.
    pub fn error_by_antenna(&self, colouring: &Table) -> Vec<f32> {
        let error =
            |row: &[f32]| row.iter().map(|energy| energy / (energy + self.noise)).sum::<f32>();
        let errors: Vec<f32> =
            self.diagonal.chunks_exact(self.bases[1].rows()).map(error).collect();
        let mean = (simd::sum(&errors) / errors.len() as f32).max(f32::MIN_POSITIVE);
        let shares = self.behind(colouring).powers();
        shares.chunks_exact(errors.len()).map(|shares| simd::dot(shares, &errors) / mean).collect()
    }

    /// The covariance of some delays with each of the K dimensions, over that one's deviation, as (K, delays). With it comes the
    /// share of each dimension's energy that noise leaves as an error.
    pub(crate) fn errors(&self, delays: Range<usize>) -> (Table, Vec<f32>) {
        let marginal = self.marginal();
        let mut noisy = vec![0.0; marginal.len()];
        for row in self.diagonal.chunks_exact(marginal.len()) {
            noisy
                .iter_mut()
                .zip(row)
                .for_each(|(sum, energy)| *sum += energy / (energy + self.noise) * self.noise);
        }
        noisy
            .iter_mut()
            .zip(&marginal)
            .for_each(|(sum, energy)| *sum /= energy.max(f32::MIN_POSITIVE));
        let mut gains = self.weighted_delays.part(delays).conjugated();
        for (k, energy) in marginal.iter().enumerate() {
            let scale = energy.max(f32::MIN_POSITIVE).sqrt().recip();
            gains.row_mut(k).iter_mut().for_each(|gain| *gain *= scale);
        }
        (gains, noisy)
    }
}

/// The eigenvectors of R·diag(energies)·Rᴴ, and the responses R in that basis.
fn diagonalised(responses: &Table, energies: &[f32]) -> Result<(Table, Table)> {
    let mut weighted = responses.clone();
    weighted.weigh(energies);
    let basis = eigenbasis(weighted.times(&responses.adjoint().factor()))?;
    Ok((basis.adjoint(), basis.times(&responses.factor())))
}

/// The product of two row-major matrices, the second of so many columns.
fn real_product(left: &[f32], right: &[f32], columns: usize) -> Vec<f32> {
    let (depth, stride) = (right.len() / columns, padded(columns));
    let mut wide = vec![0.0; depth * stride];
    wide.chunks_exact_mut(stride)
        .zip(right.chunks_exact(columns))
        .for_each(|(to, from)| to[..columns].copy_from_slice(from));
    let rows = left.len() / depth;
    let mut product = vec![0.0; rows * stride];
    Product { rows, columns: stride, depth, lhs: Lhs::Rows(left, depth), rhs: (&wide, stride) }
        .add_to(&mut product, stride);
    product.chunks_exact(stride).flat_map(|row| &row[..columns]).copied().collect()
}
