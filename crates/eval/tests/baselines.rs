//! The baselines and the measures, against closed forms and plain versions.

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{
    Complex32, Complex64, Estimator, Geometry, Matrix, Samples, Seed,
    internal::{narrow, random},
};
use qchest_eval::{Gamp, LeastSquares, Nmse, Trial, genie_estimates};
use qchest_quant::{EstimatorConfig, Gaussian, Method, Moments, Pilots, Receiver};

fn receiver(bits: &str, snr_db: f64, pilots: usize) -> Receiver {
    Receiver::at_snr(bits.parse().unwrap(), snr_db, Pilots::paper(pilots).unwrap(), 1.0).unwrap()
}

fn identity(size: usize) -> Matrix {
    Matrix::from_fn(size, size, |_, _| Complex64::ZERO).shifted(1.0)
}

fn white(count: usize, antennas: usize, seed: u64) -> Samples {
    let mut rng = random::rng(Seed::new(seed));
    Samples::new(
        (0..count * antennas).map(|_| narrow(random::complex_normal(&mut rng))).collect(),
        antennas,
    )
    .unwrap()
}

#[test]
fn white_channels_give_the_textbook_errors_and_rate() {
    let (channels, covariance) = (white(40_000, 8, 0), identity(8));
    let nmse = |receiver: &Receiver, estimator: &dyn Estimator| {
        Trial::new(&channels, receiver, &covariance, Seed::new(1))
            .unwrap()
            .run(estimator)
            .unwrap()
            .nmse
            .db
    };
    let (linear, one_bit) = (receiver("inf", 10.0, 4), receiver("1", 10.0, 1));
    assert!(
        (nmse(&linear, &LeastSquares::new(&covariance, &linear).unwrap())
            - 10.0 * 0.025f64.log10())
        .abs()
            < 0.05
    );
    let scov = Gaussian::new(covariance.clone())
        .unwrap()
        .prepare(&one_bit, EstimatorConfig::default())
        .unwrap();
    assert!(
        (nmse(&one_bit, &scov) - 10.0 * (1.0 - std::f64::consts::FRAC_2_PI / 1.1).log10()).abs()
            < 0.05
    );
    // With perfect knowledge the signal is one, and the noise σ²·E[1/‖h‖²] = σ²/(N − 1).
    let rate = Trial::new(&channels, &linear, &covariance, Seed::new(1)).unwrap().perfect_rate();
    assert!((rate - (1.0 + 7.0 / 0.1f64).log2()).abs() < 0.02, "{rate}");
}

#[test]
fn the_confidence_interval_covers_the_truth_95_times_in_100() {
    let covered = (0..400).filter(|&seed| {
        let (channels, noise) = (white(200, 2, seed), white(200, 2, 1000 + seed));
        let estimates = channels.as_slice().iter().zip(noise.as_slice()).map(|(h, n)| h + n * 0.1);
        let nmse = Nmse::new(&channels, &Samples::new(estimates.collect(), 2).unwrap()).unwrap();
        (nmse.db + 20.0).abs() < nmse.margin_db
    });
    assert!((366..=393).contains(&covered.count()));
}

#[test]
fn the_genie_equals_the_dense_estimator_of_each_covariance() {
    for (array, pilots, bits) in
        [("12", 1, "1"), ("12", 1, "2"), ("12", 3, "3"), ("3x4", 1, "2"), ("12", 2, "inf")]
    {
        let model = ThreeGpp::new(array.parse().unwrap(), 2).unwrap();
        let receiver = receiver(bits, 10.0, pilots);
        let observations =
            receiver.observe(&model.generate(8, Seed::new(0)).unwrap(), Seed::new(1)).unwrap();
        let linear = [Moments::Exact, Moments::Variance, Moments::Paper]
            .map(|moments| EstimatorConfig::default().with_moments(moments));
        for config in linear
            .into_iter()
            .chain([EstimatorConfig::default().with_method(Method::Ep).with_skip_below(0.0)])
        {
            let covariance = |t| model.covariance(t, Seed::new(0));
            let dense = (0..8).flat_map(|t| {
                let estimator = Gaussian::new(covariance(t).to_matrix())
                    .unwrap()
                    .prepare(&receiver, config)
                    .unwrap();
                estimator.estimate(&observations.select(|row| row == t)).unwrap().into_vec()
            });
            let genie = genie_estimates(&observations, covariance, &receiver, config).unwrap();
            let gap = Nmse::new(&Samples::new(dense.collect(), 12).unwrap(), &genie).unwrap().db;
            assert!(gap < -50.0, "{array} {pilots} {bits} {config:?}: {gap}");
        }
    }
}

