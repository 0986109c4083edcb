//! Moments, recovery and expectation propagation against simulation.

use qchest_core::{
    Complex32, Complex64, Estimator, Matrix, Samples, Seed,
    internal::{narrow, random, widen},
};
use qchest_quant::{
    Bits, Bussgang, EstimatorConfig, Gaussian, Inversion, Method, Moments, Pilots, Quantizer,
    Receiver, RecoveryConfig, recover_covariance,
};

/// The covariance's root: strong, complex correlations and unequal variances.
fn root(i: usize, j: usize) -> Complex64 {
    Complex64::from_polar([0.9, 0.3, 0.1][j] * (0.7 + 0.3 * i as f64), (i * (1 + 2 * j)) as f64)
}

fn covariance() -> Matrix {
    Matrix::from_fn(3, 3, |i, k| (0..3).map(|j| root(i, j) * root(k, j).conj()).sum())
}

fn draw(count: usize, seed: u64) -> Samples {
    let mut rng = random::rng(Seed::new(seed));
    let row = |_| {
        let white = [(); 3].map(|()| random::complex_normal(&mut rng));
        [0, 1, 2].map(|i| narrow((0..3).map(|j| root(i, j) * white[j]).sum()))
    };
    Samples::new((0..count).flat_map(row).collect(), 3).unwrap()
}

/// The mean of a·bᴴ.
fn moment(a: &Samples, b: &Samples) -> Matrix {
    Matrix::from_fn(a.width(), b.width(), |i, j| {
        a.rows().zip(b.rows()).map(|(a, b)| widen(a[i] * b[j].conj())).sum::<Complex64>()
            / a.len() as f64
    })
}

fn distance(a: &Matrix, b: &Matrix) -> f64 {
    a.as_slice().iter().zip(b.as_slice()).map(|(a, b)| (a - b).norm()).fold(0.0, f64::max)
}

fn receiver(bits: u8, snr_db: f64, pilots: usize) -> Receiver {
    Receiver::at_snr(Bits::new(bits).unwrap(), snr_db, Pilots::paper(pilots).unwrap(), 1.0).unwrap()
}

#[test]
fn exact_moments_and_gains_agree_with_simulation() {
    let channels = draw(400_000, 0);
    let lloyd_max = receiver(3, 15.0, 1)
        .with_quantizer(Quantizer::lloyd_max(Bits::new(3).unwrap(), 0.5).unwrap());
    let three_levels = receiver(2, 10.0, 1)
        .with_quantizer(Quantizer::new(vec![-0.4, 0.4], vec![-1.0, 0.0, 1.0]).unwrap());
    for receiver in
        [receiver(1, 10.0, 2), receiver(2, 20.0, 2), receiver(6, 30.0, 1), lloyd_max, three_levels]
    {
        let observations = receiver.observe(&channels, Seed::new(1)).unwrap();
        let model = Bussgang::new(&covariance(), &receiver, Moments::Exact).unwrap();
        assert!(
            distance(&model.covariance, &moment(&observations, &observations)) < 0.008,
            "{receiver:?}"
        );
        let symbols = receiver.pilots().symbols();
        let cross = Matrix::from_fn(observations.width(), 3, |i, j| {
            symbols[i / 3] * model.gains[i] * covariance()[(i % 3, j)]
        });
        assert!(distance(&cross, &moment(&observations, &channels)) < 0.008, "{receiver:?}");
    }
}

#[test]
fn the_approximate_moments_are_what_the_paper_prints() {
    let receiver = receiver(2, 20.0, 1);
    let [exact, variance, paper] = [Moments::Exact, Moments::Variance, Moments::Paper]
        .map(|m| Bussgang::new(&covariance(), &receiver, m).unwrap());
    let input = covariance().shifted(receiver.noise_variance());
    let off_diagonal = Matrix::from_fn(3, 3, |i, j| {
        if i == j {
            exact.covariance[(i, i)]
        } else {
            input[(i, j)] * exact.gains[i] * exact.gains[j]
        }
    });
    assert!(distance(&variance.covariance, &off_diagonal) < 1e-9);
    let share = (exact.gains.iter().sum::<f64>() / 3.0).powi(2);
    let mixed = Matrix::from_fn(3, 3, |i, j| input[(i, j)] * if i == j { 1.0 } else { share });
    assert!(distance(&paper.covariance, &mixed) < 1e-9);
}

