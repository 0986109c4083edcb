//! Observations as users store them.

use qchest_core::{
    Complex32, Error, Samples, Seed,
    internal::{narrow, random},
};
use qchest_quant::{Bits, Codes, Coding, Levels, Quantizer};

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

/// Codes from −2ᴮ⁻¹ up, in each convention.
#[test]
fn every_convention_and_rounding_is_told_from_the_data() {
    for bits in [2, 3, 5, 8] {
        let rising = uniform(bits, 1.0);
        let step = rising.step().unwrap();
        let (count, word) = (f64::from(1 << bits), f64::from(1 << (16 - bits)));
        let rounding = Quantizer::mid_tread(rising.bits(), step).unwrap();
        // At 8 bits half a step is too little to see in this much data, and to matter.
        for own in [&rising, &rounding].into_iter().take(if bits == 8 { 1 } else { 2 }) {
            let clean = observed(own);
            let signed = |x: f64| (x / step + 0.25).floor();
            let forms: [&dyn Fn(f64) -> f64; 8] = [
                &|x| x,
                &signed,
                &|x| signed(x) + count / 2.0,
                &|x| signed(x).rem_euclid(count),
                &|x| signed(x).rem_euclid(65_536.0),
                &|x| signed(x) * word,
                &|x| signed(x).rem_euclid(count) * word,
                &|x| (signed(x) + count / 2.0) * word,
            ];
            for form in forms {
                assert_near(&read(&mapped(&clean, form), &rising).unwrap(), &clean, 1e-6);
            }
        }
    }
}

#[test]
fn what_is_declared_comes_before_a_guess() {
    let whole = Quantizer::with_step(Bits::new(8).unwrap(), 4.0).unwrap();
    let labels = mapped(&observed(&whole.scaled(0.05).unwrap()), |x| (20.0 * x).round());
    assert_eq!(
        Levels::detect(&labels, &whole, Some(400.0)).unwrap().decode(labels.clone()).unwrap(),
        labels
    );

    let (signs, mut coding) = (uniform(1, 1.0), Coding::default());
    let clean = observed(&signs);
    let sign_bits = mapped(&clean, |x| f64::from(x < 0.0));
    coding.codes = Some(Codes::Unsigned);
    assert_near(
        &Levels::detect_with(&sign_bits, &signs, None, coding).unwrap().decode(sign_bits).unwrap(),
        &clean,
        0.0,
    );

    let rounded =
        mapped(&observed(&Quantizer::unquantized()), |x| (2.0 * x).round().clamp(-4.0, 3.0));
    let mut coding = Coding::default();
    coding.keeps_rounding = true;
    assert_eq!(
        Levels::detect_with(&rounded, &uniform(3, 1.0), None, coding).unwrap().quantizer(),
        &uniform(3, 1.0)
    );
}

#[test]
fn counts_without_gain_control_take_their_scale_from_their_power() {
    let (clean, mut coding) = (observed(&Quantizer::unquantized()), Coding::default());
    coding.free_step = true;
    for (bits, counts) in [(8, 10.0), (12, 400.0), (16, 50.0), (16, 9000.0)] {
        let stored = mapped(&clean, |x| (counts * x).floor());
        let levels = Levels::detect_with(&stored, &uniform(bits, 1.0), Some(1.0), coding).unwrap();
        assert!((levels.quantizer().step().unwrap() * counts - 1.0).abs() < 0.01, "{bits}");
    }
    let three_bits = mapped(&clean, |x| (2.4 * x).floor().clamp(-4.0, 3.0));
    assert!(Levels::detect_with(&three_bits, &uniform(12, 1.0), Some(1.0), coding).is_err());
}
