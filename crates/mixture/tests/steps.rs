//! EM in steps that the caller drives, from chunks.

mod common;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use common::{STRUCTURES, channels, receiver};
use qchest_core::{Complex32, Error, Estimator, Progress, SampleSource, SampleView, Samples, Seed};
use qchest_eval::Nmse;
use qchest_mixture::{EmPlan, EmStatistics, Mixture, MixtureTrainer, Structure};
use qchest_quant::EstimatorConfig;
use serde::{Serialize, de::DeserializeOwned};

/// A copy that has been through another process.
fn sent<T: Serialize + DeserializeOwned>(value: &T) -> T {
    serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap()
}

/// Drives a plan over uneven chunks, last first, with everything serialised on the way.
fn drive(mut plan: EmPlan, data: &Samples) -> Mixture {
    let cuts = [0, 1, 700, 701, 2500, data.len()];
    loop {
        let pass = sent(plan.pass());
        let mut total = EmStatistics::default();
        for cut in cuts.windows(2).rev() {
            let chunk = data.read(cut[0]..cut[1]).unwrap();
            total.merge(sent(&pass.accumulate(cut[0], &chunk, &()).unwrap())).unwrap();
        }
        plan = sent(&plan);
        if let Some(fit) = plan.update(total, &()).unwrap() {
            return fit.mixture;
        }
    }
}

fn nmse(mixture: &Mixture, test: &Samples) -> f64 {
    let receiver = receiver("2", 10.0, 1, 1.0);
    let estimator = mixture.prepare(&receiver, EstimatorConfig::default()).unwrap();
    let estimates = estimator.estimate(&receiver.observe(test, Seed::new(9)).unwrap()).unwrap();
    Nmse::new(test, &estimates).unwrap().db
}

#[test]
fn chunks_in_any_order_give_the_fit_of_the_whole() {
    let (train, test) = (channels("8", 4000, 0), channels("8", 1000, 1));
    let link = receiver("2", 10.0, 1, 1.0);
    let observations = link.observe(&train, Seed::new(1)).unwrap();
    for structure in STRUCTURES {
        let trainer = MixtureTrainer::new(structure).components(6).max_iterations(6);
        let pairs = [
            (trainer.fit(&train), drive(trainer.plan(4000, 8).unwrap(), &train)),
            (
                trainer.fit_observations(&observations, &link, 1.0),
                drive(trainer.plan_observations(&[(4000, &link)], 8, 1.0).unwrap(), &observations),
            ),
        ];
        for (whole, chunked) in pairs {
            let whole = whole.unwrap().mixture;
            assert!((nmse(&whole, &test) - nmse(&chunked, &test)).abs() < 0.01, "{structure:?}");
            assert!(whole.probes() == chunked.probes() && whole.probes() > 200);
        }
    }
}

#[test]
fn data_sorted_by_angle_fits_as_well_as_mixed_data() {
    let (mixed, test) = (channels("16", 40_000, 0), channels("16", 4000, 1));
    let angle = |h: &[Complex32]| h.windows(2).map(|h| h[1] * h[0].conj()).sum::<Complex32>().arg();
    let mut rows: Vec<_> = mixed.rows().collect();
    rows.sort_by(|a, b| angle(a).total_cmp(&angle(b)));
    let sorted = rows.concat();
    let trainer = MixtureTrainer::new(Structure::Full).components(24);
    let from_mixed = nmse(&trainer.fit(&mixed).unwrap().mixture, &test);
    let from_sorted = trainer.fit_source(&SampleView::new(&sorted, 16).unwrap()).unwrap();
    assert!((nmse(&from_sorted.mixture, &test) - from_mixed).abs() < 0.1);
}

#[test]
fn a_missing_repeated_or_stale_chunk_is_named() {
    let data = channels("8", 200, 0);
    let mut plan = MixtureTrainer::new(Structure::Full).components(2).plan(400, 8).unwrap();
    let [first, second] = [0, 200].map(|first| plan.pass().accumulate(first, &data, &()).unwrap());
    let message = |error: Error| error.to_string();
    assert!(message(plan.pass().accumulate(300, &data, &()).unwrap_err()).contains("row 500"));
    assert!(message(plan.update(first.clone(), &()).unwrap_err()).contains("row 200 of 400"));
    let mut both = first.clone();
    assert!(message(both.merge(first).unwrap_err()).contains("twice"));
    both.merge(second).unwrap();
    assert!(plan.update(both.clone(), &()).unwrap().is_none());
    assert!(message(plan.update(both, &()).unwrap_err()).contains("another pass"));
}

#[test]
fn a_circulant_fit_needs_no_matrix() {
    let data = channels("256", 300, 0);
    let mut plan = MixtureTrainer::new(Structure::Circulant)
        .components(2)
        .regularise(false)
        .plan(300, 256)
        .unwrap();
    plan.update(plan.pass().accumulate(0, &data, &()).unwrap(), &()).unwrap();
    let text = serde_json::to_string(&plan.pass().accumulate(0, &data, &()).unwrap()).unwrap();
    assert!(text.matches(',').count() < 2 * 256 + 50);
}

#[test]
fn a_fit_stops_whenever_it_is_cancelled() {
    struct After(AtomicUsize);
    impl Progress for After {
        fn update(&self, _: usize, _: usize, _: &str) {}

        fn cancelled(&self) -> bool {
            self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err()
        }
    }
    let data = channels("8", 2000, 0);
    for asked in [0, 10, 35, 45] {
        let progress = After(AtomicUsize::new(asked));
        let trainer = MixtureTrainer::new(Structure::Full).components(4).progress(&progress);
        assert_eq!(trainer.fit(&data).unwrap_err(), Error::Interrupted);
    }
}
