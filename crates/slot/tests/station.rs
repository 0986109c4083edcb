//! The OFDM operator against plain sums and dense matrices.

use std::{f64::consts::TAU, sync::Arc};

use qchest_core::{
    Complex64, Matrix, Samples, Seed,
    internal::{
        linalg::{self, Cholesky},
        narrow, random, widen,
    },
};
use qchest_quant::{Bits, EstimatorConfig, Method};
use qchest_slot::internal::{GridEstimates, GridEstimator, GridPriors};
use qchest_uplink::{Conditions, PilotGrid, Uplink};
use qchest_wideband::{Delays, Kronecker};

const ANTENNAS: usize = 2;
const ROWS: usize = 300;

/// Gaussian channels on a grid, with their whole covariance.
struct Case {
    grid: PilotGrid,
    prior: Arc<Kronecker>,
    /// Over users, snapshots, subcarriers and antennas.
    covariance: Matrix,
    channels: Samples,
}

/// Random phases wherever `has_pilot(user, symbol, subcarrier)`.
fn grid(shape: [usize; 3], has_pilot: impl Fn(usize, usize, usize) -> bool) -> PilotGrid {
    let [users, symbols, subcarriers] = shape;
    let mut rng = random::rng(Seed::new(3));
    let pilot = |at: usize| {
        let is_sent =
            has_pilot(at / subcarriers / symbols, at / subcarriers % symbols, at % subcarriers);
        narrow(Complex64::cis(9.0 * random::normal(&mut rng))) * f32::from(is_sent)
    };
    PilotGrid::new(shape, (0..users * symbols * subcarriers).map(pilot).collect()).unwrap()
}

impl Case {
    fn new(grid: PilotGrid) -> Self {
        let (subcarriers, snapshots) = (grid.subcarriers(), grid.snapshots());
        let decay = |d: usize| 0.7f64.powf(8.0 * d as f64 / (subcarriers / 2).max(8) as f64);
        let profile: Vec<f64> = (0..(subcarriers / 2).max(8)).map(decay).collect();
        let total: f64 = profile.iter().sum();
        let delays =
            Delays::new(subcarriers, 1, -1, profile.iter().map(|power| power / total).collect())
                .unwrap();
        let spatial =
            linalg::hermitian(
                ANTENNAS,
                |i, j| if i == j { 1.0.into() } else { Complex64::new(0.3, 0.6) },
            );
        let place = |at: usize| {
            let element = at / ANTENNAS;
            (
                element / subcarriers / snapshots,
                element / subcarriers % snapshots,
                element % subcarriers,
                at % ANTENNAS,
            )
        };
        let size = grid.users() * snapshots * subcarriers * ANTENNAS;
        let covariance = linalg::hermitian(size, |i, j| {
            let ((u, s, f, n), (v, t, g, m)) = (place(i), place(j));
            let path = |(d, power): (usize, &f64)| {
                Complex64::cis(
                    -TAU * (f as f64 - g as f64) * (d as f64 - 1.0) / (2 * subcarriers) as f64,
                ) * power
            };
            let in_time = libm::j0(TAU * grid.doppler().unwrap_or(0.0) * s.abs_diff(t) as f64);
            delays.profile().iter().enumerate().map(path).sum::<Complex64>()
                * spatial[(n, m)]
                * in_time
                * f64::from(u == v)
        });
        let mut rng = random::rng(Seed::new(0));
        let white = Matrix::from_fn(size, ROWS, |_, _| random::complex_normal(&mut rng));
        let drawn =
            linalg::product(&linalg::Eigen::new(&covariance).unwrap().factor(size, 0.0), &white);
        let channels = Samples::new(
            (0..ROWS * size).map(|at| narrow(drawn[(at % size, at / size)])).collect(),
            size,
        )
        .unwrap();
        Self {
            grid,
            prior: Arc::new(Kronecker::new(delays, spatial, 1.0).unwrap()),
            covariance,
            channels,
        }
    }

    /// From the channels to the samples in time: each is a sum over the subcarriers, with the middle one at zero.
    fn operator(&self) -> Matrix {
        let (symbols, snapshots, subcarriers) =
            (self.grid.symbols(), self.grid.snapshots(), self.grid.subcarriers());
        Matrix::from_fn(symbols * subcarriers * ANTENNAS, self.channels.width(), |i, j| {
            let (s, time) = (i / ANTENNAS / subcarriers, i / ANTENNAS % subcarriers);
            let (stream, f) = (j / ANTENNAS / subcarriers, j / ANTENNAS % subcarriers);
            let pilot = self.grid.pilots()[(stream / snapshots * symbols + s) * subcarriers + f];
            let turns = (f as f64 - (subcarriers / 2) as f64) * time as f64 / subcarriers as f64;
            let is_own = i % ANTENNAS == j % ANTENNAS && stream % snapshots == s % snapshots;
            widen(pilot) * Complex64::cis(TAU * turns) * f64::from(is_own)
                / (subcarriers as f64).sqrt()
        })
    }

