//! Likelihoods, responsibilities and draws, against dense computations in double precision.

use std::f64::consts::PI;

use qchest_channel::{ChannelModel, ThreeGpp};
use qchest_core::{
    Complex32, Matrix, Samples, Seed,
    internal::{linalg, widen},
};
use qchest_mixture::{Mixture, MixtureTrainer, Structure};

/// Mixtures of each structure on a panel, in small units. Those of the second set have levels.
fn mixtures() -> Vec<Mixture> {
    let array = "2x3".parse().unwrap();
    let plain =
        ThreeGpp::new(array, 3).unwrap().generate(400, Seed::new(0)).unwrap().scaled(1e-3).unwrap();
    let lossy =
        plain.as_slice().iter().enumerate().map(|(at, h)| h * 0.2f32.powi((at / 6 % 3) as i32));
    let lossy = Samples::new(lossy.collect(), 6).unwrap();
    let structures = [
        Structure::Full,
        Structure::Toeplitz,
        Structure::Circulant,
        Structure::Factors { latent: 1 },
    ];
    let mut all = Vec::new();
    for (data, has_levels) in [(plain, false), (lossy, true)] {
        for structure in structures {
            let trainer = MixtureTrainer::new(structure).components(5).geometry(array);
            let mixture = trainer.fit(&data).unwrap().mixture;
            assert_eq!(mixture.power_levels().len() > 1, has_levels);
            all.push(mixture);
        }
    }
    all
}

fn density(covariance: &Matrix, h: &[Complex32]) -> f64 {
    let factor = linalg::Cholesky::new(covariance).unwrap();
    let h = Matrix::from_fn(h.len(), 1, |i, _| widen(h[i]));
    (-linalg::inner(&factor.solve(&h), &h) - factor.log_determinant()).exp() / PI.powi(6)
}

#[test]
fn likelihoods_and_responsibilities_equal_the_plain_sums() {
    for mixture in mixtures() {
        let channels = mixture.sample(20, Seed::new(1)).unwrap().0;
        let values = mixture.log_likelihoods(&channels, &()).unwrap();
        let shares = mixture.channel_responsibilities(&channels, &()).unwrap();
        for ((h, value), shares) in channels.rows().zip(values).zip(shares) {
            let of_component = |(covariance, weight): (Matrix, &f64)| {
                let at = |(gain, chance): (f64, f64)| {
                    chance * density(&covariance.clone().scaled(gain), h)
                };
                weight * mixture.power_levels().map(at).sum::<f64>()
            };
            let terms: Vec<f64> =
                mixture.covariances().zip(mixture.weights()).map(of_component).collect();
            let total: f64 = terms.iter().sum();
            assert!((value - total.ln()).abs() < 5e-3, "{value} against {}", total.ln());
            assert_eq!(shares.len(), 5);
            assert!(
                shares
                    .iter()
                    .zip(terms)
                    .all(|(&share, term)| (f64::from(share) - term / total).abs() < 2e-3)
            );
        }
    }
}

#[test]
fn draws_have_each_components_weight_and_covariance() {
    for mixture in mixtures() {
        let (channels, components) = mixture.sample(100_000, Seed::new(2)).unwrap();
        for (k, (covariance, weight)) in mixture.covariances().zip(mixture.weights()).enumerate() {
            let own = channels.select(|row| components[row] == k);
            assert!((own.len() as f64 / 1e5 - weight).abs() < 0.01);
            let mut error = own.covariance().unwrap();
            linalg::add_scaled(&mut error, -1.0, &covariance);
            assert!(linalg::inner(&error, &error) < 0.01 * linalg::inner(&covariance, &covariance));
        }
    }
}
