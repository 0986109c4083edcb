//! Small training runs.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{Error, Estimator, Samples, Seed};
use qchest_eval::Trial;
use qchest_neural::{Architecture, Network, NetworkTrainer, Training, TrainingObserver};
use qchest_quant::{Bits, EstimatorConfig, Method, Pilots, Quantizer, Receiver};

fn channels(array: &str, count: usize, seed: u64) -> Samples {
    ThreeGpp::new(array.parse().unwrap(), 1).unwrap().generate(count, Seed::new(seed)).unwrap()
}

fn receiver(bits: u8, snr_db: f64, pilots: usize) -> Receiver {
    Receiver::at_snr(Bits::new(bits).unwrap(), snr_db, Pilots::paper(pilots).unwrap(), 1.0).unwrap()
}

fn fit(trainer: NetworkTrainer, train: &Samples, pilots: usize) -> qchest_core::Result<Training> {
    trainer.fit(train, &Quantizer::uniform(Bits::new(2)?, 1.0)?, &Pilots::paper(pilots)?)
}

fn nmse(estimator: &dyn Estimator, receiver: &Receiver, test: &Samples) -> f64 {
    Trial::new(test, receiver, &test.covariance().unwrap(), Seed::new(2))
        .unwrap()
        .run(estimator)
        .unwrap()
        .nmse
        .db
}

#[test]
fn every_network_beats_scov_and_ep_helps() {
    let cases = [
        (Architecture::vae(16), "16", 1, 15),
        (Architecture::vae(16), "4x4", 3, 15),
        (Architecture::Spectral, "16", 1, 2),
        (Architecture::Dnn { width: 128 }, "16", 1, 30),
    ];
    for (architecture, array, pilots, epochs) in cases {
        let trainer = NetworkTrainer::new(architecture)
            .geometry(array.parse().unwrap())
            .epochs(epochs)
            .batch_size(64);
        let network = fit(trainer, &channels(array, 6000, 0), pilots).unwrap().network;
        let (receiver, test, config) =
            (receiver(2, 10.0, pilots), channels(array, 1000, 1), EstimatorConfig::default());
        let own = nmse(&network.prepare(&receiver, config).unwrap(), &receiver, &test);
        let scov = nmse(
            &network.to_gaussian().unwrap().prepare(&receiver, config).unwrap(),
            &receiver,
            &test,
        );
        assert!(own < scov - 0.5, "{architecture:?}: {own} against {scov}");
        match network.prepare(&receiver, config.with_method(Method::Ep)) {
            Ok(ep) => assert!(nmse(&ep, &receiver, &test) < own, "{architecture:?}"),
            Err(_) => assert!(matches!(architecture, Architecture::Dnn { .. })),
        }
    }
}

#[test]
fn the_vae_learns_from_observations_at_several_snrs() {
    let (train, test) = (channels("16", 6000, 0), channels("16", 1000, 1));
    let trainer = NetworkTrainer::new(Architecture::vae(16)).epochs(15).batch_size(64);
    let receivers = [receiver(2, 5.0, 1), receiver(2, 15.0, 1)];
    let [low, high] = [0, 1].map(|half| {
        receivers[half].observe(&train.select(|t| t % 2 == half), Seed::new(half as u64)).unwrap()
    });
    let observed = trainer
        .fit_observations(&[(&low, &receivers[0]), (&high, &receivers[1])], 1.0)
        .unwrap()
        .network;
    let receiver = receiver(2, 10.0, 1);
    let [clean, observed] = [fit(trainer, &train, 1).unwrap().network, observed].map(|network| {
        nmse(&network.prepare(&receiver, EstimatorConfig::default()).unwrap(), &receiver, &test)
    });
    assert!(observed < clean + 1.0, "{observed} against {clean}");
}

#[test]
fn training_does_not_depend_on_the_thread_count() {
    let train = channels("8", 1500, 0);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            fit(NetworkTrainer::new(Architecture::vae(8)).epochs(3), &train, 1).unwrap().network
        })
    });
    assert_eq!(one, three);
}

#[test]
fn divergence_and_a_foreign_receiver_are_errors() {
    let (train, trainer) =
        (channels("8", 1500, 0), NetworkTrainer::new(Architecture::vae(8)).epochs(2));
    assert!(
        fit(trainer.clone().learning_rate(1e4), &train, 1)
            .unwrap_err()
            .to_string()
            .contains("diverged")
    );
    let network = fit(trainer, &train, 1).unwrap().network;
    let Err(Error::WrongReceiver { trained, given }) =
        network.prepare(&receiver(3, 0.0, 2), EstimatorConfig::default())
    else {
        panic!("it was accepted")
    };
    assert!(
        trained.contains("2 bits")
            && trained.contains("1 pilot")
            && given.contains("3 bits")
            && given.contains("2 pilot")
    );
}

#[test]
fn an_interrupted_run_keeps_its_best_network() {
    struct StopAfterTwo(AtomicUsize);
    impl TrainingObserver for StopAfterTwo {
        fn improved(&self, _: &Network) {
            self.0.fetch_add(1, Relaxed);
        }

        fn should_stop(&self) -> bool {
            self.0.load(Relaxed) == 2
        }
    }
    let observer = StopAfterTwo(AtomicUsize::new(0));
    let training = fit(
        NetworkTrainer::new(Architecture::vae(8)).observer(&observer),
        &channels("8", 1500, 0),
        1,
    )
    .unwrap();
    assert!(
        training.interrupted
            && training.best_epoch == training.losses.len()
            && training.best_epoch < 10
    );
}