#[test]
fn recovery_keeps_improving_where_the_sample_covariance_stalls() {
    let quantizer = Quantizer::uniform(Bits::new(2).unwrap(), 1.0).unwrap();
    let error = |count: usize, estimate: &dyn Fn(&Samples) -> Matrix| -> f64 {
        let squared = |seed| {
            let values = draw(count, seed)
                .as_slice()
                .iter()
                .map(|&h| quantizer.quantize(widen(h)))
                .collect();
            distance(&estimate(&Samples::new(values, 3).unwrap()), &covariance()).powi(2)
        };
        (0..24).map(squared).sum()
    };
    for inversion in [Inversion::Exact, Inversion::Arcsine] {
        let config = RecoveryConfig::default().with_inversion(inversion);
        let recover = |samples: &Samples| {
            recover_covariance(samples, None, &quantizer, config).unwrap().covariance
        };
        let ratio = error(500, &recover) / error(50_000, &recover);
        assert!((50.0..200.0).contains(&ratio), "{inversion:?}: {ratio}");
    }
    let sample = |samples: &Samples| moment(samples, samples);
    assert!(error(500, &sample) / error(50_000, &sample) < 1.5);
}

#[test]
fn a_weight_of_zero_leaves_a_sample_out_and_pooling_gives_one_variance() {
    let receiver = receiver(3, 10.0, 1);
    let observations = receiver.observe(&draw(4000, 0), Seed::new(1)).unwrap();
    let recover = |samples, weights, config| {
        recover_covariance(samples, weights, receiver.quantizer(), config).unwrap()
    };
    let (weights, half): (Vec<f64>, _) =
        ((0..4000).map(|t| f64::from(t % 2) * 7.0).collect(), observations.select(|t| t % 2 == 1));
    let config = RecoveryConfig::default();
    assert!(
        distance(
            &recover(&observations, Some(&weights), config).covariance,
            &recover(&half, None, config).covariance
        ) < 1e-4
    );
    let pooled = recover(&observations, None, config.with_pooled(true));
    assert_eq!(
        (pooled.iterations.len(), pooled.covariance[(0, 0)]),
        (1, pooled.covariance[(2, 2)])
    );
}

/// Channels that give the same observation are draws from its exact posterior.
#[test]
fn ep_is_close_to_the_sampled_conditional_mean() {
    let channels = draw(1_500_000, 0);
    for receiver in [receiver(1, 10.0, 1), receiver(2, 15.0, 1), receiver(1, 10.0, 2)] {
        let observations = receiver.observe(&channels, Seed::new(1)).unwrap();
        let prior = Gaussian::new(covariance()).unwrap();
        let first = observations.select(|t| t < 24);
        let [linear, ep] = [Method::Bussgang, Method::Ep].map(|method| {
            prior
                .prepare(&receiver, EstimatorConfig::default().with_method(method))
                .unwrap()
                .estimate_with_variance(&first)
                .unwrap()
        });
        let (mut linear_gap, mut ep_gap, mut spread, mut reported) = (0.0, 0.0, 0.0, 0.0);
        for (t, observation) in first.rows().enumerate() {
            let posterior: Vec<_> = channels
                .rows()
                .zip(observations.rows())
                .filter(|pair| pair.1 == observation)
                .map(|pair| pair.0)
                .collect();
            if posterior.len() < 1000 {
                continue;
            }
            let mean = [0, 1, 2].map(|i| {
                posterior.iter().map(|h| widen(h[i])).sum::<Complex64>() / posterior.len() as f64
            });
            let gap =
                |h: &[Complex32]| (0..3).map(|i| (widen(h[i]) - mean[i]).norm_sqr()).sum::<f64>();
            linear_gap += gap(&linear.channels.as_slice()[3 * t..]);
            ep_gap += gap(&ep.channels.as_slice()[3 * t..]);
            spread += posterior.iter().map(|h| gap(h)).sum::<f64>() / posterior.len() as f64;
            reported += 3.0 * f64::from(ep.variances[t]);
        }
        assert!(
            ep_gap < 0.003 * spread && ep_gap < 0.1 * linear_gap,
            "{ep_gap} {linear_gap} {spread}"
        );
        assert!((reported / spread - 1.0).abs() < 0.1, "{reported} {spread}");
    }
}
