//! Undoing the spread that sampling gives to a covariance's eigenvalues.
//!
//! With n samples of N antennas, white noise yields eigenvalues from (1 − √(N/n))² to
//! (1 + √(N/n))² times its variance. Taking the noise variance away would leave the upper ones
//! standing as if they were channel.

/// Quadratic-inverse shrinkage (Ledoit and Wolf, "Quadratic shrinkage for large covariance
/// matrices", 2022) of eigenvalues in falling order. The trace and the order are kept.
pub(super) fn shrink(values: &mut [f64], samples: f64) {
    let (size, trace) = (values.len() as f64, values.iter().sum::<f64>());
    if trace <= 0.0 {
        return;
    }
    // The formula is for more samples than dimensions.
    let ratio = (size / samples).min(0.9);
    let bandwidth = (ratio * ratio / size).powf(0.35);
    let inverses: Vec<f64> =
        values.iter().map(|value| value.max(1e-4 * trace / size).recip()).collect();
    for (value, &own) in values.iter_mut().zip(&inverses) {
        let (mut real, mut imaginary) = (0.0, 0.0);
        for &other in &inverses {
            let scale = other / (size * ((other - own).powi(2) + (bandwidth * other).powi(2)));
            real += scale * (other - own);
            imaginary += scale * bandwidth * other;
        }
        *value =
            (own * ((1.0 - ratio + ratio * real).powi(2) + (ratio * imaginary).powi(2))).recip();
    }
    values.sort_by(|a, b| b.total_cmp(a));
    let scale = trace / values.iter().sum::<f64>();
    values.iter_mut().for_each(|value| *value *= scale);
}

#[cfg(test)]
mod tests {
    use qchest_core::{
        Samples, Seed,
        internal::{linalg::Eigen, narrow, random},
    };

    #[test]
    fn flattens_white_noise_and_keeps_a_spike() {
        let mut rng = random::rng(Seed::new(0));
        let value = |i: usize| {
            narrow(random::complex_normal(&mut rng) * if i.is_multiple_of(64) { 5.0 } else { 1.0 })
        };
        let samples = Samples::new((0..64 * 1000).map(value).collect(), 64).unwrap();
        let mut values = Eigen::new(&samples.covariance().unwrap()).unwrap().values;
        assert!(values[1] > 1.4 && values[63] < 0.65);
        super::shrink(&mut values, 1000.0);
        assert!((values[0] - 25.0).abs() < 2.5, "{}", values[0]);
        assert!(values[1] < 1.15 && values[63] > 0.85, "{values:?}");
    }
}
