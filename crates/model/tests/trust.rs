//! Small, uncalibrated and unnormalised data, and what is said about it.

mod common;

use common::{clusters, line_of_sight, mapped, path_loss, score, uncalibrated, white};
use qchest_core::{Estimator, Samples, Seed};
use qchest_eval::{LeastSquares, Nmse};
use qchest_model::{Adc, Advice, Kind, Model, ReceiverDesign, Trained, Trainer, infer_power};
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots};

const RECEIVERS: [(&str, f64); 5] =
    [("1", -10.0), ("1", 20.0), ("2", 0.0), ("3", 20.0), ("inf", 20.0)];

fn fit(kind: Kind, channels: &Samples) -> Trained {
    Trainer::new(kind).fit(channels).unwrap()
}

fn linear(model: &Model, test: &Samples, receiver: (&str, f64), power: f64) -> f64 {
    score(model, test, receiver, Method::Bussgang, power).0
}

/// Trains on observations of `channels`, with the power that they imply.
fn from_observations(trainer: &Trainer, channels: &Samples, (bits, snr_db): (u8, f64)) -> Trained {
    let (design, power) = (ReceiverDesign::default(), channels.power().unwrap());
    let receiver = design.receiver(Bits::new(bits).unwrap(), snr_db, power).unwrap();
    let observations = receiver.observe(channels, Seed::new(5)).unwrap();
    if bits > 1 {
        let found =
            infer_power(&observations, receiver.quantizer(), &design, snr_db, &()).unwrap().0;
        assert!((found / power - 1.0).abs() < 1e-6, "{found} for {power}");
    }
    trainer.fit_observations(&[(&observations, &receiver)], power).unwrap()
}

#[test]
fn default_mixtures_keep_up_with_buss_scov_and_know_their_error() {
    let weak_half = |rows, seed| {
        mapped(&white(32, rows, seed), |_, n, h| h * if n % 2 == 0 { 1.0 } else { 0.05 })
    };
    // Users stay at each of 30 places for 40 rows, and the test users are elsewhere.
    let places = clusters(32, 3, 30, 0);
    let lingering =
        mapped(&white(32, 1200, 1), |t, n, h| places.as_slice()[t / 40 * 32 + n] + h * 0.1);
    let sets = [
        ("three clusters", clusters(48, 3, 800, 0), clusters(48, 3, 1000, 1)),
        ("100 rows", clusters(32, 1, 100, 0), clusters(32, 1, 1000, 1)),
        ("white", white(32, 1000, 0), white(32, 1000, 1)),
        ("half the rank", weak_half(2000, 0), weak_half(1000, 1)),
        ("uncalibrated", uncalibrated(500, 0), uncalibrated(1000, 1)),
        ("line of sight", line_of_sight(32, 1000, 0), line_of_sight(32, 1000, 1)),
        ("300 in line of sight", line_of_sight(64, 300, 3), line_of_sight(64, 1000, 1)),
        ("lingering", lingering, clusters(32, 3, 1000, 1)),
    ];
    for (name, train, test) in sets {
        let scov = fit(Kind::Gaussian, &train).model;
        for kind in [Kind::Gmm, Kind::Mfa] {
            let model = fit(kind, &train).model;
            assert_eq!(model.mixture().unwrap().weights().len(), 64);
            for receiver in RECEIVERS {
                let baseline = linear(&scov, &test, receiver, scov.power());
                for &method in Method::ALL {
                    let (nmse, excess) = score(&model, &test, receiver, method, scov.power());
                    let case = format!("{name}, {kind}, {receiver:?}, {method}");
                    assert!(nmse < baseline + 0.2, "{case}: {nmse} against {baseline}");
                    // No model knows its error at places that it has never seen.
                    if name != "lingering" {
                        assert!(excess.abs() < 1.5, "{case}: the variance is {excess} dB off");
                    }
                }
            }
        }
    }
}

#[test]
fn regularising_costs_nothing_on_a_large_set() {
    let (train, test) = (clusters(32, 1, 60_000, 0), clusters(32, 1, 5000, 1));
    let mut trainer = Trainer::new(Kind::Gmm);
    let regularised = trainer.fit(&train).unwrap().model;
    trainer.regularise = false;
    let plain = trainer.fit(&train).unwrap().model;
    for receiver in [("1", 5.0), ("1", 20.0), ("3", 20.0)] {
        let loss =
            linear(&regularised, &test, receiver, 1.0) - linear(&plain, &test, receiver, 1.0);
        assert!(loss < 0.05, "{receiver:?}: {loss}");
    }
}

