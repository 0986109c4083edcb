//! Seeded stand-ins for measured data, and their scores.

use qchest_core::{
    Complex32, Geometry, Samples, Seed,
    internal::{narrow, random},
};
use qchest_model::{Generator, Model, Scenario};
use qchest_quant::{EstimatorConfig, Method};

pub(crate) fn clusters(antennas: usize, clusters: usize, rows: usize, seed: u64) -> Samples {
    let generator = Generator::three_gpp(Geometry::linear(antennas).unwrap(), clusters).unwrap();
    generator.generate(rows, Seed::new(seed)).unwrap()
}

pub(crate) fn line_of_sight(antennas: usize, rows: usize, seed: u64) -> Samples {
    let array = Geometry::linear(antennas).unwrap();
    let generator = Generator::new(Scenario::UmaLos, array, None, None, None).unwrap();
    generator.generate(rows, Seed::new(seed)).unwrap()
}

pub(crate) fn white(antennas: usize, rows: usize, seed: u64) -> Samples {
    let mut rng = random::rng(Seed::new(seed));
    let values = (0..rows * antennas).map(|_| narrow(random::complex_normal(&mut rng)));
    Samples::new(values.collect(), antennas).unwrap()
}

/// Maps each entry, given its row and its antenna.
pub(crate) fn mapped(
    samples: &Samples,
    map: impl Fn(usize, usize, Complex32) -> Complex32,
) -> Samples {
    let width = samples.width();
    let values =
        samples.as_slice().iter().enumerate().map(|(at, &h)| map(at / width, at % width, h));
    Samples::new(values.collect(), width).unwrap()
}

/// 32 uncalibrated antennas whose powers differ by up to 18 dB. They see one steady wave and three
/// weak ones that fade.
pub(crate) fn uncalibrated(rows: usize, seed: u64) -> Samples {
    let (waves, fading) = (white(32, 4, 77), white(4, rows, seed));
    mapped(&white(32, rows, seed + 100), |t, n, scatter| {
        let (wave, gain) =
            (|k: usize| waves.as_slice()[32 * k + n], |k: usize| fading.as_slice()[4 * t + k]);
        let steady = wave(0) * gain(0) / (wave(0) * gain(0)).norm();
        let weak: Complex32 = (1..4).map(|k| wave(k) * gain(k) * 0.2).sum();
        (steady + weak + scatter * 0.03) * 10f32.powf(-0.9 * (n * 7 % 32) as f32 / 31.0)
    })
}

/// Three clusters, with powers that spread evenly over 40 dB.
pub(crate) fn path_loss(rows: usize, seed: u64) -> Samples {
    mapped(&clusters(32, 3, rows, seed), |t, _, h| {
        h * 10f32.powf(-2.0 * (t as f32 * 0.618_034).fract())
    })
}

/// The NMSE in dB, and by how many dB the mean reported variance is above the error.
pub(crate) fn score(
    model: &Model,
    test: &Samples,
    (bits, snr_db): (&str, f64),
    method: Method,
    power: f64,
) -> (f64, f64) {
    let receiver = qchest_model::ReceiverDesign::default()
        .receiver(bits.parse().unwrap(), snr_db, power)
        .unwrap();
    let estimator =
        model.prepare(&receiver, EstimatorConfig::default().with_method(method)).unwrap();
    let observations = receiver.observe(test, Seed::new(9)).unwrap();
    let estimates =
        qchest_core::Estimator::estimate_with_variance(&estimator, &observations).unwrap();
    let nmse = qchest_eval::Nmse::new(test, &estimates.channels).unwrap().db;
    let reported =
        estimates.variances.iter().map(|&v| f64::from(v)).sum::<f64>() / test.len() as f64;
    (nmse, 10.0 * (reported / test.power().unwrap()).log10() - nmse)
}
