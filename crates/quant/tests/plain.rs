//! Fast paths against plain computations.

use std::f64::consts::TAU;

use qchest_core::{
    Complex32, Complex64, Geometry, Matrix, Seed,
    internal::{
        linalg::{self, Cholesky, Eigen},
        narrow, random, widen,
    },
};
use qchest_quant::{
    Bussgang, EstimatorConfig, Method, Moments, Pilots, Receiver,
    internal::{AdaptiveInference, Ep, Link, LowRank},
};

fn link(bits: &str, snr_db: f64, pilots: usize, config: EstimatorConfig) -> Link {
    Link::new(
        &Receiver::at_snr(bits.parse().unwrap(), snr_db, Pilots::paper(pilots).unwrap(), 1.0)
            .unwrap(),
        1.0,
        config,
    )
    .unwrap()
}

/// Draws observations of channels with this covariance.
fn observer<'a>(covariance: &Matrix, link: &'a Link) -> impl FnMut() -> Vec<Complex32> + use<'a> {
    let (size, mut rng) = (covariance.rows(), random::rng(Seed::new(0)));
    let factor = Eigen::new(covariance).unwrap().factor(size, 0.0);
    move || {
        let white: Vec<_> = (0..size).map(|_| random::complex_normal(&mut rng)).collect();
        let channel: Vec<_> =
            (0..size).map(|i| narrow((0..size).map(|j| factor[(i, j)] * white[j]).sum())).collect();
        let mut observation = vec![Complex32::ZERO; size * link.pilots()];
        link.receiver.observe_one(
            &channel,
            1.0,
            link.receiver.noise_variance().sqrt(),
            &mut rng,
            &mut observation,
        );
        observation
    }
}

#[test]
fn the_evidence_of_ep_is_how_often_an_observation_occurs() {
    const DRAWS: usize = 400_000;
    let covariance = |turn: f64| {
        linalg::hermitian(3, |i, j| {
            Complex64::from_polar(0.8f64.powi((i - j) as i32), turn * (i - j) as f64)
        })
    };
    let covariances = [covariance(0.3), covariance(0.8)];
    for (bits, pilots, skip_below) in [("1", 1, 0.0), ("1", 2, 1e-4), ("2", 1, 1e-4)] {
        let link = link(
            bits,
            5.0,
            pilots,
            EstimatorConfig::default().with_method(Method::Ep).with_skip_below(skip_below),
        );
        let drawn = covariances
            .each_ref()
            .map(|c| std::iter::repeat_with(observer(c, &link)).take(DRAWS).collect::<Vec<_>>());
        let (mut ep, mut compared) = (Ep::new(&link, 3), 0);
        for observation in &drawn[0][..16] {
            ep.observe(observation);
            for (covariance, drawn) in covariances.iter().zip(&drawn) {
                let evidence = ep
                    .weigh(
                        &LowRank::new(covariance, &link).unwrap(),
                        f32::MIN,
                        &mut [Complex32::ZERO; 3],
                    )
                    .unwrap()
                    .1;
                let count = drawn.iter().filter(|other| *other == observation).count() as f32;
                if count >= 200.0 {
                    let counted = (count / DRAWS as f32).ln();
                    assert!(
                        (evidence - counted).abs() < 0.05 + 3.0 / count.sqrt(),
                        "{bits} bit(s): {evidence} against {counted}"
                    );
                    compared += 1;
                }
            }
        }
        assert!(compared >= 8, "{bits} bit(s), {pilots} pilot(s): {compared}");
    }
}