#[test]
fn the_verdict_foretells_the_test_and_advice_follows_the_data() {
    let (train, test) = (uncalibrated(1000, 0), uncalibrated(1000, 1));
    let toeplitz = fit(Kind::GmmToeplitz, &train);
    let [Advice::Behind { margin, .. }, Advice::ArrayNotUniform { .. }] = toeplitz.advice[..]
    else {
        panic!("{:?}", toeplitz.advice)
    };
    let measured = linear(
        &toeplitz.model,
        &test,
        (&margin.bits.to_string(), margin.snr_db),
        train.power().unwrap(),
    );
    assert!(margin.loss_db() > 3.0 && (margin.model_db - measured).abs() < 0.7);
    let verdict = ("held-out score".into(), toeplitz.verdict.unwrap().to_string());
    assert!(toeplitz.model.provenance().contains(&verdict));
    assert_eq!(fit(Kind::Gmm, &train).advice, []);

    let uniform = clusters(32, 3, 800, 0);
    assert_eq!(fit(Kind::GmmToeplitz, &uniform).advice, []);
    let advice = fit(Kind::Gmm, &uniform).advice;
    assert!(
        matches!(advice[..], [Advice::BetterKind { kind: Kind::GmmToeplitz, .. }]),
        "{advice:?}"
    );
}

#[test]
fn power_levels_cover_path_loss() {
    let (train, test) = (path_loss(3000, 0), path_loss(3000, 1));
    let power = train.power().unwrap();
    let scov = linear(&fit(Kind::Gaussian, &train).model, &test, ("3", 20.0), power);
    for kind in [Kind::Gmm, Kind::GmmCirculant] {
        let model = Trainer::new(kind).components(16).fit(&train).unwrap().model;
        let mean: f64 =
            model.mixture().unwrap().power_levels().map(|(gain, weight)| gain * weight).sum();
        assert!((mean - 1.0).abs() < 1e-9);
        for (method, gain) in [(Method::Bussgang, 1.5), (Method::Ep, 2.0)] {
            let (nmse, excess) = score(&model, &test, ("3", 20.0), method, power);
            assert!(
                nmse < scov - gain && excess.abs() < 1.5,
                "{kind} {method}: {nmse}, {scov}, {excess}"
            );
        }
    }
    from_observations(&Trainer::new(Kind::Gaussian), &train, (2, 10.0));
}

#[test]
fn under_path_loss_variances_hold_and_shortcuts_cost_nothing() {
    let (train, test) = (path_loss(3000, 2), path_loss(600, 3));
    let model = Trainer::new(Kind::Gmm).components(4).fit(&train).unwrap().model;
    for (bits, snr_db) in [("1", 10.0), ("2", 10.0), ("2", 20.0), ("3", 20.0), ("4", 30.0)] {
        for &method in Method::ALL {
            let excess = score(&model, &test, (bits, snr_db), method, model.power()).1;
            assert!(excess.abs() < 2.0, "{bits} bits, {snr_db} dB, {method}: {excess}");
        }
        let receiver = model.receiver(bits.parse().unwrap(), snr_db).unwrap();
        let observations = receiver.observe(&test, Seed::new(1)).unwrap();
        let [usual, whole] = [1e-4, 0.0].map(|below| {
            let config = EstimatorConfig::default().with_method(Method::Ep).with_skip_below(below);
            let estimator = model.clone().without_probes().prepare(&receiver, config).unwrap();
            Nmse::new(&test, &estimator.estimate(&observations).unwrap()).unwrap().db
        });
        assert!(usual < whole + 0.1, "{bits} bits, {snr_db} dB: {usual} against {whole}");
    }
}

#[test]
fn steady_channels_train_from_observations() {
    let cases = [
        (uncalibrated(500, 0), uncalibrated(2000, 1), 10.0, 2.5),
        (line_of_sight(32, 30_000, 0), line_of_sight(32, 2000, 1), 20.0, -0.5),
    ];
    for (train, test, snr_db, allowed) in cases {
        let scov = fit(Kind::Gaussian, &train).model;
        let power = scov.power();
        let model = from_observations(&Trainer::new(Kind::Gmm), &train, (2, snr_db)).model;
        let (nmse, excess) = score(&model, &test, ("2", snr_db), Method::Bussgang, power);
        let baseline = linear(&scov, &test, ("2", snr_db), power);
        assert!(nmse < baseline + allowed && excess.abs() < 1.5, "{nmse}, {baseline}, {excess}");

        let receiver = model.receiver(Bits::new(2).unwrap(), snr_db).unwrap();
        let least_squares = LeastSquares::new(&train.covariance().unwrap(), &receiver).unwrap();
        let estimates =
            least_squares.estimate(&receiver.observe(&test, Seed::new(9)).unwrap()).unwrap();
        assert!(nmse < Nmse::new(&test, &estimates).unwrap().db);
        // Unguarded, EP loses a dB here.
        let guarded = score(&model, &test, ("1", 20.0), Method::Ep, power).0;
        assert!(guarded < linear(&model, &test, ("1", 20.0), power) + 0.1);
    }
}

