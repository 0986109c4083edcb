//! The guard on EP and on error variances, and someone else's prior behind it.

use std::sync::Arc;

use qchest_core::{
    Complex32, Estimator, Kernel, Matrix, Result, Samples, Seed,
    internal::{narrow, random},
};
use qchest_quant::{
    Bits, ConditionalPrior, EstimatorConfig, Gaussian, Method, Pilots, Prepared, Receiver,
};

fn white(rows: usize, seed: u64) -> Samples {
    let mut rng = random::rng(Seed::new(seed));
    Samples::new((0..rows * 8).map(|_| narrow(random::complex_normal(&mut rng))).collect(), 8)
        .unwrap()
}

fn receiver(bits: u8, snr_db: f64) -> Receiver {
    Receiver::at_snr(Bits::new(bits).unwrap(), snr_db, Pilots::paper(1).unwrap(), 1.0).unwrap()
}

fn error(channels: &Samples, estimates: &Samples) -> f64 {
    let squares =
        channels.as_slice().iter().zip(estimates.as_slice()).map(|(h, g)| (h - g).norm_sqr());
    squares.map(f64::from).sum::<f64>() / channels.as_slice().len() as f64
}

/// ĥ = gain·r, with a fixed variance.
#[derive(Clone, Copy)]
struct Scaled(f32);

impl Estimator for Scaled {
    fn antennas(&self) -> usize {
        8
    }

    fn observation_len(&self) -> usize {
        8
    }

    fn reports_variance(&self) -> bool {
        true
    }

    fn kernel(&self) -> Box<dyn Kernel + '_> {
        Box::new(*self)
    }
}

impl Kernel for Scaled {
    fn run(
        &mut self,
        r: &[Complex32],
        h: &mut [Complex32],
        variances: Option<&mut [f32]>,
    ) -> Result<()> {
        h.iter_mut().zip(r).for_each(|(h, r)| *h = r * self.0);
        variances.unwrap_or_default().fill(0.01);
        Ok(())
    }
}

/// For white channels at 0 dB the best gain is one half, and its error is one half.
#[test]
fn the_guard_finds_the_best_share_and_the_true_error() {
    let (probes, test, receiver) = (white(256, 0), white(4000, 1), receiver(8, 0.0));
    let observations = receiver.observe(&test, Seed::new(2)).unwrap();
    let config = EstimatorConfig::default().with_method(Method::Ep);
    for (linear, ep, share) in [(0.3, 0.5, 1.0), (0.5, 0.9, 0.0), (0.3, 0.8, 0.4)] {
        let build = |config: EstimatorConfig| {
            Ok(Scaled(if config.method == Method::Ep { ep } else { linear }))
        };
        let guarded = Prepared::guarded(&receiver, config, Some(&probes), build).unwrap();
        assert!((guarded.ep_share() - share).abs() < 0.04, "{guarded:?}");
        let estimates = guarded.estimate_with_variance(&observations).unwrap();
        assert!((error(&test, &estimates.channels) - 0.5).abs() < 0.015);
        assert!((estimates.variances.iter().sum::<f32>() / 4000.0 - 0.5).abs() < 0.04);
        for (config, probes) in [(config, None), (config.with_guard_ep(false), Some(&probes))] {
            assert_eq!(
                Prepared::guarded(&receiver, config, probes, build).unwrap().ep_share(),
                1.0
            );
        }
    }
}

/// The same covariance for every observation.
struct Fixed(Gaussian);

impl ConditionalPrior for Fixed {
    fn antennas(&self) -> usize {
        8
    }

    fn power(&self) -> f64 {
        self.0.power()
    }

    fn covariance(&self, _: &[Complex32], _: &Receiver) -> Result<Matrix> {
        Ok(self.0.covariance().clone())
    }
}

#[test]
fn a_conditional_prior_with_one_covariance_is_that_gaussian() {
    let lag = |i: usize, j: usize| i as f64 - j as f64;
    let entry =
        |i, j| qchest_core::Complex64::from_polar(3.0 * 0.9f64.powf(lag(i, j).abs()), lag(i, j));
    let gaussian = Gaussian::new(Matrix::from_fn(8, 8, entry)).unwrap();
    let receiver =
        Receiver::at_snr(Bits::new(2).unwrap(), 10.0, Pilots::paper(2).unwrap(), 3.0).unwrap();
    let observations = receiver.observe(&white(50, 0), Seed::new(1)).unwrap();
    for &method in Method::ALL {
        let config = EstimatorConfig::default().with_method(method);
        let own = Prepared::conditional(Arc::new(Fixed(gaussian.clone())), &receiver, config, None);
        let [own, plain] = [own, gaussian.prepare(&receiver, config)]
            .map(|estimator| estimator.unwrap().estimate_with_variance(&observations).unwrap());
        assert!(error(&own.channels, &plain.channels) < 1e-10);
        assert!((own.variances[7] / plain.variances[7] - 1.0).abs() < 1e-4);
    }
}