#[test]
fn a_circulant_covariance_for_each_sample_gives_the_dense_estimate_and_variance() {
    for array in ["7", "3x4"].map(|text| text.parse::<Geometry>().unwrap()) {
        let (size, columns) = (array.antennas(), array.columns());
        let spectrum: Vec<f64> = (0..size).map(|f| (2.0 * (f as f64).sin()).exp() / 2.0).collect();
        let wave = |n: usize, f: usize| {
            Complex64::cis(
                TAU * ((n / columns * (f / columns)) as f64 / array.rows() as f64
                    + (n % columns * (f % columns)) as f64 / columns as f64),
            )
        };
        let covariance = linalg::hermitian(size, |i, j| {
            (0..size).map(|f| wave(i, f) * wave(j, f).conj() * spectrum[f]).sum::<Complex64>()
                / size as f64
        });
        for (bits, pilots) in [("1", 1), ("2", 1), ("3", 3), ("inf", 2)] {
            let link = link(bits, 8.0, pilots, EstimatorConfig::default());
            let model = Bussgang::new(&covariance, &link.receiver, Moments::Exact).unwrap();
            let symbols = link.receiver.pilots().symbols();
            let cross = Matrix::from_fn(size * pilots, size, |i, j| {
                symbols[i / size] * model.gains[i] * covariance[(i % size, j)]
            });
            let filter = Cholesky::new(&model.covariance).unwrap().solve(&cross);
            let observation = observer(&covariance, &link)();
            let (mut estimate, mut variance) = (vec![Complex32::ZERO; size], 0.0);
            AdaptiveInference::new(&link, array).circulant(
                &spectrum,
                &observation,
                &mut estimate,
                Some(&mut variance),
            );
            for (n, &h) in estimate.iter().enumerate() {
                let plain: Complex64 = observation
                    .iter()
                    .enumerate()
                    .map(|(i, &r)| filter[(i, n)].conj() * widen(r))
                    .sum();
                assert!((widen(h) - plain).norm() < 1e-4, "{array}, {bits} bit(s)");
            }
            let error = (covariance.trace() - linalg::inner(&filter, &cross)) / size as f64;
            assert!((f64::from(variance) / error - 1.0).abs() < 1e-4, "{array}, {bits} bit(s)");
        }
    }
}

#[test]
fn a_share_of_ep_mixes_the_two_methods_and_their_variances() {
    let (array, share) = (Geometry::linear(8).unwrap(), 0.3);
    let spectrum = Vec::from_iter((0..8).map(|f| (2.0 * f64::from(f).sin()).exp() / 2.0));
    let lag = |at: i32| {
        let at = if at > 8 { at - 16 } else { at };
        Complex64::from_polar(0.8f64.powi(at.abs()), at.into())
    };
    let lags = Vec::from_iter((0..16).map(lag));
    for is_toeplitz in [false, true] {
        let run = |method: Method, share: f32| {
            let link = link("2", 15.0, 1, EstimatorConfig::default().with_method(method));
            let observation = observer(&linalg::zeros(8, 8).shifted(1.0), &link)();
            let mut inference = AdaptiveInference::new(&link, array).with_ep_share(share);
            let (mut mean, mut variance) = ([Complex32::from(f32::NAN); 8], f32::NAN);
            if is_toeplitz {
                inference
                    .toeplitz((&lags, 0.0), &observation, &mut mean, Some(&mut variance))
                    .unwrap();
            } else {
                inference.circulant(&spectrum, &observation, &mut mean, Some(&mut variance));
            }
            (mean, variance)
        };
        let (linear, whole) = (run(Method::Bussgang, 1.0), run(Method::Ep, 1.0));
        let (mean, variance) = run(Method::Ep, share);
        let mut expected = 0.0;
        for ((own, own_variance), weight) in [(linear, 1.0 - share), (whole, share)] {
            let gap: f32 = own.iter().zip(mean).map(|(a, b)| (a - b).norm_sqr()).sum();
            assert!(gap > 1e-5);
            expected += weight * (own_variance + gap / 8.0);
        }
        assert!((variance / expected - 1.0).abs() < 1e-4);
        let mix = |n: usize| linear.0[n] * (1.0 - share) + whole.0[n] * share;
        assert!((0..8).all(|n| (mean[n] - mix(n)).norm() < 1e-5));
    }
}
