//! The fast estimators against a plain dense one in double precision.

mod common;

use common::{STRUCTURES, channels, receiver};
use qchest_core::{
    Complex32, Complex64, Estimator, Matrix, Samples, Seed,
    internal::{linalg, widen},
};
use qchest_eval::Nmse;
use qchest_mixture::{Mixture, MixtureTrainer};
use qchest_quant::{Bussgang, EstimatorConfig, Method, Moments, Receiver};

/// Solves by Gaussian elimination. Returns the solution and ln det.
fn solve(matrix: &Matrix, right: &[Complex64]) -> (Vec<Complex64>, f64) {
    let (mut a, mut x, n) = (matrix.clone(), right.to_vec(), right.len());
    for k in 0..n {
        for i in (0..n).filter(|&i| i != k) {
            let factor = a[(i, k)] / a[(k, k)];
            (k..n).for_each(|j| a[(i, j)] = a[(i, j)] - factor * a[(k, j)]);
            x[i] = x[i] - factor * x[k];
        }
    }
    ((0..n).map(|i| x[i] / a[(i, i)]).collect(), (0..n).map(|i| a[(i, i)].re.ln()).sum())
}

/// The paper's `eq:BGMM`, term by term, and each estimate's error variance.
fn plain_estimates(
    mixture: &Mixture,
    receiver: &Receiver,
    moments: Moments,
    observations: &Samples,
) -> (Vec<Complex64>, Vec<f64>) {
    let (n, pilots) = (mixture.geometry().antennas(), receiver.pilots().symbols());
    let cross = |model: &Bussgang, c: &Matrix, i: usize| -> Vec<_> {
        (0..n * pilots.len()).map(|j| c[(j % n, i)] * pilots[j / n] * model.gains[j]).collect()
    };
    let inner = |a: &[Complex64], b: &[Complex64]| {
        a.iter().zip(b).map(|(a, b)| a.conj() * b).sum::<Complex64>()
    };
    let component = |c: Matrix| {
        let model = Bussgang::new(&c, receiver, moments).unwrap();
        let columns: Vec<_> = (0..n).map(|i| cross(&model, &c, i)).collect();
        let explained: f64 = columns
            .iter()
            .map(|column| inner(column, &solve(&model.covariance, column).0).re)
            .sum();
        (model.covariance, columns, (c.trace() - explained).max(0.0))
    };
    let components: Vec<_> = mixture.covariances().map(component).collect();
    let (mut estimates, mut variances) = (Vec::new(), Vec::new());
    for row in observations.rows() {
        let r: Vec<_> = row.iter().copied().map(widen).collect();
        let terms: Vec<(f64, Vec<Complex64>, f64)> = (components.iter().zip(mixture.weights()))
            .map(|((output, columns, error), weight)| {
                let (u, log_det) = solve(output, &r);
                (
                    weight.ln() - log_det - inner(&r, &u).re,
                    columns.iter().map(|column| inner(column, &u)).collect(),
                    *error,
                )
            })
            .collect();
        let top = terms.iter().map(|t| t.0).fold(f64::MIN, f64::max);
        let total: f64 = terms.iter().map(|t| (t.0 - top).exp()).sum();
        let share = |score: f64| (score - top).exp() / total;
        let mean: Vec<Complex64> =
            (0..n).map(|i| terms.iter().map(|t| t.1[i] * share(t.0)).sum()).collect();
        let energy: f64 = terms.iter().map(|t| share(t.0) * (t.2 + inner(&t.1, &t.1).re)).sum();
        variances.push((energy - inner(&mean, &mean).re) / n as f64);
        estimates.extend(mean);
    }
    (estimates, variances)
}

#[test]
fn every_structure_equals_the_dense_formula() {
    for array in ["12", "7", "3x4"] {
        let (train, test) = (channels(array, 1500, 0), channels(array, 27, 1));
        for structure in STRUCTURES {
            let trainer =
                MixtureTrainer::new(structure).components(5).geometry(array.parse().unwrap());
            let mixture = trainer.max_iterations(4).fit(&train).unwrap().mixture.without_probes();
            for (bits, pilots) in [("1", 1), ("1", 3), ("2", 1), ("3", 3), ("inf", 3)] {
                for moments in [Moments::Exact, Moments::Variance, Moments::Paper] {
                    let receiver = receiver(bits, 8.0, pilots, mixture.power());
                    let observations = receiver.observe(&test, Seed::new(2)).unwrap();
                    let config =
                        EstimatorConfig::default().with_moments(moments).with_skip_below(0.0);
                    let fast = mixture
                        .prepare(&receiver, config)
                        .unwrap()
                        .estimate_with_variance(&observations)
                        .unwrap();
                    let (plain, variances) =
                        plain_estimates(&mixture, &receiver, moments, &observations);
                    let errors = fast
                        .channels
                        .as_slice()
                        .iter()
                        .zip(&plain)
                        .map(|(&a, b)| (widen(a) - b).norm());
                    let gaps = fast
                        .variances
                        .iter()
                        .zip(&variances)
                        .map(|(&a, b)| (f64::from(a) - b).abs());
                    let worst = errors.chain(gaps).fold(0.0, f64::max);
                    assert!(
                        worst < 1e-3,
                        "{array} {structure:?} {bits} bits, {pilots} pilots, {moments:?}: {worst}"
                    );
                }
            }
        }
    }
}

