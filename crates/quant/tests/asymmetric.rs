//! Mid-tread, off-centre and fine quantizers, against simulation.

use qchest_core::{
    Complex64, Matrix, Samples, Seed,
    internal::{narrow, random},
};
use qchest_quant::{
    Bits, Bussgang, Moments, Pilots, Quantizer, Receiver, RecoveryConfig, recover_covariance,
};

const CORRELATION: Complex64 = Complex64::new(0.8, -0.5);

/// Two antennas with the powers 1 and 2.
fn channels() -> (Matrix, Samples) {
    let mut rng = random::rng(Seed::new(0));
    let row = |_| {
        let first = random::complex_normal(&mut rng);
        let own = random::complex_normal(&mut rng) * (1.0 - CORRELATION.norm_sqr()).sqrt();
        [narrow(first), narrow((first * CORRELATION + own) * 2f64.sqrt())]
    };
    let cross = CORRELATION * 2f64.sqrt();
    let covariance = Matrix::new(2, 2, vec![1.0.into(), cross.conj(), cross, 2.0.into()]).unwrap();
    (covariance, Samples::new((0..400_000).flat_map(row).collect(), 2).unwrap())
}

fn quantizers() -> Vec<Quantizer> {
    let bits = |bits| Bits::new(bits).unwrap();
    vec![
        Quantizer::mid_tread(bits(2), 0.7).unwrap(),
        Quantizer::mid_tread(bits(3), 0.4).unwrap(),
        Quantizer::new(vec![-0.2, 0.0, 0.9], vec![-0.6, 0.1, 0.4, 1.5]).unwrap(),
        // Clipping at one deviation, and a signal of a few steps.
        Quantizer::mid_tread(bits(12), 4e-4).unwrap(),
        Quantizer::with_step(bits(16), 0.5).unwrap(),
        Quantizer::new(vec![0.4], vec![-0.5, 1.0]).unwrap(),
    ]
}

fn assert_near(found: &Matrix, expected: &Matrix, tolerance: f64) {
    let mut pairs = found.as_slice().iter().zip(expected.as_slice());
    assert!(pairs.all(|(a, b)| (a - b).norm() < tolerance), "{found:?} against {expected:?}");
}

#[test]
fn gains_and_second_moments_equal_a_simulation() {
    let (covariance, channels) = channels();
    for quantizer in quantizers() {
        let receiver = Receiver::new(Pilots::paper(2).unwrap(), 0.05, quantizer).unwrap();
        let observations = receiver.observe(&channels, Seed::new(1)).unwrap();
        let law = Bussgang::new(&covariance, &receiver, Moments::Exact).unwrap();
        assert_near(&law.covariance, &observations.covariance().unwrap(), 0.012);
        let cross: f64 = observations
            .rows()
            .zip(channels.rows())
            .map(|(r, h)| f64::from((r[0] * h[0].conj()).re))
            .sum();
        assert!((cross / 4e5 - law.gains[0] * receiver.pilots().symbols()[0].re).abs() < 0.004);
    }
}

#[test]
fn the_covariance_is_recovered() {
    let (covariance, channels) = channels();
    for quantizer in quantizers().into_iter().take(5) {
        let receiver = Receiver::new(Pilots::default(), 0.05, quantizer.clone()).unwrap();
        let observations = receiver.observe(&channels, Seed::new(1)).unwrap();
        let recovery =
            recover_covariance(&observations, None, &quantizer, RecoveryConfig::default()).unwrap();
        assert_near(&recovery.covariance, &covariance.clone().shifted(0.05), 0.04);
    }
}
