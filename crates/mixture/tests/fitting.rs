//! EM on good, degenerate and quantized data.

mod common;

use common::{STRUCTURES, channels, receiver};
use qchest_core::{Complex32, Error, Estimator, Samples, Seed};
use qchest_eval::Nmse;
use qchest_mixture::{Mixture, MixtureTrainer, Structure};
use qchest_quant::{EstimatorConfig, Gaussian, Inversion, Method};

fn nmse(mixture: &Mixture, test: &Samples) -> f64 {
    let receiver = receiver("2", 10.0, 1, mixture.power());
    let estimator = mixture.prepare(&receiver, EstimatorConfig::default()).unwrap();
    Nmse::new(test, &estimator.estimate(&receiver.observe(test, Seed::new(9)).unwrap()).unwrap())
        .unwrap()
        .db
}

#[test]
fn the_likelihood_never_falls() {
    for (array, structure) in
        ["10", "3x3"].into_iter().flat_map(|array| STRUCTURES.map(|s| (array, s)))
    {
        let trainer = MixtureTrainer::new(structure).components(6).geometry(array.parse().unwrap());
        let report = trainer
            .tolerance(0.0)
            .max_iterations(25)
            .fit(&channels(array, 3000, 0))
            .unwrap()
            .report;
        assert_eq!((report.log_likelihoods.len(), report.converged), (25, false));
        assert!(
            report.log_likelihoods.windows(2).all(|pair| pair[1] > pair[0] - 1e-4),
            "{structure:?}: {report:?}"
        );
        assert!(report.log_likelihoods[24] > report.log_likelihoods[0]);
    }
}

#[test]
fn one_component_is_the_sample_covariance() {
    let train = channels("8", 3000, 0);
    let mixture = MixtureTrainer::new(Structure::Full).components(1).fit(&train).unwrap().mixture;
    let fitted = mixture.covariances().next().unwrap();
    for (i, j) in [(0, 0), (3, 1), (2, 7)] {
        let plain = train.rows().map(|h| h[i] * h[j].conj()).sum::<Complex32>() / 3000.0;
        assert!(
            (fitted[(i, j)].re - f64::from(plain.re))
                .hypot(fitted[(i, j)].im - f64::from(plain.im))
                < 1e-3
        );
    }
}

#[test]
fn every_structure_keeps_the_training_covariance_for_the_baseline() {
    let train = channels("8", 3000, 0);
    let expected = Gaussian::fit(&train).unwrap();
    for structure in STRUCTURES {
        let kept = MixtureTrainer::new(structure)
            .components(4)
            .fit(&train)
            .unwrap()
            .mixture
            .to_gaussian()
            .unwrap();
        let pairs = kept.covariance().as_slice().iter().zip(expected.covariance().as_slice());
        assert!(pairs.map(|(a, b)| (a - b).norm()).fold(0.0, f64::max) < 1e-3, "{structure:?}");
    }
}

#[test]
fn results_do_not_depend_on_the_thread_count() {
    let train = channels("16", 9000, 0);
    let receiver = receiver("2", 5.0, 1, 1.0);
    for structure in STRUCTURES {
        let [one, three] = [1, 3].map(|threads| {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                let (trainer, observations) = (
                    MixtureTrainer::new(structure).components(7).max_iterations(3),
                    receiver.observe(&train, Seed::new(1)).unwrap(),
                );
                let mixture = trainer.fit(&train).unwrap().mixture;
                let estimator = mixture
                    .prepare(&receiver, EstimatorConfig::default().with_method(Method::Ep))
                    .unwrap();
                (
                    trainer.fit_observations(&observations, &receiver, 1.0).unwrap().mixture,
                    estimator.estimate(&observations).unwrap(),
                    mixture,
                )
            })
        });
        assert!(one == three, "{structure:?}");
    }
}

#[test]
fn units_do_not_matter() {
    let (train, test) = (channels("16", 4000, 0), channels("16", 1000, 1));
    for structure in STRUCTURES {
        let [plain, faint, strong] = [1.0, 1e-11, 1e14].map(|power: f64| {
            let scaled = |samples: &Samples| samples.clone().scaled(power.sqrt()).unwrap();
            nmse(
                &MixtureTrainer::new(structure).components(8).fit(&scaled(&train)).unwrap().mixture,
                &scaled(&test),
            )
        });
        assert!(
            plain < -9.0 && (plain - faint).abs() < 0.03 && (plain - strong).abs() < 0.03,
            "{plain} {faint} {strong}"
        );
    }
}