#[test]
fn skipping_components_changes_next_to_nothing() {
    let mixture = MixtureTrainer::new(STRUCTURES[0])
        .components(20)
        .fit(&channels("16", 4000, 0))
        .unwrap()
        .mixture;
    for snr_db in [-10.0, 0.0, 10.0] {
        let receiver = receiver("2", snr_db, 1, mixture.power());
        let observations = receiver.observe(&channels("16", 1000, 1), Seed::new(2)).unwrap();
        let estimate = |below| {
            let config = EstimatorConfig::default().with_skip_below(below);
            mixture.prepare(&receiver, config).unwrap().estimate(&observations).unwrap()
        };
        // A threshold of zero would switch off the subspaces too, which have a test of their own.
        let [all, few] = [1e-30, EstimatorConfig::default().skip_below].map(estimate);
        assert!(Nmse::new(&all, &few).unwrap().db < -60.0, "{snr_db} dB");
        if snr_db >= 0.0 {
            assert!(Nmse::new(&estimate(0.0), &few).unwrap().db < -60.0, "{snr_db} dB");
        }
    }
}

/// The screen serves from 0 dB up, and the subspaces below. Both need a mixture of some size.
#[test]
fn the_screen_and_the_subspaces_stay_near_the_whole_sum() {
    for (array, structure, pilots) in
        [("60", STRUCTURES[0], 1), ("64", STRUCTURES[1], 1), ("4x10", STRUCTURES[0], 2)]
    {
        let trainer = MixtureTrainer::new(structure)
            .components(56)
            .geometry(array.parse().unwrap())
            .max_iterations(3);
        let (mixture, test) =
            (trainer.fit(&channels(array, 20_000, 0)).unwrap().mixture, channels(array, 1500, 1));
        for (bits, snr_db) in [("2", -10.0), ("1", 10.0), ("3", 20.0)] {
            let receiver = receiver(bits, snr_db, pilots, mixture.power());
            let observations = receiver.observe(&test, Seed::new(2)).unwrap();
            let [all, few] = [0.0, 1e-4].map(|below| {
                let estimator = mixture
                    .prepare(&receiver, EstimatorConfig::default().with_skip_below(below))
                    .unwrap();
                estimator.estimate_with_variance(&observations).unwrap()
            });
            let apart = Nmse::new(&all.channels, &few.channels).unwrap().db
                - Nmse::new(&test, &all.channels).unwrap().db;
            let reported = few.variances.iter().sum::<f32>() / all.variances.iter().sum::<f32>();
            // An error of −23.4 dB of another adds 0.02 dB to it.
            assert!(
                apart < -23.4 && (reported - 1.0).abs() < 0.02,
                "{array}, {bits} bit(s), {snr_db} dB: {apart}, {reported}"
            );
        }
    }
}

/// Three antennas' signs have 64 patterns, so the true conditional mean of each can be counted out.
#[test]
fn refinement_finds_the_conditional_mean_under_the_mixture() {
    let covariance = |turn: f64, power: f64| {
        linalg::hermitian(3, |i, j| {
            Complex64::from_polar(power * 0.9f64.powi((i - j) as i32), turn * (i - j) as f64)
        })
    };
    let mixture = Mixture::from_covariances(
        &[0.5, 0.3, 0.2],
        &[covariance(0.2, 0.3), covariance(0.9, 2.0), covariance(-1.5, 1.0)],
    )
    .unwrap();
    let (test, _) = mixture.sample(300_000, Seed::new(0)).unwrap();
    let receiver = receiver("1", 10.0, 1, mixture.power());
    let observations = receiver.observe(&test, Seed::new(1)).unwrap();
    let pattern = |r: &[Complex32]| {
        r.iter().fold(0, |code, r| 4 * code + usize::from(r.re > 0.0) + 2 * usize::from(r.im > 0.0))
    };
    let mut sums = [([Complex32::ZERO; 3], 0.0); 64];
    for (r, h) in observations.rows().zip(test.rows()) {
        let (sum, count) = &mut sums[pattern(r)];
        sum.iter_mut().zip(h).for_each(|(sum, h)| *sum += h);
        *count += 1.0;
    }
    let some = observations.select(|row| row < 2000);
    let exact = Samples::new(
        some.rows().flat_map(|r| sums[pattern(r)].0.map(|sum| sum / sums[pattern(r)].1)).collect(),
        3,
    )
    .unwrap();
    let distance = |method: Method, skip_below: f64| {
        let config = EstimatorConfig::default().with_method(method).with_skip_below(skip_below);
        Nmse::new(&exact, &mixture.prepare(&receiver, config).unwrap().estimate(&some).unwrap())
            .unwrap()
            .db
    };
    let (linear, refined) =
        (distance(Method::Bussgang, 0.0), [0.0, 1e-4].map(|below| distance(Method::Ep, below)));
    assert!(
        refined.iter().all(|&refined| refined < -33.0 && refined < linear - 8.0),
        "{refined:?} against {linear}"
    );
}