    fn run(&self, (bits, snr_db): (&str, f64), method: Method) -> (Samples, GridEstimates) {
        let bits: Bits = bits.parse().unwrap();
        let uplink = Uplink::at_snr(bits, snr_db, self.grid.mean_powers().unwrap(), 1.0).unwrap();
        let (channels, alike) = ((&self.channels.view(), 0), Conditions::default());
        let observations = uplink.through(&self.grid, channels, alike, Some(Seed::new(1))).unwrap();
        let config = EstimatorConfig::default().with_method(method);
        let priors = GridPriors { site: Some(self.prior.clone()), ..GridPriors::default() };
        let estimator =
            GridEstimator::new(&uplink, &self.grid, priors, (ANTENNAS, 1.0), config).unwrap();
        let found = estimator.estimate(&observations.view(), alike, &()).unwrap();
        (observations, found)
    }

    /// The mean squared error, and the mean reported variance over it in dB.
    fn score(&self, found: &GridEstimates) -> (f64, f64) {
        let error = distance(&found.channels, &self.channels);
        let reported = found.variances.iter().map(|&v| f64::from(v)).sum::<f64>()
            / found.variances.len() as f64;
        (error, 10.0 * (reported / error).log10())
    }
}

fn distance(a: &Samples, b: &Samples) -> f64 {
    a.as_slice().iter().zip(b.as_slice()).map(|(a, b)| widen(a - b).norm_sqr()).sum::<f64>()
        / a.as_slice().len() as f64
}

/// Each row, times the matrix.
fn applied(matrix: &Matrix, rows: &Samples) -> Samples {
    let product = linalg::product(
        matrix,
        &Matrix::from_fn(rows.width(), rows.len(), |i, t| {
            widen(rows.as_slice()[t * rows.width() + i])
        }),
    );
    let width = matrix.rows();
    Samples::new(
        (0..rows.len() * width).map(|at| narrow(product[(at % width, at / width)])).collect(),
        width,
    )
    .unwrap()
}

fn grids() -> [(&'static str, PilotGrid); 6] {
    [
        ("a full symbol of odd length", PilotGrid::zadoff_chu(1, 15).unwrap()),
        (
            "combs with guard and DC carriers",
            grid([2, 1, 32], |u, _, f| f % 2 == u && (2..29).contains(&f) && f != 16),
        ),
        ("a comb that aliases", grid([1, 1, 16], |_, _, f| f % 8 == 3)),
        ("users on the same elements", grid([3, 2, 16], |_, _, _| true)),
        (
            "staggered pilots of moving users",
            grid([2, 5, 12], |u, s, f| s % 3 == 1 && (f + s) % 2 == u).moving(0.04).unwrap(),
        ),
        (
            "one pilot symbol of a moving user",
            grid([1, 4, 12], |_, s, _| s == 1).moving(0.05).unwrap(),
        ),
    ]
}

#[test]
fn observations_are_the_plain_sums() {
    for (name, grid) in grids() {
        let case = Case::new(grid);
        let observations = case.run(("inf", 70.0), Method::Bussgang).0;
        assert!(
            distance(&observations, &applied(&case.operator(), &case.channels)) < 2e-7,
            "{name}"
        );
    }
}

#[test]
fn without_a_quantizer_it_is_the_dense_linear_estimator() {
    for (name, grid) in grids() {
        let case = Case::new(grid);
        let (observations, found) = case.run(("inf", 10.0), Method::Bussgang);
        let operator = case.operator();
        let cross = linalg::product(&operator, &case.covariance);
        let output = linalg::product(&cross, &linalg::adjoint(&operator)).shifted(0.1);
        let filter = linalg::adjoint(&Cholesky::new(&output).unwrap().solve(&cross));
        let (error, gap_db) = case.score(&found);
        let apart = distance(&found.channels, &applied(&filter, &observations)) / error;
        assert!(
            apart < 0.005 && gap_db.abs() < 0.5,
            "{name}: {apart} of the error apart, variances {gap_db} dB off"
        );
    }
}

#[test]
fn the_loop_gains_on_its_first_pass_and_data_counts_as_interference() {
    let comb = grid([1, 2, 128], |_, _, f| f % 2 == 0);
    let data = (0..=255u8).map(|f| f32::from(f % 2)).collect();
    let mut errors = Vec::new();
    for grid in [comb.clone(), comb.with_data(data).unwrap()] {
        let case = Case::new(grid);
        for method in [Method::Bussgang, Method::Ep] {
            let (error, gap_db) = case.score(&case.run(("2", 20.0), method).1);
            assert!(gap_db.abs() < 1.5, "{method}: variances {gap_db} dB off");
            errors.push(error);
        }
    }
    let [first, whole, first_with_data, whole_with_data] = errors[..] else { panic!() };
    assert!(
        whole < 0.6 * first
            && first_with_data > 1.2 * first
            && whole_with_data < 1.02 * first_with_data,
        "{errors:?}"
    );
}