#[test]
fn degenerate_data_gives_a_usable_model() {
    let few = channels("8", 12, 0);
    let duplicates = Samples::new(few.as_slice()[..24].repeat(50), 8).unwrap();
    let line = (0..200).flat_map(|t| {
        few.as_slice()[..8]
            .iter()
            .map(move |h| h * Complex32::from_polar(1.0 + t as f32 / 100.0, t as f32))
    });
    let rank_one = Samples::new(line.collect(), 8).unwrap();
    for structure in STRUCTURES {
        for data in [&duplicates, &rank_one, &few] {
            let mixture = MixtureTrainer::new(structure).components(11).fit(data).unwrap().mixture;
            assert!(nmse(&mixture, data) < -5.0, "{structure:?}");
        }
    }
}

#[test]
fn bad_requests_are_named() {
    let (trainer, few) = (MixtureTrainer::new(Structure::Full), channels("8", 20, 0));
    assert!(matches!(trainer.fit(&few), Err(Error::TooFewSamples { needed: 64, found: 20, .. })));
    assert!(matches!(
        trainer.fit(&Samples::new(vec![Complex32::ZERO; 800], 8).unwrap()),
        Err(Error::NoSignal)
    ));
    let trainer = trainer.components(2);
    assert!(matches!(
        trainer.clone().geometry("3x3".parse().unwrap()).fit(&few),
        Err(Error::Shape { .. })
    ));
    assert!(matches!(
        trainer.fit_observations(&few, &receiver("2", 0.0, 1, 1.0), 1.0),
        Err(Error::OffLevels(_))
    ));
}

#[test]
fn observations_alone_teach_nearly_as_much_as_channels() {
    let (train, test) = (channels("16", 20_000, 0), channels("16", 2000, 1));
    for structure in STRUCTURES {
        let trainer = MixtureTrainer::new(structure).components(12);
        let clean = nmse(&trainer.fit(&train).unwrap().mixture, &test);
        for (bits, pilots, inversion) in [
            ("2", 1, Inversion::Exact),
            ("3", 2, Inversion::Exact),
            ("inf", 1, Inversion::Exact),
            ("2", 1, Inversion::Arcsine),
        ] {
            let receiver = receiver(bits, 10.0, pilots, 1.0);
            let observations = receiver.observe(&train, Seed::new(2)).unwrap();
            let fit = trainer
                .clone()
                .inversion(inversion)
                .fit_observations(&observations, &receiver, 1.0)
                .unwrap();
            let observed = nmse(&fit.mixture, &test);
            assert!(
                observed < clean + 0.6,
                "{structure:?} {bits} {pilots} {inversion:?}: {observed} against {clean}"
            );
        }
    }
}

#[test]
fn a_warm_start_goes_on_where_the_fit_stopped() {
    let train = channels("8", 3000, 0);
    let trainer = MixtureTrainer::new(Structure::Full).components(5).tolerance(0.0);
    let half = trainer.clone().max_iterations(3).fit(&train).unwrap().mixture;
    let resumed =
        MixtureTrainer::warm_start(&half).tolerance(0.0).max_iterations(3).fit(&train).unwrap();
    assert_eq!(resumed.mixture, trainer.max_iterations(6).fit(&train).unwrap().mixture);
}

#[test]
fn ep_gains_and_both_methods_know_their_error() {
    let mixture = MixtureTrainer::new(Structure::Full)
        .components(32)
        .fit(&channels("32", 20_000, 0))
        .unwrap()
        .mixture;
    let test = channels("32", 1500, 1);
    for (bits, snr_db, pilots, gain) in [
        ("1", 10.0, 1, 0.8),
        ("2", 20.0, 1, 2.0),
        ("3", -10.0, 1, -0.1),
        ("2", 10.0, 4, 1.0),
        ("4", 40.0, 1, 1.0),
    ] {
        let receiver = receiver(bits, snr_db, pilots, mixture.power());
        let observations = receiver.observe(&test, Seed::new(2)).unwrap();
        let [linear, ep] = [Method::Bussgang, Method::Ep].map(|method| {
            let estimator =
                mixture.prepare(&receiver, EstimatorConfig::default().with_method(method)).unwrap();
            let estimates = estimator.estimate_with_variance(&observations).unwrap();
            let measured = Nmse::new(&test, &estimates.channels).unwrap().db;
            let reported = 10.0
                * (f64::from(estimates.variances.iter().sum::<f32>())
                    / 1500.0
                    / test.power().unwrap())
                .log10();
            assert!(
                (measured - reported).abs() < 1.0,
                "{bits} {snr_db} {method:?}: {reported} reported, {measured} measured"
            );
            measured
        });
        assert!(ep < linear - gain, "{bits} bits, {snr_db} dB: {ep} against {linear}");
    }
}
