//! The fast estimators against a plain dense one in double precision.

mod common;

use common::{STRUCTURES, channels, receiver};
use qchest_core::{Complex64, Estimator, Matrix, Samples, Seed};
use qchest_eval::Nmse;
use qchest_mixture::{Mixture, MixtureTrainer};
use qchest_quant::{Bussgang, EstimatorConfig, Moments, Receiver};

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

/// The paper's `eq:BGMM`, term by term.
fn plain_estimates(
    mixture: &Mixture,
    receiver: &Receiver,
    moments: Moments,
    observations: &Samples,
) -> Vec<Complex64> {
    let (n, pilots) = (mixture.geometry().antennas(), receiver.pilots().symbols());
    let components: Vec<_> =
        mixture.covariances().map(|c| (Bussgang::new(&c, receiver, moments).unwrap(), c)).collect();
    let estimate = |row: &[qchest_core::Complex32]| {
        let r: Vec<_> = row.iter().map(|x| Complex64::new(x.re.into(), x.im.into())).collect();
        let terms: Vec<(f64, Vec<Complex64>)> = (components.iter().zip(mixture.weights()))
            .map(|((model, c), weight)| {
                let (u, log_det) = solve(&model.covariance, &r);
                let form: f64 = r.iter().zip(&u).map(|(r, u)| (r.conj() * u).re).sum();
                let entry = |i| {
                    (0..r.len())
                        .map(|j| c[(i, j % n)] * pilots[j / n].conj() * model.gains[j] * u[j])
                        .sum()
                };
                (weight.ln() - log_det - form, (0..n).map(entry).collect())
            })
            .collect();
        let top = terms.iter().map(|t| t.0).fold(f64::MIN, f64::max);
        let total: f64 = terms.iter().map(|t| (t.0 - top).exp()).sum();
        (0..n)
            .map(|i| terms.iter().map(|t| t.1[i] * (t.0 - top).exp() / total).sum())
            .collect::<Vec<Complex64>>()
    };
    observations.rows().flat_map(estimate).collect()
}

#[test]
fn every_structure_equals_the_dense_formula() {
    for array in ["12", "7", "3x4"] {
        let (train, test) = (channels(array, 1500, 0), channels(array, 27, 1));
        for structure in STRUCTURES {
            let trainer =
                MixtureTrainer::new(structure).components(5).geometry(array.parse().unwrap());
            let mixture = trainer.max_iterations(4).fit(&train).unwrap().mixture;
            for (bits, pilots) in [("1", 1), ("1", 3), ("2", 1), ("3", 3), ("inf", 3)] {
                for moments in [Moments::Exact, Moments::Variance, Moments::Paper] {
                    let receiver = receiver(bits, 8.0, pilots, mixture.power());
                    let observations = receiver.observe(&test, Seed::new(2)).unwrap();
                    let config =
                        EstimatorConfig::default().with_moments(moments).with_skip_below(0.0);
                    let fast = mixture
                        .prepare(&receiver, config)
                        .unwrap()
                        .estimate(&observations)
                        .unwrap();
                    let plain = plain_estimates(&mixture, &receiver, moments, &observations);
                    let errors = fast
                        .as_slice()
                        .iter()
                        .zip(&plain)
                        .map(|(a, b)| (Complex64::new(a.re.into(), a.im.into()) - b).norm());
                    let worst = errors.fold(0.0, f64::max);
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
    for snr_db in [-10.0, 10.0] {
        let receiver = receiver("2", snr_db, 1, mixture.power());
        let observations = receiver.observe(&channels("16", 1000, 1), Seed::new(2)).unwrap();
        let [all, few] = [0.0, EstimatorConfig::default().skip_below].map(|below| {
            let config = EstimatorConfig::default().with_skip_below(below);
            mixture.prepare(&receiver, config).unwrap().estimate(&observations).unwrap()
        });
        assert!(Nmse::new(&all, &few).unwrap().db < -60.0);
    }
}