#[test]
fn gamp_recovers_sparse_channels_and_stays_finite() {
    let (array, gains) = (Geometry::linear(64).unwrap(), white(200, 2, 0));
    let row = |(t, g): (usize, &[Complex32])| {
        let wave = |bin: usize, n: usize| {
            Complex32::cis(std::f32::consts::TAU * (bin * n % 64) as f32 / 64.0)
        };
        (0..64)
            .map(|n| (g[0] * wave(t, n) + g[1] * wave(7 * t + 3, n)) * 0.5f32.sqrt())
            .collect::<Vec<_>>()
    };
    let channels = Samples::new(gains.rows().enumerate().flat_map(row).collect(), 64).unwrap();
    for (bits, pilots) in [("1", 1), ("2", 1), ("4", 3), ("inf", 1)] {
        for snr_db in [-10.0, 0.0, 10.0, 40.0] {
            let receiver = receiver(bits, snr_db, pilots);
            let trial = Trial::new(&channels, &receiver, &identity(64), Seed::new(1)).unwrap();
            let gamp = trial.run(&Gamp::new(array, 1.0, &receiver).unwrap()).unwrap().nmse.db;
            let bls =
                trial.run(&LeastSquares::new(&identity(64), &receiver).unwrap()).unwrap().nmse.db;
            assert!(
                gamp < if snr_db <= 10.0 { bls - 6.0 } else { 0.0 },
                "{bits} bits, {snr_db} dB: {gamp} against {bls}"
            );
        }
    }
}

#[test]
fn gamp_beats_scov_on_one_cluster() {
    let model = ThreeGpp::new(Geometry::linear(64).unwrap(), 1).unwrap();
    let (scov, test) = (
        Gaussian::fit(&model.generate(5000, Seed::new(0)).unwrap()).unwrap(),
        model.generate(500, Seed::new(1)).unwrap(),
    );
    for bits in ["1", "2", "3"] {
        let receiver = receiver(bits, 10.0, 1);
        let trial = Trial::new(&test, &receiver, scov.covariance(), Seed::new(2)).unwrap();
        let gamp = trial.run(&Gamp::new(model.geometry(), 1.0, &receiver).unwrap()).unwrap();
        let scov =
            trial.run(&scov.prepare(&receiver, EstimatorConfig::default()).unwrap()).unwrap();
        assert!(gamp.nmse.db < scov.nmse.db - 1.0 && gamp.rate < trial.perfect_rate());
    }
}

#[test]
fn gamp_keeps_up_with_scov_on_white_channels() {
    for antennas in [8, 48] {
        let (array, channels) = (Geometry::linear(antennas).unwrap(), white(500, antennas, 0));
        let scov = Gaussian::new(identity(antennas)).unwrap();
        for (bits, pilots) in [("1", 1), ("1", 4), ("2", 1), ("3", 1), ("inf", 1)] {
            for snr_db in [-10.0, 0.0, 20.0] {
                let receiver = receiver(bits, snr_db, pilots);
                let trial =
                    Trial::new(&channels, &receiver, scov.covariance(), Seed::new(1)).unwrap();
                let gamp = trial.run(&Gamp::new(array, 1.0, &receiver).unwrap()).unwrap().nmse.db;
                let linear = scov.prepare(&receiver, EstimatorConfig::default()).unwrap();
                let scov = trial.run(&linear).unwrap().nmse.db;
                assert!(
                    gamp < (scov + 0.5).min(0.0),
                    "{antennas}, {bits} bits, {snr_db} dB: {gamp} against {scov}"
                );
            }
        }
    }
}
