//! The normalised mean squared error.

use qchest_core::{
    Result, Samples,
    internal::{check, widen},
};

/// Σ‖h − ĥ‖² / Σ‖h‖² in dB, with its 95 % confidence interval over the test samples.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Nmse {
    /// The NMSE in dB; never below −300.
    pub db: f64,
    /// Half the interval's width in dB, by the delta method for a ratio of means.
    pub margin_db: f64,
}

impl Nmse {
    /// Compares estimates with the true channels.
    pub fn new(channels: &Samples, estimates: &Samples) -> Result<Self> {
        check::length("the length of an estimate", channels.width(), estimates.width())?;
        check::length("the number of estimates", channels.len(), estimates.len())?;
        let (power, count) = (channels.power()?, channels.len() as f64);
        let errors: Vec<f64> = (channels.rows().zip(estimates.rows()))
            .map(|(h, guess)| {
                h.iter().zip(guess).map(|(&h, &g)| (widen(h) - widen(g)).norm_sqr()).sum::<f64>()
                    / h.len() as f64
            })
            .collect();
        let error = (errors.iter().sum::<f64>() / count).max(1e-30 * power);
        let spread: f64 = errors
            .iter()
            .zip(channels.row_powers())
            .map(|(e, p)| (e / error - p / power).powi(2))
            .sum();
        let relative = (spread / (count * (count - 1.0).max(1.0))).sqrt();
        Ok(Self {
            db: 10.0 * (error / power).log10(),
            margin_db: 1.96 * relative * 10.0 / std::f64::consts::LN_10,
        })
    }
}
