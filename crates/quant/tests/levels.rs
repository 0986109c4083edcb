//! Observations as users store them.

use qchest_core::{
    Complex32, Error, Samples, Seed,
    internal::{narrow, random},
};
use qchest_quant::{Bits, Levels, Quantizer};

fn observed(quantizer: &Quantizer) -> Samples {
    let mut rng = random::rng(Seed::new(0));
    Samples::new(
        (0..32_000).map(|_| quantizer.quantize(random::complex_normal(&mut rng))).collect(),
        8,
    )
    .unwrap()
}

fn uniform(bits: u8, variance: f64) -> Quantizer {
    Quantizer::uniform(Bits::new(bits).unwrap(), variance).unwrap()
}

fn mapped(samples: &Samples, map: impl Fn(f64) -> f64) -> Samples {
    let values = samples
        .as_slice()
        .iter()
        .map(|x| narrow(qchest_core::Complex64::new(map(x.re.into()), map(x.im.into()))));
    Samples::new(values.collect(), samples.width()).unwrap()
}

fn read(stored: &Samples, declared: &Quantizer) -> Result<Samples, Error> {
    Levels::detect(stored, declared, Some(1.0))?.decode(stored.clone())
}

fn assert_near(a: &Samples, b: &Samples, tolerance: f32) {
    assert!(
        a.as_slice()
            .iter()
            .zip(b.as_slice())
            .all(|(a, b): (&Complex32, _)| (a - b).norm() <= tolerance)
    );
}

#[test]
fn codes_and_rounded_levels_give_the_labels() {
    for bits in 1..=8 {
        let (quantizer, half) = (uniform(bits, 1.0), f64::from(1 << (bits - 1)));
        let (clean, step) = (observed(&quantizer), quantizer.labels()[1] - quantizer.labels()[0]);
        let signed = |x: f64| (x / step).floor();
        let forms: [&dyn Fn(f64) -> f64; 3] =
            [&signed, &|x| signed(x) + half, &|x| 2.0 * signed(x) + 1.0];
        forms.iter().for_each(|form| {
            assert_near(&read(&mapped(&clean, form), &quantizer).unwrap(), &clean, 0.0)
        });
        assert_near(
            &read(&mapped(&clean, |x| (x * 1e3).round() / 1e3), &quantizer).unwrap(),
            &clean,
            1e-3,
        );
    }
}

#[test]
fn another_step_is_taken_from_the_data() {
    for variance in [1.004, 0.9, 2.5] {
        let own = uniform(3, variance);
        let levels = Levels::detect(&observed(&own), &uniform(3, 1.0), Some(1.0)).unwrap();
        assert!((levels.quantizer().labels()[7] / own.labels()[7] - 1.0).abs() < 1e-5);
        assert_eq!(levels.assumption().is_some(), variance != 1.004);
    }
}

#[test]
fn data_from_another_quantizer_or_in_other_units_is_refused() {
    let lloyd_max = Quantizer::lloyd_max(Bits::new(3).unwrap(), 1.0).unwrap();
    let wrong =
        [uniform(1, 1.0), uniform(2, 1.0), uniform(4, 1.0), lloyd_max, Quantizer::unquantized()]
            .map(|q| observed(&q));
    for stored in wrong.iter().chain([&mapped(&observed(&uniform(3, 1.0)), |x| 1e-3 * x)]) {
        assert!(matches!(read(stored, &uniform(3, 1.0)), Err(Error::OffLevels(_))));
    }
}