#[test]
fn signs_alone_train_a_mixture() {
    let (train, test) = (clusters(32, 1, 20_000, 0), clusters(32, 1, 2000, 1));
    for kind in [Kind::Gmm, Kind::GmmCirculant] {
        let trainer = Trainer::new(kind).components(24);
        let signs = from_observations(&trainer, &train, (1, 10.0));
        assert!(signs.advice.contains(&Advice::EqualPowersAssumed));
        let [signs, clean] = [signs, trainer.fit(&train).unwrap()]
            .map(|t| linear(&t.model, &test, ("1", 10.0), 1.0));
        assert!(signs < clean + 0.7, "{kind}: {signs} against {clean}");
    }
}

#[test]
fn variances_are_right_from_minus_ten_to_eighty_db() {
    // A fine quantizer errs most in the few rows that it clips, so the test set has to be large.
    let (train, test) = (clusters(32, 1, 20_000, 0), clusters(32, 1, 10_000, 1));
    for kind in [Kind::Gmm, Kind::GmmCirculant] {
        let model = Trainer::new(kind).components(24).fit(&train).unwrap().model;
        for bits in ["1", "3", "8", "inf"] {
            for snr_db in [-10.0, 20.0, 40.0, 60.0, 80.0] {
                for &method in Method::ALL {
                    let excess = score(&model, &test, (bits, snr_db), method, model.power()).1;
                    // The linear estimator cannot see clipping, and 256 probes hold too few clipped rows to show it.
                    let is_blind = bits == "8" && method == Method::Bussgang && snr_db >= 40.0;
                    assert!(
                        excess.abs() < if is_blind { 1.5 } else { 0.7 },
                        "{kind}, {bits} bits, {snr_db} dB, {method}: {excess}"
                    );
                }
            }
        }
    }
}

#[test]
fn sound_observations_pass_the_check_and_faulty_ones_do_not() {
    let sets = [
        (clusters(16, 1, 3000, 0), clusters(16, 1, 500, 1)),
        (path_loss(2000, 0), path_loss(500, 1)),
        (uncalibrated(500, 0), uncalibrated(500, 1)),
    ];
    for (index, (train, test)) in sets.iter().enumerate() {
        let model = Trainer::new(Kind::Gmm).components(8).fit(train).unwrap().model;
        for (bits, pilots) in [("1", 1), ("1", 4), ("3", 4), ("inf", 1), ("inf", 4)] {
            for snr_db in [-20.0, 0.0, 10.0, 60.0] {
                let design = ReceiverDesign::new(Pilots::paper(pilots).unwrap(), Adc::Uniform);
                let receiver =
                    design.receiver(bits.parse().unwrap(), snr_db, model.power()).unwrap();
                let estimator = model.prepare(&receiver, Default::default()).unwrap();
                let check =
                    |observations: &Samples| model.check(observations, &receiver, &estimator);
                let sound = receiver.observe(test, Seed::new(1)).unwrap();
                let case = format!("set {index}, {bits} bits, {pilots} pilots, {snr_db} dB");
                for rows in [1, 5, 500] {
                    assert_eq!(
                        check(&sound.select(|row| row < rows)).unwrap(),
                        None,
                        "{case}, {rows} rows"
                    );
                }
                if bits == "inf" {
                    assert!(check(&sound.clone().scaled(400.0).unwrap()).is_err(), "{case}");
                }
                if index != 1 && pilots > 1 && snr_db >= 0.0 {
                    let width = test.width();
                    let other_pilots =
                        mapped(&sound, |_, n, r| if n / width % 2 == 0 { r } else { -r });
                    let by_antenna = mapped(&sound, |t, n, _| {
                        sound.as_slice()[(t * pilots + n % pilots) * width + n / pilots]
                    });
                    for faulty in [other_pilots, by_antenna] {
                        assert!(
                            matches!(check(&faulty), Ok(Some(Advice::Misfit { .. }))),
                            "{case}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn mid_tread_and_fine_converters_estimate_as_well_as_their_kin() {
    let (train, test) = (clusters(16, 1, 6000, 0), clusters(16, 1, 2000, 1));
    let model = Trainer::new(Kind::GmmToeplitz).components(12).fit(&train).unwrap().model;
    for &method in Method::ALL {
        let nmse = |adc, bits: &str| {
            let receiver = ReceiverDesign::new(Pilots::default(), adc)
                .receiver(bits.parse().unwrap(), 10.0, 1.0)
                .unwrap();
            let estimator =
                model.prepare(&receiver, EstimatorConfig::default().with_method(method)).unwrap();
            let estimates =
                estimator.estimate(&receiver.observe(&test, Seed::new(1)).unwrap()).unwrap();
            Nmse::new(&test, &estimates).unwrap().db
        };
        assert!(nmse(Adc::MidTread(None), "3") < nmse(Adc::Uniform, "3") + 0.4);
        for bits in ["9", "12", "16"] {
            assert!(
                (nmse(Adc::MidTread(None), bits) - nmse(Adc::Uniform, "inf")).abs() < 0.05,
                "{bits} {method}"
            );
        }
    }
}
