//! Agreement with the authors' package qce.

use qchest_core::{Complex32, Complex64, Estimator, Matrix, Samples};
use qchest_mixture::Mixture;
use qchest_quant::{
    Bits, Bussgang, EstimatorConfig, Inversion, Moments, Pilots, Quantizer, Receiver,
    RecoveryConfig, recover_covariance,
};
use serde_json::Value;

fn cases() -> Value {
    serde_json::from_str(include_str!("fixtures/qce-cases.json")).unwrap()
}

fn reals(value: &Value) -> Vec<f64> {
    value.as_array().map_or_else(
        || vec![value.as_f64().unwrap()],
        |items| items.iter().flat_map(reals).collect(),
    )
}

fn complexes(value: &Value) -> Vec<Complex64> {
    reals(&value["re"])
        .into_iter()
        .zip(reals(&value["im"]))
        .map(|(re, im)| Complex64::new(re, im))
        .collect()
}

fn samples(value: &Value) -> Samples {
    let values =
        complexes(value).iter().map(|x| Complex32::new(x.re as f32, x.im as f32)).collect();
    Samples::new(values, reals(&value["re"][0]).len()).unwrap()
}

fn assert_close(ours: impl IntoIterator<Item = f64>, theirs: &[f64], tolerance: f64, what: &str) {
    let ours: Vec<f64> = ours.into_iter().collect();
    assert_eq!(ours.len(), theirs.len(), "{what}");
    ours.iter()
        .zip(theirs)
        .for_each(|(a, b)| assert!((a - b).abs() < tolerance, "{what}: {a} against {b}"));
}

#[test]
fn variance_moments_reproduce_the_seven_receivers() {
    let all = cases();
    let covariances: Vec<_> = complexes(&all["covariances"])
        .chunks(25)
        .map(|c| Matrix::new(5, 5, c.to_vec()).unwrap())
        .collect();
    let mixture = Mixture::from_covariances(&reals(&all["weights"]), &covariances).unwrap();
    let config = EstimatorConfig::default().with_moments(Moments::Variance).with_skip_below(0.0);
    let cases = all["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 7);
    for case in cases {
        let bits: Bits = case["bits"].to_string().trim_matches('"').parse().unwrap();
        let mut receiver = Receiver::at_snr(
            bits,
            case["snr_db"].as_f64().unwrap(),
            Pilots::new(complexes(&case["pilots"])).unwrap(),
            1.0,
        )
        .unwrap();
        if !case["labels"].is_null() {
            let own = match case["quantizer"] == "lloyd_max" {
                true => Quantizer::lloyd_max(bits, 1.0 + receiver.noise_variance()).unwrap(),
                false => receiver.quantizer().clone(),
            };
            // qce stops Lloyd's iteration early, so its design is near ours rather than the same.
            assert_close(own.labels().to_vec(), &reals(&case["labels"]), 2e-3, "labels");
            receiver = receiver.with_quantizer(
                Quantizer::new(reals(&case["thresholds"]), reals(&case["labels"])).unwrap(),
            );
        }
        let paper = Pilots::paper(receiver.pilots().count()).unwrap();
        assert_close(
            paper.symbols().iter().map(|a| a.re),
            &reals(&case["pilots"]["re"]),
            1e-12,
            "pilots",
        );
        let gains = covariances
            .iter()
            .flat_map(|c| Bussgang::new(c, &receiver, Moments::Variance).unwrap().gains);
        assert_close(gains, &reals(&case["gain"]), 1e-4, "gains");
        let observations = samples(&case["observations"]);
        let responsibilities = mixture.responsibilities(&observations, &receiver, config).unwrap();
        assert_close(
            responsibilities.concat().into_iter().map(f64::from),
            &reals(&case["responsibilities"]),
            1e-4,
            "responsibilities",
        );
        let estimates =
            mixture.prepare(&receiver, config).unwrap().estimate(&observations).unwrap();
        assert_close(
            estimates.as_slice().iter().map(|h| h.re.into()),
            &reals(&case["estimates"]["re"]),
            1e-4,
            "real parts",
        );
        assert_close(
            estimates.as_slice().iter().map(|h| h.im.into()),
            &reals(&case["estimates"]["im"]),
            1e-4,
            "imaginary parts",
        );
    }
}

#[test]
fn arcsine_recovery_reproduces_the_case() {
    let case = &cases()["recovery"];
    let quantizer =
        Quantizer::with_step(Bits::new(3).unwrap(), case["step"].as_f64().unwrap()).unwrap();
    let config = RecoveryConfig::default().with_inversion(Inversion::Arcsine);
    let recovery =
        recover_covariance(&samples(&case["samples"]), None, &quantizer, config).unwrap();
    assert_close(
        recovery.covariance.as_slice().iter().map(|c| c.re),
        &reals(&case["covariance"]["re"]),
        1e-4,
        "real parts",
    );
    assert_close(
        recovery.covariance.as_slice().iter().map(|c| c.im),
        &reals(&case["covariance"]["im"]),
        1e-4,
        "imaginary parts",
    );
    assert!(recovery.iterations.iter().all(|count| (1..20).contains(count)));
}
